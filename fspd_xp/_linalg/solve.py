"""Linear systems and log-determinants of an estimate, without densifying a large one."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable

import numpy as np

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


class _NotDefiniteError(ValueError):
    """A matrix has no Cholesky factor."""


def _factor(matrix: Symmetric) -> Factor:
    factor = matrix.factor()
    if factor is None:
        raise _NotDefiniteError(NOT_DEFINITE)
    return factor


def _conjugate_gradients(matrix: Symmetric, rhs: Array) -> Array:
    """Solve for all columns of `rhs` at once, preconditioned by the diagonal."""
    xp, diagonal = matrix.backend.xp, matrix.diagonal[:, None]
    if not xp.all(diagonal > 0):
        raise _NotDefiniteError(NOT_DEFINITE)
    solution, residual = xp.zeros_like(rhs), rhs
    direction = residual / diagonal
    energy = xp.sum(residual * direction, axis=0)
    goal, least_curvature = _TOLERANCE**2 * energy, xp.zeros_like(energy)
    for iteration in range(_MAX_ITERATIONS):
        active = energy > goal
        if iteration % _CHECK_EVERY == 0:
            if xp.any(least_curvature < 0):
                raise _NotDefiniteError(NOT_DEFINITE)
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


def _solver(estimate: Structured, solve_part: Callable[[Array], Array]) -> Factor | None:
    """Woodbury's identity, with the factors' share of the log-determinant.

    None if it is inaccurate: an unrepaired residual part may be singular where the sum is not.
    """
    backend, xp = estimate.part.backend, estimate.part.backend.xp
    solved, capacitance = _woodbury(estimate, solve_part)

    def solve_sum(rhs: Array) -> Array:
        return solve_part(rhs) - solved @ capacitance.solve(solved.T @ rhs)

    spread = xp.sqrt(estimate.diagonal)[:, None]
    probe = backend.asarray(np.random.default_rng(0).standard_normal(spread.shape))
    error = (estimate @ solve_sum(probe * spread)) / spread - probe
    return Factor(solve_sum, capacitance.logdet) if float(xp.max(xp.abs(error))) < 1e-6 else None


def _factored(estimate: Structured, iterate: bool) -> Factor:
    """A solver for the sum. Its log-determinant means nothing if it is to `iterate`."""
    part = estimate.part
    survivable = (_NotDefiniteError, ConvergenceError) if _has_factors(estimate) else ()
    with contextlib.suppress(*survivable):
        own = (
            Factor(functools.partial(_conjugate_gradients, part), 0.0) if iterate else _factor(part)
        )
        if not _has_factors(estimate):
            return own
        if (whole := _solver(estimate, own.solve)) is not None:
            return Factor(whole.solve, own.logdet + whole.logdet)
    return _factor(DenseMatrix(part.backend, estimate.export(sparse=False)))


def solve(estimate: Structured, rhs: Array) -> Array:
    """Σ⁻¹ rhs for a float64 (p, k) array: by a factorisation unless that would fill in badly."""
    estimate = estimate.wide()
    part = estimate.part
    budget = max(_limits.ALWAYS_FACTOR_OPERATIONS, _ITERATIVE_COST * part.nonzeros * rhs.shape[1])
    iterate = not isinstance(part, DenseMatrix) and part.factor_cost() > budget
    return _factored(estimate, iterate).solve(rhs)


def logdet(estimate: Structured) -> float:
    """The logarithm of det Σ."""
    return _factored(estimate.wide(), iterate=False).logdet
