"""Factor an estimate Σ = R + LLᵀ, without making a large one dense.

R is factored as CCᵀ, or stands in for that by its products. The loadings L then enter through one
small matrix, by Woodbury's identity.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array
from fspd_xp._errors import ConvergenceError, NotDefiniteError
from fspd_xp._linalg.by_products import factor_by_products
from fspd_xp._matrix import DenseMatrix, Factor, Structured, Symmetric
from fspd_xp._matrix.structured import advice_on_loadings

#: Roughly what conjugate gradients cost, in operations for each non-zero and right-hand side.
_ITERATIVE_COST = 2e4


def cholesky(matrix: Symmetric) -> Factor:
    """Factor a matrix exactly, or raise if it is not positive definite."""
    factor = matrix.factor()
    if factor is None:
        raise NotDefiniteError
    return factor


def repays_factoring(matrix: Symmetric, n_solves: int) -> bool:
    """Say whether a Cholesky factor fits, and costs less than so many solves by products."""
    budget = max(_limits.ALWAYS_FACTOR_OPERATIONS, _ITERATIVE_COST * matrix.nonzeros * n_solves)
    return isinstance(matrix, DenseMatrix) or matrix.factor_cost() <= budget


def factored(estimate: Structured, factor_part: Callable[[Symmetric], Factor]) -> Factor:
    """Factor a float64 estimate, with `cholesky` or `factor_by_products` for its part R."""
    if estimate.loadings is None or estimate.loadings.shape[1] == 0:
        return factor_part(estimate.part)
    with contextlib.suppress(NotDefiniteError, ConvergenceError):
        whole = _with_loadings(estimate, factor_part(estimate.part))
        if _is_accurate(estimate, whole):
            return whole
    # A part that has not been repaired may be singular where the sum is not.
    with advice_on_loadings(estimate):
        return cholesky(DenseMatrix(estimate.part.backend, estimate.export(sparse=False)))


def _with_loadings(estimate: Structured, part: Factor) -> Factor:
    """Extend a factor of R to R + LLᵀ.

    Turn L so that B = C⁻¹L has orthogonal columns, and let r = √(1 + their squared lengths). Then
    C(I + B diag(1 / (r + 1)) Bᵀ) is a root of the sum, and its inverse has −1 / (r² + r) in that
    diagonal.
    """
    assert estimate.loadings is not None
    backend = estimate.part.backend
    xp = backend.xp
    solved = part.solve(estimate.loadings)
    gram = estimate.loadings.T @ solved
    squares, turn = backend.eigh((gram + gram.T) / 2)
    squares = xp.maximum(squares, 0.0)[:, None]
    r = xp.sqrt(1 + squares)
    loadings = estimate.loadings @ turn
    solved = solved @ turn  # R⁻¹L
    whitened = functools.cache(lambda: part.whiten(loadings))  # B, which a solve does not need

    def solve(rhs: Array) -> Array:
        return part.solve(rhs) - solved @ (solved.T @ rhs / (1 + squares))

    def whiten(rhs: Array) -> Array:
        return part.whiten(rhs) - whitened() @ (solved.T @ rhs / (r * (r + 1)))

    def colorize(white: Array) -> Array:
        return part.colorize(white) + loadings @ (whitened().T @ white / (r + 1))

    def logdet() -> float:
        return part.logdet() + float(xp.sum(xp.log1p(squares)))

    return replace(part, solve=solve, whiten=whiten, colorize=colorize, logdet=logdet)


def _is_accurate(estimate: Structured, factor: Factor) -> bool:
    """Check a solve on one random vector."""
    backend = estimate.part.backend
    xp = backend.xp
    spread = xp.sqrt(estimate.diagonal)[:, None]
    probe = backend.asarray(np.random.default_rng(0).standard_normal(spread.shape))
    error = (estimate @ factor.solve(probe * spread)) / spread - probe
    return float(xp.max(xp.abs(error))) < 1e-6


def solve(estimate: Structured, rhs: Array) -> Array:
    """Give Σ⁻¹ rhs for a float64 (p, k) array, by a factor unless that would fill in badly."""
    estimate = estimate.as_float64()
    repays = repays_factoring(estimate.part, rhs.shape[1])
    return factored(estimate, cholesky if repays else factor_by_products).solve(rhs)


def logdet(estimate: Structured) -> float:
    """Give log det Σ exactly."""
    return factored(estimate.as_float64(), cholesky).logdet()
