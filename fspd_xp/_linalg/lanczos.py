"""Lanczos runs, which need no wait for a device until their coefficients are read.

From a unit vector v₁, the recurrence  βₖvₖ₊₁ = Avₖ − αₖvₖ − βₖ₋₁vₖ₋₁  builds a tridiagonal matrix
with α on its diagonal and β beside it. Its eigenvalues, the Ritz values, approach the ends of A's
spectrum from within, and are the nodes of a Gauss quadrature rule (Golub and Meurant 2010).

Nothing is reorthogonalised. That repeats converged Ritz values, which harms neither use.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64, cast
from fspd_xp._backend.kernels.base import LanczosRun, ScaledMatrix
from fspd_xp._matrix import Symmetric

Operator: TypeAlias = Callable[[Array], Array]

#: The chance, over the random start, that `RitzValues.lower_bound` is wrong.
_RISK = 1e-6
_FIRST_STEPS = 24


class RitzValues(NamedTuple):
    """The extreme Ritz values of a run from a random vector, with their residuals' norms."""

    smallest: float
    largest: float
    residual: float  # of the smallest
    steps: int
    size: int
    top_residual: float = math.inf

    @property
    def lower_bound(self) -> float:
        """Bound the whole spectrum from below, however it clusters.

        The bound is that of Kuczyński and Woźniakowski (1992).
        """
        # The error, as a share of the spectrum's width, that is exceeded with the chance _RISK.
        share = (math.log(1.648 * math.sqrt(self.size) / _RISK) / (2 * self.steps - 1)) ** 2
        if share > 0.25:
            return -math.inf
        # The Ritz values fall short of the true width by up to that share at each end.
        return self.smallest - share / (1 - 2 * share) * (self.largest - self.smallest)


def _coefficients(backend: Backend, apply: Operator, start: Array) -> Iterator[Array]:
    """Yield each step's α and β, stacked, for each column of `start`."""
    xp = backend.xp
    tiny = float(xp.finfo(start.dtype).smallest_normal)

    def dots(left: Array, right: Array) -> Array:
        return left @ right if left.ndim == 1 else xp.sum(left * right, axis=0)

    def normalised(vectors: Array) -> tuple[Array, Array]:
        length = xp.sqrt(dots(vectors, vectors))
        return vectors * (1 / xp.maximum(length, tiny)), length

    previous = xp.zeros_like(start)
    current, beta = normalised(start)
    while True:
        image = apply(current)
        previous *= beta
        image -= previous
        alpha = dots(image, current)
        image -= alpha * current
        previous = current
        current, beta = normalised(image)
        yield xp.stack([alpha, beta])


def _generic_run(backend: Backend, apply: Operator, start: Array) -> LanczosRun:
    steps = _coefficients(backend, apply, start)
    return lambda count: backend.to_host(
        as_float64(backend.xp.stack([next(steps) for _ in range(count)]))
    )


def _until_breakdown(table: np.ndarray, precision: float) -> np.ndarray:
    """One run's (steps, 2) coefficients, up to where it has spanned an invariant subspace.

    The identity takes one step to get there. Later steps would hold only rounding, or zeros.
    """
    scale = np.maximum.accumulate(np.abs(table).max(axis=1))
    ended = np.flatnonzero(table[:, 1] <= 16 * precision * scale)
    return table[: ended[0] + 1] if ended.size else table


def _ritz_value(alpha: np.ndarray, beta: np.ndarray, rank: int) -> tuple[float, float]:
    """One Ritz value, and its residual: the last β times the last entry of its eigenvector."""
    from scipy.linalg import eigh_tridiagonal

    value, vector = eigh_tridiagonal(alpha, beta[:-1], select="i", select_range=(rank, rank))
    return float(value[0]), abs(float(beta[-1] * vector[-1, 0]))


def _converging(run: LanczosRun, size: int, precision: float) -> Iterator[RitzValues]:
    table = np.zeros((0, 2))
    while True:
        table = np.concatenate([table, run(max(_FIRST_STEPS, len(table) // 5))])
        alpha, beta = _until_breakdown(table, precision).T
        smallest, residual = _ritz_value(alpha, beta, 0)
        largest, top_residual = _ritz_value(alpha, beta, alpha.size - 1)
        yield RitzValues(smallest, largest, residual, len(table), size, top_residual)


def converging(backend: Backend, apply: Operator, start: Array) -> Iterator[RitzValues]:
    """Yield ever better estimates for any symmetric operator, from a random `start`."""
    precision = float(backend.xp.finfo(start.dtype).eps)
    return _converging(_generic_run(backend, apply, start), start.shape[0], precision)


def converging_for(
    matrix: Symmetric,
    factor: float = 1.0,
    *,
    scale: Array | None = None,
    shift: Array | None = None,
    seed: int = 0,
) -> Generator[RitzValues, None, None]:
    """Yield ever better Ritz values of factor · S(A − diag(shift))S, where S = diag(scale).

    They come a fifth more steps apart. Close the generator after use.
    """
    backend = matrix.backend
    start = np.random.default_rng(seed).standard_normal(matrix.size)
    precision = float(backend.xp.finfo(matrix.dtype).eps)
    if kernel := backend.kernels.lanczos(matrix.dtype):
        diagonal = (
            as_float64(matrix.diagonal) if shift is None else as_float64(matrix.diagonal) - shift
        )
        diagonal = diagonal if scale is None else diagonal * scale * scale
        operator = ScaledMatrix(matrix.pattern, matrix.values, diagonal, scale, factor)
        yield from _converging(kernel(operator, start), matrix.size, precision)
        return

    scale = None if scale is None else cast(scale, matrix.dtype)
    shift = None if shift is None else cast(shift, matrix.dtype)
    with matrix.products() as times:

        def apply(vector: Array) -> Array:
            vector = vector if scale is None else vector * scale
            image = times(vector) if shift is None else times(vector) - shift * vector
            image = image if scale is None else image * scale
            return image if factor == 1 else image * factor

        yield from converging(backend, apply, backend.asarray(start, matrix.dtype))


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

    run = _generic_run(backend, apply, start)
    precision = float(backend.xp.finfo(start.dtype).eps)
    parts = []
    while True:
        parts.append(run(steps).reshape(steps, 2, -1))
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
