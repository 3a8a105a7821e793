"""LOBPCG (Knyazev 2001) for the lowest eigenvalue of a symmetric operator A.

Each step takes the best vector in the span of the current one x, its residual Ax − θx and the
previous direction. The next few Ritz vectors ride along in the basis. They cost no products, and
they stop close neighbours of the lowest eigenvalue from stalling the iteration.

All vectors stay on the device. One small Gram matrix goes to the host in each step, for the
Rayleigh–Ritz problem, and that is the step's only wait.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend
from fspd_xp._linalg.lanczos import Operator


class Ritz(NamedTuple):
    """A Rayleigh quotient, and the norm of its unit vector's residual."""

    value: float
    residual: float
    iterations: int


def lowest(
    backend: Backend, apply: Operator, start: Array, tol: float, max_iter: int, kept: int = 2
) -> Ritz:
    """Iterate until the residual is at most `tol`, or for `max_iter` steps.

    `apply` multiplies a float64 vector by the operator, whose norm should be about 1. The
    residual that is returned comes from a fresh product, not from the recurrence. The basis
    holds `kept` Ritz vectors: more of them save products, and make each step dearer.
    """
    xp = backend.xp
    x = start
    iterations = 0
    while True:
        x = x / xp.sqrt(x @ x)
        image = apply(x)
        quotient = x @ image
        residual = image - quotient * x
        value, squared = backend.to_host(xp.stack([quotient, residual @ residual]))
        if not math.sqrt(squared) > tol or iterations >= max_iter:
            return Ritz(float(value), math.sqrt(squared), iterations)
        rows = xp.stack([x, residual, image, apply(residual)])
        x, steps = _descend(backend, apply, rows, tol, max_iter - iterations, kept)
        iterations += steps


def _descend(
    backend: Backend, apply: Operator, rows: Array, tol: float, max_iter: int, kept: int
) -> tuple[Array, int]:
    """Step on from `rows`: a basis that runs from x to its residual, followed by its image."""
    for step in range(1, max_iter + 1):
        size = rows.shape[0] // 2
        gram = backend.to_host(rows[:size, :] @ rows.T)
        squared_residual = gram[size - 1, size - 1]
        if step > 1 and squared_residual <= (0.9 * tol) ** 2:
            break
        update = _rayleigh_ritz(gram[:, :size], gram[:, size:], kept)
        if update is None:
            break
        rows = backend.asarray(update) @ rows
        # Only the new residual's image takes a product. The others are sums of old ones.
        last = rows.shape[0] - 1
        rows = backend.assign(rows, (last, ...), apply(rows[last // 2, :]))
    return rows[0, :], step


def _rayleigh_ritz(overlap: np.ndarray, projected: np.ndarray, kept: int) -> np.ndarray | None:
    """The matrix that maps a basis and its image to the next ones; None if the basis is spent."""
    from scipy.linalg.lapack import dsygv

    size = len(overlap)
    lower = np.array(overlap, order="F")
    values, vectors, failed = dsygv(projected, lower, overwrite_b=True)  # leaves Cholesky's factor
    if failed or lower[-1, -1] ** 2 < 1e-2 * overlap[-1, -1]:  # the residual is mostly rounding
        return None
    basis = vectors.T
    if size > kept + 1:
        # The direction is the part of the old x that the kept vectors miss. Taken this way it
        # is orthogonal to them, which keeps the basis well conditioned (Duersch et al. 2018).
        shares = basis[kept:] @ overlap[0]
        if (length := math.sqrt(shares @ shares)) > 0:
            basis[kept] = (shares / length) @ basis[kept:]
        basis = basis[: kept + 1]

    count = len(basis)
    update = np.zeros((2 * count + 2, 2 * size))
    update[:count, :size] = basis
    update[count + 1 : -1, size:] = basis
    # The row between them makes the residual, Ax − θx.
    update[count, :size] = -values[0] * basis[0]
    update[count, size:] = basis[0]
    return update
