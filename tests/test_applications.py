"""The classifier and the portfolios, against a general convex solver."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import LedoitWolf

import fspd_xp
from fspd_xp import simulate
from fspd_xp.applications import backtest, min_variance_portfolio
from fspd_xp.applications._classifier import MinimaxClassifier
from tests.support import assert_close, host

RETURNS = pd.DataFrame(
    simulate.sample("m1", 130, 6) * np.linspace(0.01, 0.03, 6),
    pd.bdate_range("2020-01-01", periods=130),
    list("abcdef"),
)


def sample(x):
    return np.cov(x.T)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("short_sales", [True, False])
def test_portfolio_weights(on, seed, short_sales):
    sigma = sample(simulate.sample("m1", 40, 25, seed=seed) * np.linspace(1, 3, 25))
    w = cp.Variable(25)
    constraints = [cp.sum(w) == 1] + [w >= 0] * (not short_sales)
    cp.Problem(cp.Minimize(cp.quad_form(w, sigma)), constraints).solve(
        cp.OSQP, eps_abs=1e-11, eps_rel=1e-11
    )
    weights = min_variance_portfolio(on(1e-4 * sigma), short_sales=short_sales)
    assert on.holds(weights) and (short_sales or host(weights).min() == 0)
    assert_close(weights, w.value, 1e-7)


@pytest.mark.parametrize("short_sales", [True, False])
def test_portfolio_of_a_labelled_factor_result(short_sales):
    result = fspd_xp.fspd(RETURNS, fspd_xp.POET(1), sparse=True)
    weights = min_variance_portfolio(result, short_sales=short_sales)
    assert list(weights.index) == list("abcdef")
    assert_close(
        weights.to_numpy(), min_variance_portfolio(np.asarray(result), short_sales=short_sales)
    )


@pytest.mark.parametrize("short_sales", [True, False])
def test_an_indefinite_matrix_has_no_portfolio(short_sales):
    with pytest.raises(ValueError, match="repair"):
        min_variance_portfolio([[1.0, 2], [2, 1]], short_sales=short_sales)


def test_backtest_by_hand():
    run = backtest(RETURNS, sample, window=40, hold=25, start="2020-03-07", risk_free=0.05)
    earned = []
    for at in range(48, 130, 25):
        weights = np.linalg.solve(RETURNS.iloc[at - 40 : at].cov(), np.ones(6))
        earned.append(RETURNS.iloc[at : at + 25] @ (weights / weights.sum()))
    earned = pd.concat(earned)
    pd.testing.assert_series_equal(run.returns, earned, check_freq=False)
    assert list(run.weights.index) == list(RETURNS.index[48::25])
    assert run.annual_risk == pytest.approx(earned.std() * 252**0.5)
    assert run.sharpe_ratio == pytest.approx((252 * earned.mean() - 0.05) / run.annual_risk)


@pytest.mark.parametrize("estimator", ["adaptive", LedoitWolf(), fspd_xp.baselines.condreg])
def test_the_future_cannot_change_the_weights(estimator):
    x = RETURNS.to_numpy()
    other = np.vstack([x[:70], x[70:, ::-1] * 3])
    ours, theirs = (backtest(r, estimator, window=40, hold=30).weights for r in (x, other))
    assert np.array_equal(ours[:2], theirs[:2]) and not np.allclose(ours[2], theirs[2])


def test_backtest_stays_on_the_device(on):
    runs = [backtest(x, window=40, hold=45) for x in (on(RETURNS.to_numpy()), RETURNS)]
    assert runs[0].annual_risk == pytest.approx(runs[1].annual_risk)


def test_backtest_refuses_what_it_cannot_do():
    gap = RETURNS.mask(RETURNS.iloc[50, 2] == RETURNS)
    for returns, options, message in (
        (RETURNS, {"window": 200}, "needs rows"),
        (RETURNS, {"window": 40, "periods": 9}, "needs rows"),
        (RETURNS[::-1], {"window": 40}, "oldest first"),
        (
            RETURNS.set_axis(RETURNS.index.strftime("%Y-%m-%d"))[::-1],
            {"window": 40},
            "oldest first",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            backtest(returns, **options)
    with pytest.warns(fspd_xp.FSPDWarning, match="missing values while column 'c' is held"):
        backtest(gap, sample, window=40)
    with pytest.warns(fspd_xp.FSPDWarning, match="prices"):
        backtest((1 + RETURNS).cumprod(), sample, window=40)


@pytest.mark.parametrize("seed", range(3))
def test_the_minimax_classifier_solves_its_cone_programme(on, seed):
    groups = (
        simulate.sample("m1", 30, 8, seed=seed),
        2 * simulate.sample("m2", 30, 8, seed=seed) + 1,
    )
    roots, means = (
        [np.linalg.cholesky(sample(g)).T for g in groups],
        [g.mean(axis=0) for g in groups],
    )
    a = cp.Variable(8)
    problem = cp.Problem(
        cp.Minimize(sum(cp.norm(r @ a) for r in roots)), [a @ (means[1] - means[0]) == 1]
    )
    kappa = 1 / problem.solve(cp.SCS, eps=1e-11)
    model = MinimaxClassifier(lambda x: on(sample(x))).fit(
        np.vstack(groups), ["ill"] * 30 + ["well"] * 30
    )
    assert_close(model.coef_[0], a.value, 1e-6)
    offset = a.value @ means[1] - kappa * np.linalg.norm(roots[1] @ a.value)
    assert -model.intercept_[0] == pytest.approx(offset, abs=1e-6)
    assert model.guaranteed_accuracy_ == pytest.approx(kappa**2 / (1 + kappa**2))
    assert list(model.predict(np.array(means))) == ["ill", "well"]


def test_a_stock_is_bought_only_once_it_has_a_history():
    late = RETURNS.copy()
    late.iloc[:45, -1] = np.nan
    weights = np.asarray(backtest(late, sample, window=30, hold=25).weights)
    without = np.asarray(backtest(late.iloc[:, :-1], sample, window=30, hold=25).weights)
    assert_close(weights[0], np.r_[without[0], 0])
    assert_close(weights[2], np.asarray(backtest(RETURNS, sample, window=30, hold=25).weights)[2])
