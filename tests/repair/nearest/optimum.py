"""The same problems, stated for CVXPY."""

import cvxpy as cp
import numpy as np


def nearest(a, eps, keep_diagonal=False, fixed=False, weights=1.0):
    """The matrix and its distance. NaN entries cost nothing."""
    p, x = len(a), cp.Variable(a.shape, symmetric=True)
    weights = np.outer(weights, weights) if np.ndim(weights) == 1 else weights
    held = (a == 0) | fixed | (np.eye(p, dtype=bool) & keep_diagonal)
    floor = eps * np.diag(np.diag(a) if keep_diagonal else np.ones(p))
    change = x - np.nan_to_num(a)
    cost = cp.norm(cp.multiply(np.sqrt(weights) * ~np.isnan(a), change), "fro")
    problem = cp.Problem(cp.Minimize(cost), [x >> floor, cp.multiply(held, change) == 0])
    problem.solve(cp.SCS, eps=1e-10)
    return x.value, problem.value


def completion(a, eps):
    x = cp.Variable(a.shape, symmetric=True)
    known = cp.multiply(~np.isnan(a), x - np.nan_to_num(a)) == 0
    cp.Problem(cp.Maximize(cp.log_det(x - eps * np.eye(len(a)))), [known]).solve(cp.SCS, eps=1e-10)
    return x.value


def assert_near(result, least, gap):
    """The bound is true, and the answer is within the gap."""
    change = result.change
    assert result.converged and change.least_distance <= least * (1 + 1e-6) + 1e-9
    assert least * (1 - 1e-5) <= change.distance <= least * (1 + gap)
