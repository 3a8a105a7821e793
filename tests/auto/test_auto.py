"""method="auto"."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from sklearn.covariance import OAS

import fspd_xp
from fspd_xp import Blend, Threshold, _limits, simulate
from tests import reference
from tests.support import assert_close, caught, noise


def loss(covariance, test):
    quadratic = np.sum(test.T * np.linalg.solve(covariance, test.T)) / len(test)
    return (np.linalg.slogdet(covariance)[1] + quadratic) / len(covariance)


def structures():
    rng = np.random.default_rng(0)
    noise, pairs = rng.normal(size=(2, 1060, 60))
    yield simulate.sample("m1", 1060, 60), Blend
    yield noise + rng.normal(size=(1060, 3)) @ rng.normal(size=(3, 60)), Blend
    yield (
        (0.3 * noise + np.repeat(pairs[:, :30], 2, axis=1))[:, rng.permutation(60)],
        (Threshold, Blend),
    )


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
    assert families == {"blend", "threshold", "diagonal"} and all(
        family in repr(result) for family in families
    )
    assert result.method in [trial.method for trial in result.trials]


def test_it_says_what_it_cannot_do():
    x = simulate.sample("m1", 20, 60)
    with pytest.raises(ValueError, match="Drop mu"):
        fspd_xp.fspd(x[:, :9], "auto", mu="inf")
    with pytest.raises(ValueError, match="only fspd"):
        fspd_xp.regularize(x, "auto")


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(_limits, "AUTO_EXACT_UP_TO", 50)
    monkeypatch.setattr(_limits, "AUTO_ALWAYS_THRESHOLDS_UP_TO", 50)
    monkeypatch.setattr(_limits, "BLEND_FITS_UP_TO", 100)
    monkeypatch.setattr(_limits, "LEARN_ORDER_UP_TO", 50)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["band", "pairs"])
def test_at_any_size_it_finds_order_and_scattered_links(on, as_if_large, name):
    rng = np.random.default_rng(0)
    x = simulate.sample("m1", 300, 120)
    if name == "pairs":
        noise = 0.3 * x[::-1] * rng.normal(size=x.shape)
        x = np.tile(rng.normal(size=(300, 60)), 2)[:, rng.permutation(120)] + noise
    result = fspd_xp.fspd(on(x[:50]), "auto", sparse=on.has_sparse)
    assert isinstance(result.method, Blend if name == "band" else Threshold)
    assert loss(np.asarray(result), x[50:]) < loss(OAS().fit(x[:50]).covariance_, x[50:]) - 0.3


def test_a_sparse_truth_gets_a_band_and_no_loadings():
    result = fspd_xp.fspd(simulate.sample("m1", 100, 400), "auto", sparse=True)
    assert scipy.sparse.triu(result.matrix, 64).nnz == 0
    assert "a band of width 64 in the given order" in repr(result)


def awkward(kind, n, p):
    """n training rows, and then 400 new ones."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(n + 400, p))
    band = simulate.sample("m1", n + 400, p)
    factors = noise + rng.normal(size=(n + 400, 2)) @ rng.normal(size=(2, p))
    return {
        "each row twice": np.r_[noise[: n // 2], noise[: n // 2], noise[n:]],
        "rows drawn with replacement": np.r_[factors[rng.integers(0, n, n)], factors[n:]],
        "each column twice": np.repeat(noise[:, : p // 2], 2, axis=1),
        "binary": np.where(band > 1, 1.0, 0.0),
        "counts": rng.poisson(np.exp(factors / 2 - 1)).astype(float),
        "heavy tails": factors / np.sqrt(rng.chisquare(3, (n + 400, 1)) / 3),
        "a change of regime": np.r_[band[: n // 2], 2 * factors[n // 2 :]],
    }[kind]


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize("n", [4, 6, 10, 40])
@pytest.mark.parametrize(
    "kind",
    [
        "each row twice",
        "rows drawn with replacement",
        "each column twice",
        "binary",
        "counts",
        "heavy tails",
        "a change of regime",
    ],
)
def test_it_is_never_much_worse_than_the_diagonal(kind, n):
    x = awkward(kind, n, 50)
    x = x[:, x[:n].std(axis=0) > 0]
    train, test = x[:n], x[n:] - x[:n].mean(axis=0)
    result = fspd_xp.fspd(train, "auto", cv=min(5, n // 2))
    assert loss(result.matrix, test) < loss(np.diag(train.var(axis=0, ddof=1)), test) + 0.3


def test_a_relation_that_holds_by_chance_does_not_cost_all_the_gain():
    rng = np.random.default_rng(0)
    x = np.repeat(rng.binomial(2, 0.3, (400, 10)), 3, axis=1).astype(float)
    x[300, 0] += 1  # one new row breaks it
    test = x[200:] - x[:200].mean(axis=0)
    assert loss(fspd_xp.fspd(x[:200], "auto").matrix, test) < -1.5


@pytest.mark.parametrize("exact_up_to", [1000, 0])
def test_the_loss_of_a_threshold(on, monkeypatch, exact_up_to):
    monkeypatch.setattr(_limits, "AUTO_EXACT_UP_TO", exact_up_to)
    x = simulate.sample("m1", 50, 200)
    train, test = np.arange(40), np.arange(40, 50)
    options = {"cv": [(train, test)], "keep_diagonal": True}
    trials = fspd_xp.fspd(on(x), "auto", **options).trials
    trial = next(trial for trial in trials if trial.family == "threshold")

    z = (x - x[train].mean(axis=0)) / x[train].std(axis=0, ddof=1)
    first = fspd_xp.regularize(z[train], trial.method).matrix
    shifts = max(0, -np.linalg.eigvalsh(first)[0]) + np.geomspace(0.001, 10, 60)
    best = min(loss((first + s * np.eye(200)) / (1 + s), z[test]) for s in shifts)
    # The error of an estimated log det has a standard deviation of about 0.011.
    assert trial.loss == pytest.approx(best, abs=0.003 if exact_up_to else 0.035)


@pytest.mark.slow
def test_no_square_array_is_held_where_no_order_is_learned():
    x = simulate.sample("m1", 20, 15_000)
    tracemalloc.start()
    result = fspd_xp.fspd(x, "auto", sparse=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 15_000**2 / 3 and result.density < 0.05


@pytest.mark.parametrize("large", [False, True])
def test_positions_bring_back_a_lost_order(request, large, capsys):
    if large:
        request.getfixturevalue("as_if_large")
    x, order = simulate.sample("m1", 40, 150), np.random.default_rng(0).permutation(150)
    result = fspd_xp.fspd(x[:, order], "auto", positions=order, progress=True)
    assert "fitting a blend" in capsys.readouterr().err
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
    assert (
        (result.settings["missing"] == "fill")
        == bool(result.gaps_filled)
        == ("filled" in repr(result))
    )


def test_with_the_nearest_repair():
    x = simulate.sample("m1", 240, 40)
    result = fspd_xp.fspd(x[:40], "auto", repair="nearest")
    assert loss(result.matrix, x[40:]) < loss(OAS().fit(x[:40]).covariance_, x[40:])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_floor_drowns_precise_spectra(dtype):
    lags = np.subtract.outer(*[np.arange(60)] * 2)
    root = np.linalg.cholesky(np.exp(-0.5 * (lags / 8) ** 2) + 1e-9 * np.eye(60))
    x = noise(900, 60) @ root.T
    result = fspd_xp.fspd(x[:300].astype(dtype), "auto")
    np.linalg.cholesky(result.matrix)
    if dtype == np.float64:
        assert loss(result.matrix, x[300:]) < loss(np.cov(x[:300].T), x[300:])
    else:  # the floor is then set by the rounding of the entries, at a norm of about 20
        assert result.eps < 100 * 20 * np.finfo(dtype).eps


LIMITS = [
    "BLEND_SUMS_ABOVE_ROWS",
    "BLEND_FITS_UP_TO",
    "AUTO_EXACT_UP_TO",
    "AUTO_ALWAYS_THRESHOLDS_UP_TO",
    "BLEND_BAND",
]


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("gaps", [False, True])
def test_the_quality_does_not_jump_at_a_limit(monkeypatch, limit, gaps):
    x = reference.linked_genotypes(900, 60) + noise(900, 60) / 5
    train, test = x[:400].copy(), x[400:] - x[:400].mean(axis=0)
    train[np.random.default_rng(0).random(train.shape) < 0.1 * gaps] = np.nan
    below = loss(fspd_xp.fspd(train, "auto", missing="fill").matrix, test)
    monkeypatch.setattr(_limits, limit, 56)
    assert loss(fspd_xp.fspd(train, "auto", missing="fill").matrix, test) < below + 0.02


def test_variances_far_from_the_samples_are_mended_and_reported():
    x = np.cumsum(noise(300, 20, seed=1), axis=0)
    weights = 0.94 ** np.arange(300)[::-1]
    result, said = caught(fspd_xp.fspd, x, "auto", weights=weights)
    ratios = np.diag(result) / np.diag(np.cov(x.T, aweights=weights))
    assert not said and result.variance_ratio == pytest.approx(np.median(ratios))
    assert result.variance_ratio < 2.25 and "times the sample's" in repr(result)
    assert_close(fspd_xp.fspd(x, **result.settings), result, 1e-9)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: fspd_xp.fspd(x, Blend({"identity": 9})),
        lambda x: fspd_xp.regularize(x, Blend({"identity": 0.01, "taper 4": 0.1})),
        lambda x: fspd_xp.regularize(x[:20] * np.logspace(0, 3, 30), "eigen"),
        lambda x: fspd_xp.fspd(x, eps=20, mu=100),
        lambda x: fspd_xp.baselines.ledoit_wolf(x * np.logspace(0, 3, 30)),
    ],
)
def test_any_other_result_names_them(call):
    (text,) = caught(call, simulate.sample("m1", 40, 30))[1]
    assert "far from the sample's in column" in text


@pytest.mark.parametrize("units", [1.0, np.logspace(0, 3, 40)], ids=["alike", "unlike"])
def test_the_advice_for_a_baselines_variances_works_in_any_units(units):
    x = simulate.sample("m1", 30, 40) * units
    (text,) = caught(lambda x: fspd_xp.baselines.condreg(x, kappa=10), x)[1]
    assert "Try fspd with standardize=True and keep_diagonal=True" in text
    advised = caught(lambda x: fspd_xp.fspd(x, standardize=True, keep_diagonal=True), x)[0]
    np.testing.assert_allclose(np.diag(advised.matrix), x.var(axis=0, ddof=1))


def test_its_settings_replay_in_silence_also_after_a_pickle():
    for seed in range(4):
        x = noise(30, 200, seed)
        x[:, 1::2] += 0.25 * (seed + 1) * x[:, ::2]
        x = x[:, np.random.default_rng(0).permutation(200)]
        result = pickle.loads(pickle.dumps(fspd_xp.fspd(x, "auto")))
        again, said = caught(fspd_xp.fspd, x, **result.settings)
        assert not said
        assert_close(again, result)
