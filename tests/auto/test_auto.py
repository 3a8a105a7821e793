"""method="auto"."""

import tracemalloc

import numpy as np
import pytest
from sklearn.covariance import OAS

import fspd_xp
from fspd_xp import POET, Band, EigenShrinkage, Taper, Threshold, _limits, simulate
from tests import reference
from tests.support import assert_close


def loss(covariance, test):
    quadratic = np.sum(test.T * np.linalg.solve(covariance, test.T)) / len(test)
    return (np.linalg.slogdet(covariance)[1] + quadratic) / len(covariance)


def structures():
    rng = np.random.default_rng(0)
    noise, pairs = rng.normal(size=(2, 1060, 60))
    yield simulate.sample("m1", 1060, 60), (Band, Taper, POET)
    yield noise + rng.normal(size=(1060, 3)) @ rng.normal(size=(3, 60)), (POET, EigenShrinkage)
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
    x = simulate.sample("m1", 20, 60)
    with pytest.raises(ValueError, match="Drop mu"):
        fspd_xp.fspd(x[:, :9], "auto", mu="inf")
    with pytest.raises(ValueError, match="only fspd"):
        fspd_xp.regularize(x, "auto")


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(_limits, "AUTO_DENSE_UP_TO", 50)
    monkeypatch.setattr(_limits, "AUTO_SAMPLED", 24)
    monkeypatch.setattr(_limits, "AUTO_FEWER_FOLDS_ABOVE", 50)


@pytest.mark.parametrize("name", ["band", "pairs"])
def test_a_sample_of_the_variables_hides_neither_order_nor_scattered_links(on, as_if_large, name):
    rng = np.random.default_rng(0)
    x = simulate.sample("m1", 300, 120)
    if name == "pairs":
        x = np.tile(rng.normal(size=(300, 60)), 2)[:, rng.permutation(120)] + 0.3 * x[
            ::-1
        ] * rng.normal(size=x.shape)
    result = fspd_xp.fspd(on(x[:50]), "auto", sparse=on.has_sparse)
    inner = getattr(result.method, "residual", result.method)
    assert isinstance(inner, Taper if name == "band" else Threshold)
    assert {trial.folds for trial in result.trials} >= {0, 2}
    assert loss(np.asarray(result), x[50:]) < loss(OAS().fit(x[:50]).covariance_, x[50:]) - 0.3


@pytest.mark.slow
def test_no_square_array_is_held():
    x = simulate.sample("m1", 20, 9000)
    tracemalloc.start()
    result = fspd_xp.fspd(x, "auto", sparse=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 9000**2 / 3 and result.density < 0.05


@pytest.mark.parametrize("large", [False, True])
def test_positions_bring_back_a_lost_order(request, large, capsys):
    if large:
        request.getfixturevalue("as_if_large")
    x, order = simulate.sample("m1", 40, 150), np.random.default_rng(0).permutation(150)
    result = fspd_xp.fspd(x[:, order], "auto", positions=order, progress=True)
    assert "choosing a method" in capsys.readouterr().err
    assert_close(result.matrix, fspd_xp.fspd(x, "auto").matrix[np.ix_(order, order)], 1e-6)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.slow
def test_scattered_gaps_cost_little(on, request, large):
    if large:
        request.getfixturevalue("as_if_large")
    x = simulate.sample("m2", 360, 60) + reference.linked_genotypes(360, 60)
    gaps = np.where(np.random.default_rng(0).random((60, 60)) < 0.1, np.nan, x[:60])
    result, test = fspd_xp.fspd(on(gaps), "auto", missing="pairwise", cv=3), x[60:] - x.mean(axis=0)
    assert loss(np.asarray(result), test) < loss(fspd_xp.fspd(x[:60], "auto").matrix, test) + 0.05
    assert any(trial.family.endswith("pairwise") for trial in result.trials)
    assert (
        (result.settings["missing"] == "fill")
        == bool(result.gaps_filled)
        == ("filled" in repr(result))
    )


def test_with_the_nearest_repair():
    x = simulate.sample("m1", 240, 40)
    result = fspd_xp.fspd(x[:40], "auto", repair="nearest")
    assert loss(result.matrix, x[40:]) < loss(OAS().fit(x[:40]).covariance_, x[40:])
