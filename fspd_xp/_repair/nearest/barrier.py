"""The nearest matrix of one small component, by Newton's method on a log-determinant barrier.

It is blind to the scales of variables and weights, which can hold ADMM back for good. A step
solves for all free entries at once, so it is only for few of them.
"""

from __future__ import annotations

import math

import numpy as np

from fspd_xp._backend import Array, Backend

_SHRINK, _CENTRED, _GAP = 0.05, 0.25, 1e-9


class _Barrier:
    """Σ wΔ² / μ − log det(M + Δ), over the free entries on and above the diagonal."""

    def __init__(self, backend: Backend, excess: Array, give: Array) -> None:
        xp, size = backend.xp, excess.shape[0]
        rows, cols = np.nonzero(np.triu(free := backend.to_host(give > 0)))
        place = np.zeros((size, size), np.int64)
        place[rows, cols] = place[cols, rows] = np.arange(rows.size)
        self.backend, self.excess, self.free = backend, excess, backend.asarray(free)
        self.rows, self.cols, self.place = map(backend.asarray, (rows, cols, place.ravel()))
        self.count = backend.asarray(np.where(rows == cols, 1.0, 2.0), xp.float64)
        self.weights = self.count / self.entries(give)

    def entries(self, matrix: Array) -> Array:
        xp = self.backend.xp
        return xp.take(xp.reshape(matrix, (-1,)), self.rows * matrix.shape[0] + self.cols)

    def matrix(self, change: Array) -> Array:
        xp = self.backend.xp
        return xp.where(self.free, xp.reshape(xp.take(change, self.place), self.free.shape), 0.0)

    def squared_distance(self, change: Array) -> float:
        return float(self.backend.xp.sum(self.weights * change * change))

    def value(self, change: Array, mu: float) -> float:
        xp = self.backend.xp
        if (lower := self.backend.cholesky(self.excess + self.matrix(change))) is None:
            return math.inf
        logdet = 2 * float(xp.sum(xp.log(xp.linalg.diagonal(lower))))
        return self.squared_distance(change) / mu - logdet

    def newton(self, change: Array, mu: float) -> tuple[Array, float] | None:
        """The step and its squared decrement; None once rounding has the upper hand."""
        backend, xp = self.backend, self.backend.xp
        inverse = xp.linalg.inv(self.excess + self.matrix(change))
        inverse = (inverse + inverse.T) / 2
        upper, lower = (xp.take(inverse, side, axis=0) for side in (self.rows, self.cols))
        hessian = xp.take(upper, self.rows, axis=1) * xp.take(lower, self.cols, axis=1)
        hessian += xp.take(upper, self.cols, axis=1) * xp.take(lower, self.rows, axis=1)
        hessian *= self.count[:, None] * (self.count / 2)
        own = xp.linalg.diagonal(hessian) + 2 * self.weights / mu
        if (factor := backend.cholesky(backend.set_diagonal(hessian, own), True)) is None:
            return None
        downhill = self.count * self.entries(inverse) - 2 * self.weights * change / mu
        step = backend.cholesky_solve(factor, xp.asarray(downhill[:, None], copy=True))[:, 0]
        return step, float(downhill @ step)


def follow_barrier(
    backend: Backend, excess: Array, give: Array, inside: Array, max_iter: int
) -> tuple[Array, float, int]:
    """The least change that makes `excess` semidefinite, a bound on its size, and the steps.

    `inside` is a change that makes it definite.
    """
    xp, size = backend.xp, excess.shape[0]
    root = xp.sqrt(xp.linalg.diagonal(excess + inside))
    scale = root[:, None] * root
    barrier = _Barrier(backend, excess / scale, give / scale / scale)
    change, least, steps = barrier.entries(inside / scale), 0.0, 0
    mu = barrier.squared_distance(change) / size
    while mu and steps < max_iter and (newton := barrier.newton(change, mu)):
        (step, decrement), value, length, steps = newton, barrier.value(change, mu), 1.0, steps + 1
        squared = barrier.squared_distance(change)
        if centred := decrement < _CENTRED:  # then the duality gap is known (Nesterov 2004, §4.2)
            least = max(least, squared - mu * (size + math.sqrt(size) + 1))
        while barrier.value(change + length * step, mu) > value - 0.1 * length * decrement:
            if (length := length / 2) < 1e-9:
                break
        else:
            change = change + length * step
        if (length < 1e-9 and not centred) or squared - least <= _GAP * squared:
            break
        mu *= _SHRINK if centred else 1.0
    return barrier.matrix(change) * scale, math.sqrt(least), steps
