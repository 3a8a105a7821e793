"""Weights of rows."""

import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import TimeSeriesSplit

import fspd_xp
from fspd_xp import POET, Band, simulate
from fspd_xp.simulate import sample
from fspd_xp.sklearn import FSPDCovariance
from tests import reference
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
RNG = np.random.default_rng(0)
X = simulate.sample("m1", 43, 50) + 7
MISSING_WORDS = np.where(RNG.random(X.shape) < 0.04, np.nan, X)[:, :14]
W = RNG.uniform(0.1, 3, 43)
FOLDS = np.arange(43) % 4


def pairwise(x, w):
    s = np.zeros((x.shape[1],) * 2)
    for i, j in itertools.product(range(len(s)), repeat=2):
        both = ~np.isnan(x[:, i] + x[:, j])
        s[i, j] = np.cov(x[both, i], x[both, j], aweights=w[both])[0, 1]
    return s


def estimate(name, x, w, rate):
    """A function from the tuning value to the first stage."""
    s = pairwise(x, w) if np.isnan(x).any() else np.cov(x.T, aweights=w)
    if name == "taper":
        return lambda width: reference.band(s, width, True)
    noise = 1.0
    if name == "adaptive":
        y = x - np.average(x, axis=0, weights=w)
        noise = np.sqrt(np.average((y[:, :, None] * y[:, None, :] - s) ** 2, 0, w) * rate)
    return lambda value: reference.apply_rule("soft", s, value * noise)


def assert_tuned(found, name, x, w, splits):
    rate, loss = np.log(x.shape[1]) * (w @ w) / w.sum() ** 2, 0
    for train, test in splits:
        fit, held = (
            estimate(name, x[train], w[train], rate),
            estimate("soft", x[test], w[test], 0)(0),
        )
        loss += np.array([np.sum((fit(value) - held) ** 2) for value in found.cv.grid])
    assert_close(found.cv.loss, loss)
    assert_close(found.matrix, estimate(name, x, w, rate)(found.cv.grid[np.argmin(loss)]))


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_they_equal_numpys(on, scale):
    found = fspd_xp.regularize(on(X), "sample", weights=on(W * scale))
    assert_close(found.matrix, np.cov(X.T, aweights=W), 1e-13)
    found = fspd_xp.regularize(on(MISSING_WORDS), "sample", weights=W * scale, missing="pairwise")
    assert_close(found.matrix, pairwise(MISSING_WORDS, W), 1e-13)


@pytest.mark.parametrize("name", ["soft", "adaptive", "taper"])
def test_through_the_folds(on_each_path, name):
    found = fspd_xp.regularize(on_each_path(X), name, weights=W, cv=FOLDS)
    assert_tuned(found, name, X, W, reference.splits_of(FOLDS))


def test_through_the_folds_with_gaps(on):
    found = fspd_xp.regularize(on(MISSING_WORDS), weights=W, cv=FOLDS, missing="pairwise")
    assert_tuned(found, "soft", MISSING_WORDS, W, reference.splits_of(FOLDS))


def test_a_narrow_band(on):
    found = fspd_xp.regularize(on(X), fspd_xp.Taper(max_width=3), weights=W, cv=FOLDS)
    assert_tuned(found, "taper", X, W, reference.splits_of(FOLDS))


@pytest.mark.parametrize("blocks", [True, False])
def test_forgetting_over_many_orders_with_folds_in_time(blocks):
    w, folds = 0.3 ** np.arange(43.0)[::-1], np.arange(43) // 11
    splits = reference.splits_of(folds) if blocks else list(TimeSeriesSplit(3).split(X))
    found = fspd_xp.regularize(X, "adaptive", weights=w, cv=folds if blocks else splits)
    assert_tuned(found, "adaptive", X, w, splits)


@pytest.mark.parametrize("p", [20, 50])
@pytest.mark.parametrize("w", [W, 0.1 ** np.arange(43.0).clip(8, 99)], ids=["even", "steep"])
def test_poet_takes_the_weighted_components(p, w):
    x = X[:, :p]
    values, axes = np.linalg.eigh(np.cov(x.T, aweights=w))
    top, rate = axes[:, -2:], np.log(p) * (w @ w) / w.sum() ** 2
    rest = estimate("adaptive", x - x @ top @ top.T, w, rate)(0.7)
    found = fspd_xp.regularize(x, POET(2, fspd_xp.Threshold(value=0.7, adaptive=True)), weights=w)
    assert_close(found.matrix, top * values[-2:] @ top.T + rest)


@pytest.mark.parametrize("missing", ["raise", "pairwise", "fill", "drop"])
@pytest.mark.parametrize("method", ["soft", "adaptive", "band", "poet", "eigen", "auto"])
def test_a_weight_of_zero_drops_the_row_and_nearly_equal_ones_change_nothing(method, missing):
    x = (X[:, :14] if missing == "raise" else MISSING_WORDS).copy()
    options = {
        "missing": "fill" if (method, missing) == ("eigen", "pairwise") else missing,
        "cv": 3,
    }
    plain, nearly = (fspd_xp.fspd(x, method, weights=w, **options) for w in (None, 5 + 1e-10 * W))
    assert_close(nearly.matrix, plain.matrix, 1e-7)
    kept = np.arange(43) % 9 > 0
    x[0, 0], x[9, 1] = np.inf, np.nan
    dropped = fspd_xp.fspd(x[kept], method, weights=W[kept], **options)
    zeroed = fspd_xp.fspd(x, method, weights=W * kept, **options)
    assert np.array_equal(zeroed.matrix, dropped.matrix)
    assert zeroed.rows_dropped == dropped.rows_dropped + 5
    assert_close(fspd_xp.fspd(x, **zeroed.settings).matrix, zeroed.matrix)


@pytest.mark.parametrize("method", ["eigen", "auto", POET(1)], ids=str)
def test_rows_of_little_weight_hardly_count(on, method):
    """An old regime with the opposite correlation."""
    signs = np.where(np.arange(400)[:, None] < 200, (-1) ** np.arange(6), 1)
    x, w = reference.returns(400, 6) * signs, np.where(np.arange(400) < 200, 1e-6, 1)
    assert_close(fspd_xp.fspd(on(x), method, weights=w).matrix, np.cov(x[200:].T), 0.15)


def test_filling_keeps_the_weighted_variances(on):
    x = MISSING_WORDS.copy()
    x[:20, 3] = np.nan
    found = np.asarray(fspd_xp.regularize(on(x), "sample", weights=W, missing="fill"))
    assert_close(np.diag(found), np.diag(pairwise(x, W)))
    assert np.linalg.eigvalsh(found)[0] > 0


def test_a_series_is_aligned_by_its_index():
    frame = pd.DataFrame(X, index=pd.date_range("2020", periods=43))
    found = fspd_xp.regularize(frame, "sample", weights=pd.Series(W, frame.index)[::-1])
    assert_close(found.matrix, np.cov(X.T, aweights=W))


def test_the_estimator(on_sparse):
    model = FSPDCovariance(Band(3)).fit(on_sparse(X), sample_weight=on_sparse(W))
    assert_close(model.location_, np.average(X, axis=0, weights=W))
    assert_close(model.covariance_, fspd_xp.fspd(X, Band(3), weights=W).matrix)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (W[1:], "each of the 43 rows"),
        (W[:, None], "each of the 43 rows"),
        (2.0, "each of the 43 rows"),
        (["a"] * 43, "real numbers"),
        (np.r_[W[:7], -1, W[8:]], "-1 in row 7"),
        (np.r_[np.nan, W[1:]], "nan in row 0"),
        (np.ma.masked_greater(W, 2), "nan in row"),
        (np.r_[np.inf, W[1:]], "inf in row 0"),
        (np.zeros(43), "zero in all rows"),
        (np.eye(43)[0], "all rows but one"),
        (np.r_[1e12, W[1:]], "nearly all the weight"),
        (np.r_[1e12, 1e12, W[2:]], "one side of fold"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fspd_xp.fspd(X, weights=weights)


def test_a_ready_matrix_has_no_rows():
    with pytest.raises(ValueError, match=r"nearest\(x, weights"):
        fspd_xp.fspd(np.eye(4), weights=np.ones(4))


ROWS = sample("m1", 60, 10)


def test_rows_of_weight_zero_are_not_called_missing():
    report = repr(fspd_xp.fspd(ROWS, weights=np.arange(60) >= 10))
    assert "10 rows dropped, for a weight of zero" in report
    assert "missing" not in report
