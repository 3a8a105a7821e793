"""Columns without spread are left out of the fit, and come back uncorrelated."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import Band, _limits, plot
from fspd_xp.simulate import sample
from fspd_xp.sklearn import FSPDCovariance
from tests import reference
from tests.support import assert_close, caught, host

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")

X = sample("m1", 40, 12) * np.linspace(1, 2, 12)
ASIDE = [0, 6, 14]
FITTED = np.delete(np.arange(15), ASIDE)


def widened(x, values):
    wide = np.empty((len(x), 15), x.dtype)
    wide[:, FITTED] = x
    wide[:, ASIDE] = values
    return wide


def assert_put_back(result, alone, variances):
    wanted = np.zeros((15, 15))
    wanted[np.ix_(FITTED, FITTED)] = host(alone.matrix)
    wanted[ASIDE, ASIDE] = variances
    assert_close(result.matrix, wanted, 1e-9)
    assert np.count_nonzero(host(result.matrix)[ASIDE]) == np.count_nonzero(variances)


@pytest.mark.parametrize("method", ["soft", "adaptive", "poet", "eigen"])
def test_a_constant_column_gets_the_floor(on, method):
    result, said = caught(fspd_xp.fspd, on(widened(X, [0, 3.5, -1e8])), method)
    alone = fspd_xp.fspd(X, method)
    assert_put_back(result, alone, [alone.eps] * 3)
    assert sum("constant in columns 0, 6, 14" in text for text in said) == 1
    assert "3 constant or empty column(s)" in repr(result)


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True},
        {"keep_diagonal": True},
        {"method": "auto"},
        {"keep_diagonal": True, "repair": "nearest"},
    ],
    ids=str,
)
def test_on_the_correlation_scale_the_floor_is_a_share_of_the_median_variance(options):
    alone = fspd_xp.fspd(X, **options)
    floor = alone.eps * np.median(X.var(axis=0, ddof=1))
    assert_put_back(fspd_xp.fspd(widened(X, 2.0), **options), alone, [floor] * 3)


@pytest.mark.parametrize("missing", ["pairwise", "fill", "drop"])
def test_an_empty_column_gets_the_median_variance_and_costs_no_row(missing):
    x = widened(X, [np.nan, np.nan, 1.0])
    x[7, 6] = 5.0  # one value has no spread either
    x[3, 14] = np.nan
    result = fspd_xp.fspd(x, missing=missing)
    alone = fspd_xp.fspd(X)
    typical = np.median(X.var(axis=0, ddof=1))
    assert_put_back(result, alone, [typical, typical, alone.eps])
    assert result.rows_dropped == 0


@pytest.mark.parametrize("method", ["soft", "poet"])
def test_sparse_input_and_output(on_sparse, method):
    x = on_sparse(scipy.sparse.csr_array(widened(X, 0.0)))
    alone = fspd_xp.fspd(X, method)
    assert_put_back(fspd_xp.fspd(x, method, sparse=True), alone, [alone.eps] * 3)


def test_tall_data_that_is_read_in_chunks(monkeypatch):
    x = sample("m1", 1200, 12)
    alone = fspd_xp.fspd(x)
    monkeypatch.setattr(_limits, "STREAM_FROM", 0)
    monkeypatch.setattr(_limits, "STREAM_CHUNK", 3000)
    assert_put_back(fspd_xp.fspd(widened(x, 7.0)), alone, [alone.eps] * 3)


def test_positions_keep_their_columns():
    places = np.arange(15.0) ** 1.5
    alone = fspd_xp.fspd(X, Band(9.0), positions=places[FITTED])
    result = fspd_xp.fspd(widened(X, 1.0), Band(9.0), positions=places)
    assert_put_back(result, alone, [alone.eps] * 3)


def test_a_column_that_varies_only_in_rows_of_weight_zero():
    x = widened(X, 1.0)
    x[0, ASIDE] = 9
    alone = fspd_xp.fspd(X[1:])
    assert_put_back(fspd_xp.fspd(x, weights=np.arange(40) > 0), alone, [alone.eps] * 3)


def test_the_first_stage_keeps_a_variance_of_zero():
    result = fspd_xp.regularize(widened(X, 1.0), Band(0))
    assert_put_back(result, fspd_xp.regularize(X, Band(0)), [0, 0, 0])
    assert result.min_eigenvalue == 0


def test_float32_stays_above_the_floor():
    result = fspd_xp.fspd(widened(X.astype(np.float32), 1.0), eps=0.7)  # which rounds down
    assert result.matrix.dtype == np.float32
    assert float(result.matrix[0, 0]) >= 0.7


def test_the_report_speaks_of_the_users_columns():
    frame = pd.DataFrame(widened(X, 1.0)).add_prefix("c")
    result, said = caught(fspd_xp.fspd, frame, "hard", eps=0.5)
    alone = fspd_xp.fspd(frame.iloc[:, FITTED], "hard", eps=0.5)
    assert "'c0', 'c6', 'c14'" in said[0]
    assert result.change.distance == pytest.approx(alone.change.distance)
    assert result.change.largest[0][:2] == alone.change.largest[0][:2]
    assert result.density == np.count_nonzero(result.matrix) / 15**2
    unlabelled = fspd_xp.fspd(frame.to_numpy(), "hard", eps=0.5).change.largest[0]
    assert f"c{unlabelled.row}" == alone.change.largest[0].row
    assert plot.summary(pickle.loads(pickle.dumps(result))).axes


def test_one_column_may_be_all_that_varies():
    result = fspd_xp.fspd(np.c_[X[:, 0], np.ones(40)])
    assert_close(result.matrix, np.diag([1, 0.01]) * X[:, 0].var(ddof=1))


def test_the_estimator_warns_once_and_knows_the_level():
    x = widened(X, [4.0, np.nan, 0.0])
    fitted, said = caught(FSPDCovariance("taper", missing="pairwise").fit, x)
    assert sum("is constant" in text for text in said) == 1
    assert_close(fitted.location_, widened(X.mean(axis=0, keepdims=True), [4, 0, 0])[0])
    assert np.isfinite(fitted.score(x))


def test_about_a_mean_of_zero_a_constant_has_a_second_moment():
    x = widened(X, [2.0, np.nan, 0.0])
    estimator = FSPDCovariance("sample", assume_centered=True, missing="drop", eps=1e-6)
    variances = np.diag(estimator.fit(x).covariance_)
    assert variances[0] == pytest.approx(4)
    assert variances[14] == 1e-6


@pytest.mark.parametrize("name", ["band", "taper"])
@pytest.mark.parametrize("sparse", [False, True])
def test_widths_count_the_users_columns(on_sparse, name, sparse):
    x, folds = widened(X, [0, 3.5, 7]), np.arange(len(X)) % 3
    result, _ = caught(fspd_xp.regularize, on_sparse(x), name, cv=folds, sparse=sparse)
    expected = reference.first_stage(x, name, reference.splits_of(folds))
    for found, wanted in zip((*result.cv, result.matrix), expected, strict=True):
        assert_close(found, wanted, 1e-9)


@pytest.mark.parametrize("method", [Band(1), fspd_xp.POET(0, Band(1))], ids=str)
@pytest.mark.parametrize("streamed", [False, True])
def test_a_band_does_not_reach_across_constant_columns(monkeypatch, method, streamed):
    monkeypatch.setattr(_limits, "STREAM_FROM", 0 if streamed else np.inf)
    x = fspd_xp.simulate.sample("m1", n=1100, p=8)
    x[:, 2:5] = 1
    x[::7, 6] = np.nan
    result, _ = caught(fspd_xp.regularize, x, method, missing="pairwise")
    assert_close(result, reference.band(reference.covariance(x), 1, False))


@pytest.mark.parametrize("rate", [1e-2, 1e-4, 2e-5])
@pytest.mark.parametrize("unit", [1, 100])
def test_a_column_that_differs_only_by_rounding_is_constant(rate, unit):
    price = 100 * (1 + rate) ** np.arange(len(X) + 1)
    x = np.c_[unit * (price[1:] / price[:-1] - 1), X]
    assert np.ptp(x[:, 0]) > 0
    assert any("constant in column 0" in text for text in caught(fspd_xp.fspd, x)[1])


@pytest.mark.parametrize("x", [X * 1e-30, X + 1e12, 1 + X * 1e-9], ids=["tiny", "far", "fine"])
def test_small_but_real_variation_is_not(x):
    assert not any("constant" in text for text in caught(fspd_xp.fspd, x)[1])
