"""`Result.settings` makes the same matrix again, and suits new data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, ShuffleSplit

import fspd_xp
from fspd_xp import Band, Threshold, baselines, precision, simulate
from fspd_xp.simulate import sample
from tests import reference
from tests.support import assert_close

X = simulate.sample("m1", 40, 30) * np.linspace(1, 3, 30)
MISSING_WORDS = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)


@pytest.mark.filterwarnings("ignore:The repair deserves")
@pytest.mark.parametrize(
    ("x", "method", "options"),
    [
        (X, "soft", {}),
        (X, "adaptive", {"mu": "inf", "eps": 0.3, "sparse": True, "seed": 4}),
        (X, "poet", {"keep_diagonal": True, "repair": "nearest"}),
        (X, "taper", {"positions": np.arange(30) ** 1.2, "standardize": True}),
        (X, "eigen", {"seed": 5}),
        (MISSING_WORDS, "band", {"missing": "pairwise", "blockwise": True}),
        (X, "auto", {}),
        (X, "auto", {"keep_diagonal": True}),
        (X, "auto", {"repair": "nearest", "positions": np.arange(30) ** 1.2}),
        (MISSING_WORDS, "auto", {"missing": "pairwise"}),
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


COVARIANCE = np.cov(sample("m1", 60, 10).T)
ROWS = sample("m1", 60, 10)
INDEFINITE = np.array([[1, 0.9, 0.1], [0.9, 1, 0.9], [0.1, 0.9, 1]])
WITH_UNKNOWN = np.array([[1, 0.9, np.nan], [0.9, 1, 0.9], [np.nan, 0.9, 1]])


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize(
    ("function", "x", "options"),
    [
        (fspd_xp.fspd, COVARIANCE, {"method": Threshold(value=0.05), "precomputed": False}),
        (fspd_xp.fspd, ROWS, {"method": "eigen", "cv": KFold(4, shuffle=True)}),
        (fspd_xp.fspd, ROWS, {"method": "eigen", "cv": ShuffleSplit(3, test_size=0.2)}),
        (fspd_xp.fspd, ROWS, {"method": "eigen", "cv": KFold(3).split(ROWS)}),
        (fspd_xp.regularize, COVARIANCE, {"method": Band(2), "standardize": True}),
        (fspd_xp.regularize, COVARIANCE, {"method": Band(2), "positions": np.arange(10) ** 1.2}),
        (fspd_xp.repair, np.tril(INDEFINITE), {"eps": 0.2, "mu": "inf", "symmetrize": "lower"}),
        (
            fspd_xp.nearest,
            INDEFINITE,
            {"keep_diagonal": True, "fixed": INDEFINITE == 0.1, "tol": 1e-4},
        ),
        (fspd_xp.nearest, WITH_UNKNOWN, {"missing": "free", "weights": [1, 2, 3], "eps": 0.3}),
        (baselines.condreg, ROWS, {}),
        (baselines.eigcon, INDEFINITE, {"threshold": 0.05, "eps": 0.2}),
        (baselines.logdet, INDEFINITE, {"threshold": 0.05, "tau": 0.1}),
        (precision.concord, ROWS[:, :4], {"rescale": True}),
        (precision.symmetric_lasso, ROWS[:, :4], {"eps": 2.0}),
    ],
)
def test_settings_repeat_a_result(function, x, options):
    result = function(x, **options)
    assert_close(function(x, **result.settings).matrix, result.matrix, 1e-9)


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
def test_settings_do_not_follow_the_users_later_changes():
    frame = pd.DataFrame(ROWS).add_prefix("site")
    weights = np.linspace(1, 2, 60)
    positions = pd.Series(np.arange(10.0) ** 1.3, frame.columns)
    result = fspd_xp.fspd(frame, Band(3), weights=weights, positions=positions)
    weights[:30] = 0.01
    positions[:] = 0
    again = fspd_xp.fspd(frame.iloc[:, ::-1], **result.settings)
    assert_close(again.matrix[::-1, ::-1], result.matrix)
