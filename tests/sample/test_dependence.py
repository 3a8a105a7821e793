"""Rows that depend on each other, in order or as near copies, between which folds must not leak."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.signal import butter, filtfilt
from sklearn.model_selection import KFold

import fspd_xp
from fspd_xp import baselines, precision
from fspd_xp._sample.splits import Splits
from fspd_xp.simulate import sample
from fspd_xp.sklearn import FSPDCovariance
from tests.support import assert_close, autocorrelated, caught, noise

SERIES = autocorrelated(sample("m1", 150, 12))


def speaks_of_order(call, *args, **options):
    return any("Neighbouring rows" in text for text in caught(call, *args, **options)[1])


def test_auto_takes_contiguous_folds_and_says_so():
    result, said = caught(fspd_xp.fspd, SERIES, "auto")
    assert not said
    assert result.settings["cv"] == "contiguous"
    assert "contiguous" in repr(result)
    assert_close(result.matrix, fspd_xp.fspd(SERIES, "auto", cv="contiguous").matrix)
    assert_close(fspd_xp.fspd(SERIES, **result.settings).matrix, result.matrix)


@pytest.mark.parametrize("method", ["soft", "taper", "poet", "eigen"])
def test_other_methods_keep_their_folds_and_warn(method):
    assert speaks_of_order(fspd_xp.fspd, SERIES, method)
    assert not speaks_of_order(fspd_xp.fspd, SERIES, method, cv="contiguous")
    assert caught(fspd_xp.fspd, SERIES, method)[0].settings.get("cv", 5) == 5


@pytest.mark.parametrize("call", [fspd_xp.regularize, baselines.condreg, precision.concord])
def test_every_function_that_tunes_warns(call):
    assert speaks_of_order(call, SERIES[:, :4])


def test_contiguous_folds_are_those_of_an_unshuffled_splitter(on):
    ours = fspd_xp.regularize(on(SERIES), cv="contiguous:3")
    assert_close(ours.cv.loss, fspd_xp.regularize(SERIES, cv=KFold(3)).cv.loss)
    assert FSPDCovariance(cv="contiguous:3").fit(SERIES).result_.method == pytest.approx(
        fspd_xp.regularize(SERIES, cv="contiguous:3").method
    )


def test_chance_and_sorted_classes_are_no_time_order():
    classes = noise(120, 30) + np.repeat(0.55 * noise(4, 30, seed=1), 30, axis=0)
    assert not speaks_of_order(fspd_xp.regularize, classes)
    assert not any(speaks_of_order(fspd_xp.regularize, noise(10, 2, seed)) for seed in range(60))
    assert not speaks_of_order(fspd_xp.regularize, SERIES, fspd_xp.Band(2))


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(("n_slow", "held_for"), [(15, 20), (50, 5), (75, 5)])
def test_slow_series_among_fast_ones_do_not_leak(n_slow, held_for, missing):
    x = noise(120, 150)
    x[:, :n_slow] = np.repeat(x[::held_for, :n_slow], held_for, axis=0)
    x[np.random.default_rng(0).random(x.shape) < missing] = np.nan
    result = fspd_xp.fspd(x, "auto", missing="fill")
    values = np.linalg.eigvalsh(result.matrix)  # of which the true ones are all 1
    assert result.settings["cv"] == "contiguous"
    assert np.mean(np.log(values) + 1 / values) < 1.25


def test_band_passed_columns_among_others_do_not_leak():
    x = noise(120, 150)
    x[:, :50] = dependent("band-passed", p=50)
    values = np.linalg.eigvalsh(fspd_xp.fspd(x, "auto").matrix)
    assert np.mean(np.log(values) + 1 / values) < 1.25


def test_neither_sorted_markers_nor_a_shared_drift_are_slow_series():
    markers = noise(120, 150)
    markers[:, :40] += np.repeat(3 * noise(5, 40, seed=1), 24, axis=0)
    drifting = noise(120, 150)
    drifting[:, :20] = 0.05 * drifting[:, :20] + autocorrelated(noise(120, 1, seed=2), 0.9)
    for x in (markers, drifting):
        assert fspd_xp.fspd(x, "auto").settings.get("cv", 5) == 5


def dependent(kind, n=120, p=40):
    """Rows whose columns are independent, with unit variance."""
    z = noise(n + 200, p, seed=3)
    repeats = 0.95 * np.repeat(z[: n // 4], 4, axis=0) + 0.3 * z[-n:]
    pairs = z[:n].reshape(-1, 2, p)
    band_passed = filtfilt(*butter(4, (0.3, 0.5), "band"), z, axis=0)[100:-100]
    return {
        "alternating": autocorrelated(z[:n], -0.8),
        "band-passed": band_passed / band_passed.std(),
        "repeats": repeats,
        "residuals": 2**0.5 * (pairs - pairs.mean(axis=1, keepdims=True)).reshape(n, p),
        "shuffled repeats": np.random.default_rng(0).permutation(repeats),
        "resampled": z[np.random.default_rng(0).integers(n, size=n)],
    }[kind]


IN_ORDER = ["alternating", "band-passed", "repeats", "residuals"]
COPIES = ["shuffled repeats", "resampled"]


def steins_loss(matrix):
    """For each variable, where the truth is the identity."""
    inverse = np.linalg.inv(matrix)
    return (np.trace(inverse) - np.linalg.slogdet(inverse)[1]) / len(inverse) - 1


@pytest.mark.parametrize("kind", IN_ORDER + COPIES)
@pytest.mark.parametrize("call", ["auto", "blend", "batches"])
def test_no_kind_of_dependence_is_taken_for_correlation(kind, call):
    x = dependent(kind)
    if call == "batches":
        matrix = FSPDCovariance("auto").partial_fit(x[:50]).partial_fit(x[50:]).covariance_
    else:
        matrix = fspd_xp.fspd(x, call).matrix
    assert steins_loss(matrix) < steins_loss(np.diag(x.var(axis=0, ddof=1))) + 0.1


@pytest.mark.parametrize("kind", IN_ORDER + COPIES)
def test_other_methods_name_the_kind(on, kind):
    _, said = caught(fspd_xp.regularize, on(dependent(kind)))
    assert sum(("Neighbouring" if kind in IN_ORDER else "near copies") in t for t in said) == 1


@pytest.mark.parametrize("kind", ["band-passed", "shuffled repeats"])
def test_sums_are_dealt_in_runs_if_the_first_rows_were_dependent(kind):
    x = dependent(kind, 2400, 150)
    models = [FSPDCovariance("auto"), FSPDCovariance("hard")]
    for model, batch in itertools.product(models, np.split(x, 12)):
        model.partial_fit(batch)
    models = pickle.loads(pickle.dumps(models))
    assert steins_loss(models[0].covariance_) < 0.05
    if kind == "band-passed":
        assert any("leak" in text for text in caught(getattr, models[1], "covariance_")[1])


def test_independent_rows_keep_their_shuffled_folds():
    x = sample("m2", 60, 30)
    folds = np.tile(np.arange(5, dtype=np.uint8), 12)
    np.random.default_rng(0).shuffle(folds)
    assert_close(fspd_xp.fspd(x, "auto"), fspd_xp.fspd(x, "auto", cv=folds), 1e-12)


def test_runs_are_cut_by_weight():
    weights = 0.95 ** np.arange(200)[::-1]
    masses = np.bincount(Splits.contiguous(200, 4, weights).labels, weights)
    assert masses == pytest.approx(weights.sum() / 4, rel=0.15)
    steep = Splits.contiguous(10, 5, 0.1 ** np.arange(10))
    assert np.bincount(steep.labels).tolist() == [2] * 5


def test_a_row_that_recurs_is_a_row_like_any_other():
    x = 2000 + 100 * sample("m1", 200, 20)
    x[::10] = 0
    result, _ = caught(fspd_xp.fspd, x, "auto")
    assert np.diag(result.matrix) == pytest.approx(x.var(axis=0), rel=0.3)
