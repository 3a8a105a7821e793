"""Lanczos runs that need no synchronisation until their coefficients are read."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fspd_xp._backend import Array, Backend

_STEPS_BETWEEN_READS = 24
_MOST_STEPS = 480


def coefficients(
    backend: Backend, apply: Callable[[Array], Array], start: Array
) -> Iterator[Array]:
    """Yield each step's diagonal and off-diagonal entry, stacked, for each column of `start`.

    Nothing is reorthogonalised. That repeats converged Ritz values, which harms neither the
    ends of the spectrum nor a quadrature rule.
    """
    xp, tiny = backend.xp, np.finfo(float).tiny

    def normalised(vectors: Array) -> tuple[Array, Array]:
        length = xp.sqrt(xp.sum(vectors * vectors, axis=0))
        return vectors / xp.maximum(length, float(tiny)), length

    (current, beta), previous = normalised(start), xp.zeros_like(start)
    while True:
        image = apply(current) - beta * previous
        alpha = xp.sum(image * current, axis=0)
        previous, (current, beta) = current, normalised(image - alpha * current)
        yield xp.stack([alpha, beta])


def rough_smallest(
    backend: Backend, apply: Callable[[Array], Array], size: int, tol: float
) -> float:
    """The smallest Ritz value, once its residual is at most `tol`."""
    from scipy.linalg import eigh_tridiagonal

    start = backend.asarray(np.random.default_rng(0).standard_normal(size))
    steps, table = coefficients(backend, apply, start), np.zeros((0, 2))
    while True:
        batch = [next(steps) for _ in range(_STEPS_BETWEEN_READS)]
        table = np.concatenate([table, backend.to_host(backend.xp.stack(batch))])
        values, vectors = eigh_tridiagonal(
            table[:, 0], table[:-1, 1], select="i", select_range=(0, 0)
        )
        if abs(table[-1, 1] * vectors[-1, 0]) <= tol or len(table) >= _MOST_STEPS:
            return float(values[0])
