"""method="auto"."""

import numpy as np
import pytest
from sklearn.covariance import OAS

import fspd_xp
from fspd_xp import POET, Band, Taper, Threshold, simulate
from tests.support import assert_close


def loss(covariance, test):
    quadratic = np.sum(test.T * np.linalg.solve(covariance, test.T)) / len(test)
    return (np.linalg.slogdet(covariance)[1] + quadratic) / len(covariance)


def structures():
    rng = np.random.default_rng(0)
    noise, pairs = rng.normal(size=(2, 1060, 60))
    yield simulate.sample("m1", 1060, 60), (Band, Taper, POET)
    yield noise + rng.normal(size=(1060, 3)) @ rng.normal(size=(3, 60)), (POET,)
    yield (0.3 * noise + np.repeat(pairs[:, :30], 2, axis=1))[:, rng.permutation(60)], (Threshold,)


@pytest.mark.parametrize(("x", "families"), list(structures()), ids=["band", "factors", "pairs"])
def test_it_finds_the_structure_and_beats_plain_shrinkage_on_new_rows(x, families):
    result = fspd_xp.fspd(x[:60], "auto")
    assert isinstance(result.method, families)
    assert loss(result.matrix, x[60:]) < loss(OAS().fit(x[:60]).covariance_, x[60:]) - 0.05


def test_on_white_noise_it_keeps_almost_nothing():
    x = np.random.default_rng(0).normal(size=(1050, 60))
    assert loss(fspd_xp.fspd(x[:50], "auto").matrix, x[50:]) < loss(np.eye(60), x[50:]) + 0.05


def test_one_wild_value_does_not_choose_the_shrinkage():
    x = simulate.sample("m2", 60, 30)
    x[7, 3] = 1e5
    assert fspd_xp.fspd(x, "auto").variance_growth < 2


def test_every_backend_and_any_units_give_the_same_choice(on):
    x, scale = simulate.sample("m2", 40, 24), np.logspace(-8, 8, 24)
    result = fspd_xp.fspd(on(x * scale), "auto", sparse=on.has_sparse)
    assert_close(np.asarray(result) / np.outer(scale, scale), fspd_xp.fspd(x, "auto").matrix, 1e-7)


@pytest.mark.parametrize(
    "options", [{}, {"keep_diagonal": True}, {"eps": 0.5}, {"missing": "pairwise"}]
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_floor_holds_and_the_trials_are_shown(options, dtype):
    x = simulate.sample("m1", 50, 30).astype(dtype)
    if "missing" in options:
        x[:8, 3] = np.nan
    result, scale = fspd_xp.fspd(x, "auto", **options), np.nanstd(x.astype(float), axis=0, ddof=1)
    assert result.matrix.dtype == dtype and result.eps >= options.get("eps", 0)
    assert np.linalg.eigvalsh(result.matrix / np.outer(scale, scale))[0] >= result.eps * (1 - 1e-6)
    families = {trial.family for trial in result.trials}
    assert len(families) >= 4 and all(family in repr(result) for family in families)
    assert result.method in [trial.method for trial in result.trials]


def test_it_says_what_it_cannot_do():
    x = simulate.sample("m1", 20, 6000)
    with pytest.raises(ValueError, match="up to 5,000 variables"):
        fspd_xp.fspd(x, "auto", sparse=True)
    with pytest.raises(ValueError, match="Drop mu"):
        fspd_xp.fspd(x[:, :9], "auto", mu="inf")
    with pytest.raises(ValueError, match="only fspd"):
        fspd_xp.regularize(x, "auto")
