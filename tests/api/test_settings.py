"""`Result.settings` makes the same matrix again, and suits new data."""

import pickle

import numpy as np
import pytest

import fspd_xp
from fspd_xp import simulate
from tests import reference
from tests.support import assert_close

X = simulate.sample("m1", 40, 30) * np.linspace(1, 3, 30)
GAPS = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)


@pytest.mark.filterwarnings("ignore:The repair deserves")
@pytest.mark.parametrize(
    ("x", "method", "options"),
    [
        (X, "soft", {}),
        (X, "adaptive", {"mu": "inf", "eps": 0.3, "sparse": True, "seed": 4}),
        (X, "poet", {"keep_diagonal": True, "repair": "nearest"}),
        (X, "taper", {"positions": np.arange(30) ** 1.2, "standardize": True}),
        (X, "eigen", {"seed": 5}),
        (GAPS, "band", {"missing": "pairwise", "blockwise": True}),
        (X, "auto", {}),
        (X, "auto", {"keep_diagonal": True}),
        (X, "auto", {"repair": "nearest", "positions": np.arange(30) ** 1.2}),
        (GAPS, "auto", {"missing": "pairwise"}),
        (reference.returns(30, 80), "auto", {"seed": 2}),
        (reference.indefinite(9), "soft", {"eps": 0.2}),
    ],
)
def test_the_same_matrix_without_a_search(x, method, options):
    result = fspd_xp.fspd(x, method, **options)
    again = fspd_xp.fspd(x, **pickle.loads(pickle.dumps(result)).settings)
    assert again.cv is None and not again.trials
    assert_close(np.asarray(again), np.asarray(result), 1e-7)


@pytest.mark.filterwarnings("error")
def test_they_keep_the_shrinkage_for_new_data_and_give_no_warning():
    x = np.random.default_rng(0).normal(size=(160, 20)) @ np.random.default_rng(1).normal(
        size=(20, 90)
    )
    x += 3 * np.random.default_rng(2).normal(size=x.shape)
    settings = fspd_xp.fspd(x[:30], "auto").settings
    reused, searched = fspd_xp.fspd(x[30:60], **settings), fspd_xp.fspd(x[30:60], "auto")
    losses = [reference.gaussian_losses(r.matrix, x[60:]).mean() / 90 for r in (reused, searched)]
    assert losses[0] < losses[1] + 0.05
