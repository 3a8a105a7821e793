"""Linear systems and log-determinants of an estimate, without densifying a large one."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, eye
from fspd_xp._errors import ConvergenceError
from fspd_xp._linalg.descent import conjugate_gradients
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
    xp = matrix.backend.xp
    diagonal = matrix.diagonal[:, None]
    if not xp.all(diagonal > 0):
        raise _NotDefiniteError(NOT_DEFINITE)
    steps = conjugate_gradients(xp, matrix.__matmul__, lambda r: r / diagonal, rhs, axis=0)
    enough = _TOLERANCE**2 * next(steps).energy
    # Only some steps are looked at, since each look synchronises with a device.
    for step in itertools.islice(steps, 0, _MAX_ITERATIONS, _CHECK_EVERY):
        if xp.all(step.energy <= enough):
            return step.solution
        if xp.any(step.curvature < 0):
            raise _NotDefiniteError(NOT_DEFINITE)
    raise ConvergenceError(
        f"Conjugate gradients did not converge in {_MAX_ITERATIONS:,} steps. A larger eps makes "
        "the matrix better conditioned."
    )


def _with_loadings(estimate: Structured, part: Factor) -> Factor | None:
    """From a factor of R, that of R + LLᵀ, by Woodbury's identity.

    None if it is inaccurate: an unrepaired residual part may be singular where the sum is not.
    """
    assert estimate.loadings is not None
    backend = estimate.part.backend
    xp = backend.xp
    loadings = estimate.loadings
    solved = part.solve(loadings)
    capacitance = _factor(
        DenseMatrix(backend, eye(backend, loadings.shape[1]) + loadings.T @ solved)
    )

    def solve_sum(rhs: Array) -> Array:
        return part.solve(rhs) - solved @ capacitance.solve(solved.T @ rhs)

    spread = xp.sqrt(estimate.diagonal)[:, None]
    probe = backend.asarray(np.random.default_rng(0).standard_normal(spread.shape))
    error = (estimate @ solve_sum(probe * spread)) / spread - probe
    if not float(xp.max(xp.abs(error))) < 1e-6:
        return None
    return Factor(solve_sum, lambda: part.logdet() + capacitance.logdet())


def _factored(estimate: Structured, iterate: bool) -> Factor:
    """A solver for a float64 estimate. It has no log-determinant if it is to `iterate`."""
    part = estimate.part

    def of_part() -> Factor:
        if iterate:
            return Factor(functools.partial(_conjugate_gradients, part), lambda: math.nan)
        return _factor(part)

    if estimate.loadings is None or estimate.loadings.shape[1] == 0:
        return of_part()
    with contextlib.suppress(_NotDefiniteError, ConvergenceError):
        if (whole := _with_loadings(estimate, of_part())) is not None:
            return whole
    return _factor(DenseMatrix(part.backend, estimate.export(sparse=False)))


def solve(estimate: Structured, rhs: Array) -> Array:
    """Σ⁻¹ rhs for a float64 (p, k) array: by a factorisation unless that would fill in badly."""
    estimate = estimate.as_float64()
    part = estimate.part
    budget = max(_limits.ALWAYS_FACTOR_OPERATIONS, _ITERATIVE_COST * part.nonzeros * rhs.shape[1])
    iterate = not isinstance(part, DenseMatrix) and part.factor_cost() > budget
    return _factored(estimate, iterate).solve(rhs)


def logdet(estimate: Structured) -> float:
    """The logarithm of det Σ."""
    return _factored(estimate.as_float64(), iterate=False).logdet()
