"""LOBPCG (Knyazev 2001) for the lowest eigenvalue of a symmetric operator.

Each step takes the best vector in the span of the current one, its residual and the previous
direction. The next few Ritz vectors ride along in the basis. They cost no products, and they
stop close neighbours of the lowest eigenvalue from stalling the iteration.

All vectors stay on the device. One small Gram matrix goes to the host in each step, for the
Rayleigh–Ritz problem, and that is the step's only synchronisation.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend

_RITZ_VECTORS = 2


class Ritz(NamedTuple):
    """A Rayleigh quotient, and the norm of its unit vector's residual."""

    value: float
    residual: float
    iterations: int


def lowest(
    backend: Backend, apply: Callable[[Array], Array], start: Array, tol: float, max_iter: int
) -> Ritz:
    """Iterate until the residual is at most `tol`, or for `max_iter` steps.

    `apply` multiplies a float64 vector by the operator, whose norm should be about 1. The
    residual that is returned comes from a fresh product, not from the recurrence.
    """
    xp, x, iterations = backend.xp, start, 0
    while True:
        x = x / xp.sqrt(x @ x)
        ax = apply(x)
        quotient = x @ ax
        r = ax - quotient * x
        value, squared = backend.to_host(xp.stack([quotient, r @ r]))
        if not math.sqrt(squared) > tol or iterations >= max_iter:
            return Ritz(float(value), math.sqrt(squared), iterations)
        x, steps = _descend(
            backend, apply, xp.stack([x, r, ax, apply(r)]), tol, max_iter - iterations
        )
        iterations += steps


def _descend(
    backend: Backend, apply: Callable[[Array], Array], rows: Array, tol: float, max_iter: int
) -> tuple[Array, int]:
    """Step on from `rows`: a basis that runs from x to its residual, followed by its image."""
    for step in range(1, max_iter + 1):
        size = rows.shape[0] // 2
        gram = backend.to_host(rows[:size, :] @ rows.mT)
        if step > 1 and gram[size - 1, size - 1] <= (0.9 * tol) ** 2:
            break
        update = _rayleigh_ritz(gram[:, :size], gram[:, size:])
        if update is None:
            break
        rows = backend.asarray(update) @ rows
        last = rows.shape[0] - 1
        rows = backend.assign(rows, (last, ...), apply(rows[last // 2, :]))
    return rows[0, :], step


def _rayleigh_ritz(overlap: np.ndarray, projected: np.ndarray) -> np.ndarray | None:
    """The matrix that maps a basis and its image to the next ones; None if the basis is spent."""
    size = len(overlap)
    try:
        lower = np.linalg.cholesky(overlap)
    except np.linalg.LinAlgError:
        return None
    if lower[-1, -1] ** 2 < 1e-2 * overlap[-1, -1]:  # the residual is mostly rounding error
        return None
    to_basis = np.linalg.inv(lower)
    values, vectors = np.linalg.eigh(to_basis @ projected @ to_basis.T)
    if size > _RITZ_VECTORS + 1:
        # The direction is the part of the old x that the kept vectors miss. Taken this way it
        # is orthogonal to them, which keeps the basis well conditioned (Duersch et al. 2018).
        direction = vectors[:, _RITZ_VECTORS:] @ vectors[0, _RITZ_VECTORS:]
        if (length := math.sqrt(direction @ direction)) > 0:
            vectors[:, _RITZ_VECTORS] = direction / length
        vectors = vectors[:, : _RITZ_VECTORS + 1]
    kept = vectors.T @ to_basis
    count = len(kept)
    update = np.zeros((2 * count + 2, 2 * size))
    update[:count, :size] = update[count + 1 : -1, size:] = kept
    update[count, :size], update[count, size:] = -values[0] * kept[0], kept[0]  # Ax − θx
    return update
