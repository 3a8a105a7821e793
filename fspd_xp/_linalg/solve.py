"""Linear systems and log-determinants of an estimate, without densifying a large one."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

from fspd_xp import _limits
from fspd_xp._backend import Array, eye, wide
from fspd_xp._errors import ConvergenceError
from fspd_xp._matrix import DenseMatrix, Factor, Structured, Symmetric

_TOLERANCE = 1e-12
_MAX_ITERATIONS = 50_000
_CHECK_EVERY = 10
#: Roughly what conjugate gradients cost, in operations for each non-zero and right-hand side.
_ITERATIVE_COST = 2e4
NOT_DEFINITE = "The matrix is not positive definite. Pass it through fspd_xp.repair first."


def _factor(matrix: Symmetric) -> Factor:
    factor = matrix.factor()
    if factor is None:
        raise ValueError(NOT_DEFINITE)
    return factor


def _conjugate_gradients(matrix: Symmetric, rhs: Array) -> Array:
    """Solve for all columns of `rhs` at once, preconditioned by the diagonal."""
    xp, diagonal = matrix.backend.xp, matrix.diagonal[:, None]
    if not xp.all(diagonal > 0):
        raise ValueError(NOT_DEFINITE)
    solution, residual = xp.zeros_like(rhs), rhs
    direction = residual / diagonal
    energy = xp.sum(residual * direction, axis=0)
    goal, least_curvature = _TOLERANCE**2 * energy, xp.zeros_like(energy)
    for iteration in range(_MAX_ITERATIONS):
        active = energy > goal
        if iteration % _CHECK_EVERY == 0:
            if xp.any(least_curvature < 0):
                raise ValueError(NOT_DEFINITE)
            if xp.all(energy <= goal):
                return solution
        image = matrix @ direction
        curvature = xp.where(active, xp.sum(direction * image, axis=0), math.inf)
        least_curvature = xp.minimum(least_curvature, curvature)
        solution = solution + (energy / curvature) * direction
        residual = residual - (energy / curvature) * image
        previous, energy = energy, xp.sum(residual * residual / diagonal, axis=0)
        direction = (
            residual / diagonal + (energy / xp.where(active, previous, math.inf)) * direction
        )
    raise ConvergenceError(
        f"Conjugate gradients did not converge in {_MAX_ITERATIONS:,} steps. A larger eps makes "
        "the matrix better conditioned."
    )


def _woodbury(estimate: Structured, solve_part: Callable[[Array], Array]) -> tuple[Array, Factor]:
    """R⁻¹L, and the factored capacitance matrix I + LᵀR⁻¹L."""
    assert estimate.loadings is not None
    backend = estimate.part.backend
    loadings = wide(estimate.loadings)
    solved = solve_part(loadings)
    return solved, _factor(
        DenseMatrix(backend, eye(backend, loadings.shape[1]) + loadings.T @ solved)
    )


def _has_factors(estimate: Structured) -> bool:
    return estimate.loadings is not None and estimate.loadings.shape[1] > 0


def solve(estimate: Structured, rhs: Array) -> Array:
    """Σ⁻¹ rhs for a float64 (p, k) array: by a factorisation unless that would fill in badly."""
    part = estimate.part.astype(estimate.part.backend.xp.float64)
    budget = max(_limits.ALWAYS_FACTOR_OPERATIONS, _ITERATIVE_COST * part.nonzeros * rhs.shape[1])
    solve_part: Callable[[Array], Array]
    if isinstance(part, DenseMatrix) or part.factor_cost() <= budget:
        solve_part = _factor(part).solve
    else:
        solve_part = functools.partial(_conjugate_gradients, part)
    solution = solve_part(rhs)
    if not _has_factors(estimate):
        return solution
    solved, capacitance = _woodbury(estimate, solve_part)
    return solution - solved @ capacitance.solve(solved.T @ rhs)


def logdet(estimate: Structured) -> float:
    """The logarithm of det Σ."""
    factor = _factor(estimate.part.astype(estimate.part.backend.xp.float64))
    return factor.logdet + (
        _woodbury(estimate, factor.solve)[1].logdet if _has_factors(estimate) else 0.0
    )
