"""A few pairs with little overlap must not decide for all the others."""

import numpy as np
import pytest

import fspd_xp
from fspd_xp import _limits
from fspd_xp.applications import backtest, min_variance_portfolio
from fspd_xp.sklearn import FSPDCovariance
from tests import reference
from tests.support import assert_close, caught, noise

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


def with_newcomers(seed, count=1, days=15):
    """Returns, in which the last columns list late, are wild, and start on a day of crisis."""
    x, rng = reference.returns(600, 25 + count, seed), np.random.default_rng(seed)
    x[-days] -= 0.04
    x[-days:, 25:] = 4 * x[-days:, 25:] + 0.02 * rng.normal(size=(days, count))
    x[:-days, 25:] = np.nan
    return x


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("method", ["soft", "adaptive", "sample", "poet"])
def test_the_old_columns_keep_their_risk(seed, count, method):
    x = with_newcomers(seed, count)
    alone = fspd_xp.fspd(x[:, :25], method).matrix
    together = fspd_xp.fspd(x, method, missing="pairwise").matrix[:25, :25]
    assert together.sum() == pytest.approx(alone.sum(), rel=0.1)
    assert np.diag(together) == pytest.approx(np.diag(alone), rel=0.1)


def test_every_backend_gives_way_alike(on):
    x = with_newcomers(0)
    result = fspd_xp.fspd(on(x), missing="pairwise", sparse=on.has_sparse)
    assert_close(np.asarray(result), fspd_xp.fspd(x, missing="pairwise").matrix)
    assert 25 in result.change.largest[0][:2]


def test_the_first_stage_is_still_that_of_pandas():
    x = with_newcomers(1, 2)
    assert_close(
        fspd_xp.regularize(x, "sample", missing="pairwise").matrix, reference.covariance(x)
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("days", [8, 20])
def test_auto_keeps_the_variances(seed, days):
    x = with_newcomers(seed, 1, days)
    result = fspd_xp.fspd(x, "auto", missing="pairwise")
    assert np.diag(result)[:25] == pytest.approx(np.var(x[:, :25], axis=0, ddof=1), rel=0.15)


def market(n, p, seed=0):
    """Daily returns with three factors, and their covariance."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal([1, 0, 0], 0.3, (p, 3)) / 100
    truth = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.02, p) ** 2)
    return rng.normal(size=(n, p)) @ np.linalg.cholesky(truth).T, truth


def risk(result, truth):
    weights = min_variance_portfolio(result)
    return np.sqrt(weights @ truth @ weights)


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize(
    ("method", "missing"),
    [("auto", "fill"), ("auto", "pairwise"), ("poet", "fill"), ("eigen", "fill")],
)
@pytest.mark.parametrize("days", [5, 20])
def test_new_listings_cost_a_portfolio_little(method, missing, days):
    x, truth = market(250, 80, seed=days)
    x[:-days, :12] = np.nan
    without = risk(fspd_xp.fspd(x[:, 12:], method), truth[12:, 12:])
    result = fspd_xp.fspd(x, method, missing=missing)
    assert risk(result, truth) < 1.1 * without
    assert_close(fspd_xp.fspd(x, **result.settings), result, 1e-7)


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize("standardize", [False, True])
def test_short_histories_are_the_same_on_every_backend_and_in_chunks(on, monkeypatch, standardize):
    x, _ = market(1100, 12)
    x[:-15, :2] = np.nan
    x[::7, 5] = np.nan
    options = {"missing": "fill", "weights": np.linspace(1, 2, 1100), "standardize": standardize}
    wanted = fspd_xp.regularize(x, "sample", **options)
    assert_close(fspd_xp.regularize(on(x), "sample", **options), wanted)
    monkeypatch.setattr(_limits, "STREAM_FROM", 0)
    assert_close(fspd_xp.regularize(on(x), "sample", **options), wanted)


def test_a_short_variance_is_corrected_for_calm_days_but_keeps_its_own_units():
    x, truth = market(250, 60)
    x[-12:] /= 3
    x[:, 0] *= 1e6
    x[:-12, :6] = np.nan
    ratios = np.diag(fspd_xp.regularize(x, "sample", missing="fill"))[:6] / np.diag(truth)[:6]
    ratios[0] /= 1e12
    assert np.all((ratios > 0.35) & (ratios < 2.5))


def test_a_short_column_that_copies_a_long_one_is_seen_to():
    x, _ = market(400, 10)
    x[:, 0] = x[:, 1] + 0.001 * noise(400, 1)[:, 0]
    x[:-60, 0] = np.nan
    matrix = np.asarray(fspd_xp.regularize(x, "sample", missing="fill"))
    assert matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1]) > 0.98


@pytest.mark.parametrize("short_sales", [False, True])
def test_a_column_without_data_gets_no_weight(on, short_sales):
    x, _ = market(100, 12)
    x[:, :3] = np.nan
    result, said = caught(fspd_xp.fspd, on(x), "poet", missing="fill")
    assert any("optimiser" in text for text in said)
    rest = min_variance_portfolio(fspd_xp.fspd(x[:, 3:], "poet"), short_sales=short_sales)
    assert_close(min_variance_portfolio(result, short_sales=short_sales), np.r_[0, 0, 0, rest])


@pytest.mark.parametrize("estimator", ["poet", FSPDCovariance("poet", missing="fill")], ids=str)
def test_a_backtest_holds_a_late_listing_once_it_has_its_history(estimator):
    x, _ = market(200, 8)
    x[:90, 0] = np.nan
    weights = backtest(x, estimator, window=100, hold=20, min_history=40).weights
    assert (weights[:, 0] != 0).tolist() == [False, False, True, True, True]
    assert not backtest(x, estimator, window=100, hold=20).weights[:, 0].any()
    with pytest.raises(ValueError, match="exceeds window"):
        backtest(x, estimator, window=100, min_history=101)
