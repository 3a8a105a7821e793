"""The paper's other covariance estimators, against independent solvers."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from sklearn.covariance import LedoitWolf

from fspd_xp import FSPDWarning, baselines, simulate
from tests import reference
from tests.support import assert_close

X = simulate.sample("m1", 8, 14)
S = np.cov(X.T)


def test_eigcon_with_a_matrix_of_thresholds_matches_a_semidefinite_solver(on):
    thresholds = 0.2 * reference.adaptive_weights(X, 8)
    sigma, penalties = cp.Variable((14, 14), symmetric=True), thresholds * (1 - np.eye(14))
    objective = cp.sum_squares(sigma - S) / 2 + cp.sum(cp.multiply(penalties, cp.abs(sigma)))
    cp.Problem(cp.Minimize(objective), [sigma >> 0.1 * np.eye(14)]).solve(cp.SCS, eps=1e-10)
    result = baselines.eigcon(on(S), on(thresholds), eps=0.1, tol=1e-10)
    assert result.iterations > 1
    assert_close(result.matrix, sigma.value, 1e-6)


def test_logdet_meets_its_optimality_conditions(on):
    sigma = np.asarray(baselines.logdet(on(S), 0.2, tau=0.05, tol=1e-11))
    gradient, penalties = sigma - S - 0.05 * np.linalg.inv(sigma), 0.2 * (1 - np.eye(14))
    assert np.abs(gradient + penalties * np.sign(sigma))[sigma != 0].max() < 1e-7
    assert np.abs(gradient)[sigma == 0].max() <= 0.2 + 1e-7


@pytest.mark.parametrize("solver", [baselines.eigcon, baselines.logdet])
def test_stopping_early_is_reported_and_still_positive_definite(solver):
    with pytest.warns(FSPDWarning, match="did not"):
        result = solver(reference.indefinite(14, density=1), 0.02, max_iter=2)
    assert not result.converged and np.linalg.eigvalsh(result.matrix)[0] > 0


@pytest.mark.parametrize("shape", [(8, 14), (60, 5), (9, 1)])
def test_ledoit_wolf_equals_scikit_learn(on, shape):
    x = simulate.sample("m2", *shape) + 4
    assert_close(baselines.ledoit_wolf(on(x)).matrix, LedoitWolf().fit(x).covariance_, 1e-12)


def condreg_directly(x, kappa):
    values, vectors = np.linalg.eigh(np.cov(x.T))

    def clipped(log_tau):
        return np.clip(values, np.exp(log_tau), kappa * np.exp(log_tau))

    best = scipy.optimize.minimize_scalar(
        lambda t: np.sum(values / clipped(t) + np.log(clipped(t))),
        bounds=(-20, 5),
        options={"xatol": 1e-10},
    )
    return (vectors * clipped(best.x)) @ vectors.T


@pytest.mark.parametrize("kappa", [1, 3, 50, 1e4])
@pytest.mark.parametrize("n", [8, 40])
def test_condreg_matches_a_direct_minimisation(on, kappa, n):
    x = simulate.sample("m1", n, 14)
    assert_close(baselines.condreg(on(x), kappa).matrix, condreg_directly(x, kappa), 1e-6)


def test_condreg_tunes_by_held_out_likelihood(on):
    x, folds = simulate.sample("m1", 18, 14), np.arange(18) % 3
    result, loss = baselines.condreg(on(x), cv=folds), 0
    for train, test in reference.splits_of(folds):
        z = x[test] - x[train].mean(axis=0)
        fits = [condreg_directly(x[train], kappa) for kappa in result.cv.grid[:30]]
        loss += np.array(
            [np.linalg.slogdet(f)[1] + np.sum(z.T * np.linalg.solve(f, z.T)) / 6 for f in fits]
        )
    assert_close(np.diff(result.cv.loss[:30]), np.diff(loss), 1e-5)
    assert result.method.value == result.cv.grid[np.argmin(loss)]


def test_bad_arguments():
    for threshold, message in (
        (-1, "threshold"),
        (-np.ones((14, 14)), "negative"),
        (np.eye(3), "14 × 14"),
    ):
        with pytest.raises(ValueError, match=message):
            baselines.eigcon(S, threshold)
    with pytest.raises(ValueError, match="at least 1"):
        baselines.condreg(X, 0.5)
