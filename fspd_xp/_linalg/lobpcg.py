"""LOBPCG (Knyazev 2001) for the lowest eigenvalue of a symmetric operator A.

Each step takes the best vector in the span of the current one x, its residual Ax − θx and the
previous direction. The next few Ritz vectors ride along in the basis. They cost no products, and
they stop close neighbours of the lowest eigenvalue from stalling the iteration.

All vectors stay on the device. In `lowest`, one small Gram matrix goes to the host in each step,
for the Rayleigh–Ritz problem. A GPU has a kernel that solves that too, for both ends of the
spectrum at once, and `BothEnds` only looks at it now and then.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fspd_xp._backend import Array, Backend
from fspd_xp._backend.kernels.base import LobpcgRun, RitzEnd
from fspd_xp._linalg.lanczos import Operator

#: Steps of the kernel between two looks at its progress: at first, at the least and at the most.
_FIRST_STEPS = 16
_FEWEST_STEPS = 6
_MOST_STEPS = 32
#: The steps that it takes to confirm a residual by a fresh product.
_CONFIRMING = 3


class BothEnds:
    """A run of the kernel. Each end goes on from where the work on the other has left it."""

    def __init__(self, run: LobpcgRun) -> None:
        self._run = run
        self._ends = (RitzEnd(0.0, math.inf, 0, False),) * 2

    def lowest(
        self, sign: float, tol: float, max_iter: int, will_do: Callable[[RitzEnd], bool]
    ) -> RitzEnd:
        """Iterate until the lowest end of `sign` times the matrix has converged, or `will_do`."""
        while True:
            end = self._ends[sign < 0]
            if end.has_converged and end.residual <= tol:
                return end
            if end.steps > max_iter or (end.steps and will_do(end)):
                return end._replace(has_converged=False)
            steps = min(_steps_to_go(end, tol), max_iter + 1 - end.steps)
            self._ends = self._run(steps, tol)


def _steps_to_go(end: RitzEnd, tol: float) -> int:
    """Foresee the number of steps to convergence, from the rate so far.

    A look at the residual costs a synchronisation, and a needless step a pass over the matrix.
    """
    if not end.residual < 1:
        return _FIRST_STEPS
    if end.residual <= tol:
        return _FEWEST_STEPS
    foreseen = end.steps * math.log(tol / end.residual) / math.log(end.residual)
    return int(np.clip(foreseen + _CONFIRMING, _FEWEST_STEPS, _MOST_STEPS))


def lowest(
    backend: Backend, apply: Operator, start: Array, tol: float, max_iter: int, kept: int = 2
) -> RitzEnd:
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
            return RitzEnd(float(value), math.sqrt(squared), iterations, math.sqrt(squared) <= tol)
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
