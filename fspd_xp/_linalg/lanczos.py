"""Lanczos runs that need no synchronisation until their coefficients are read.

Nothing is reorthogonalised. That repeats converged Ritz values, which harms neither the ends of
the spectrum nor a quadrature rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fspd_xp._backend import Array, Backend, wide

Operator: TypeAlias = Callable[[Array], Array]

#: The chance, over the random start, that `Ends.lower_bound` is wrong.
_RISK = 1e-6


class Ends(NamedTuple):
    """The extreme Ritz values of a run from a random vector."""

    smallest: float
    largest: float
    residual: float  # of the smallest
    steps: int
    size: int
    top_residual: float = math.inf

    @property
    def lower_bound(self) -> float:
        """Below the whole spectrum, however it clusters (Kuczyński and Woźniakowski 1992)."""
        share = (math.log(1.648 * math.sqrt(self.size) / _RISK) / (2 * self.steps - 1)) ** 2
        if share > 0.25:
            return -math.inf
        return self.smallest - share / (1 - 2 * share) * (self.largest - self.smallest)


def _coefficients(backend: Backend, apply: Operator, start: Array) -> Iterator[Array]:
    """Yield each step's diagonal and off-diagonal entry, stacked, for each column of `start`."""
    xp = backend.xp

    def dots(left: Array, right: Array) -> Array:
        return left @ right if left.ndim == 1 else xp.sum(left * right, axis=0)

    def normalised(vectors: Array) -> tuple[Array, Array]:
        length = xp.sqrt(dots(vectors, vectors))
        return vectors * (
            1 / xp.maximum(length, float(xp.finfo(start.dtype).smallest_normal))
        ), length

    (current, beta), previous = normalised(start), xp.zeros_like(start)
    while True:
        image = apply(current)
        previous *= beta
        image -= previous
        alpha = dots(image, current)
        image -= alpha * current
        previous, (current, beta) = current, normalised(image)
        yield xp.stack([alpha, beta])


def _read(backend: Backend, steps: Iterator[Array], count: int) -> np.ndarray:
    return backend.to_host(wide(backend.xp.stack([next(steps) for _ in range(count)])))


def _until_breakdown(table: np.ndarray, precision: float) -> np.ndarray:
    """One run's (steps, 2) coefficients, up to where it has spanned an invariant subspace.

    The identity takes one step to get there. Later steps would hold only rounding, or zeros.
    """
    scale = np.maximum.accumulate(np.abs(table).max(axis=1))
    ended = np.flatnonzero(table[:, 1] <= 16 * precision * scale)
    return table[: ended[0] + 1] if ended.size else table


def converging_ends(
    backend: Backend, apply: Operator, size: int, dtype: Any = None, seed: int = 0
) -> Iterator[Ends]:
    """Ever better estimates, a fifth more steps apart. `apply` must return a new array."""
    from scipy.linalg import eigh_tridiagonal

    start = backend.asarray(np.random.default_rng(seed).standard_normal(size), dtype)
    steps, table = _coefficients(backend, apply, start), np.zeros((0, 2))
    while True:
        table = np.concatenate([table, _read(backend, steps, max(24, len(table) // 5))])
        alpha, beta = _until_breakdown(table, float(backend.xp.finfo(start.dtype).eps)).T
        (low, vector), (high, top) = (
            eigh_tridiagonal(alpha, beta[:-1], select="i", select_range=(at, at))
            for at in (0, alpha.size - 1)
        )
        residual, other = (abs(float(beta[-1] * v[-1, 0])) for v in (vector, top))
        yield Ends(float(low[0]), float(high[0]), residual, len(table), size, other)


def quadrature(
    backend: Backend, apply: Operator, start: Array, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, (columns, steps), such that vᵀf(A)v ≈ ‖v‖² Σ weights · f(nodes)."""
    return next(finer_quadratures(backend, apply, start, steps))


def finer_quadratures(
    backend: Backend, apply: Operator, start: Array, steps: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The rule of `quadrature`, and then those of half as many steps again each time."""
    from scipy.linalg import eigh_tridiagonal

    run, parts = _coefficients(backend, apply, start), []
    precision = float(backend.xp.finfo(start.dtype).eps)
    while True:
        parts.append(_read(backend, run, steps).reshape(steps, 2, -1))
        table = np.concatenate(parts)
        nodes, weights = np.zeros((2, table.shape[2], len(table)))
        for column in range(table.shape[2]):
            alpha, beta = _until_breakdown(table[:, :, column], precision).T
            values, vectors = eigh_tridiagonal(alpha, beta[:-1], lapack_driver="stev")
            # A run that ended early repeats its last node, without weight.
            nodes[column] = np.pad(values, (0, len(table) - values.size), mode="edge")
            weights[column, : values.size] = vectors[0] ** 2
        yield nodes, weights
        steps = len(table) // 2


def rough_lowest(backend: Backend, apply: Operator, size: int) -> float:
    """The smallest eigenvalue to two or three digits, from above, and with few waits."""
    last = math.inf
    for ends in converging_ends(backend, apply, size):
        gain, last = last - ends.smallest, ends.smallest
        if min(gain, ends.residual) <= 1e-3 * abs(last) or ends.steps > 300:
            break
    return last
