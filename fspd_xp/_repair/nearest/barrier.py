"""The nearest matrix of one small component, by Newton's method on a log-determinant barrier.

With M the target less the floor, Δ the change and w the weights, it follows the minimisers of

    Σ wΔ² / μ − log det(M + Δ)

as μ falls to 0 (Boyd and Vandenberghe 2004, §11.3). It is blind to the scales of variables and
weights, which can hold ADMM back for good. A step solves for all free entries at once, so it is
only for few of them.
"""

from __future__ import annotations

import math

import numpy as np

from fspd_xp._backend import Array, Backend, eye
from fspd_xp._linalg.descent import step_length

_SHRINK = 0.05
#: Below this squared Newton decrement, the point is near enough to the path for μ to shrink.
_CENTRED = 0.25
_TOLERANCE = 1e-9


class _Barrier:
    """The objective. Its variable is the vector of the free entries on and above the diagonal."""

    def __init__(self, backend: Backend, excess: Array, inverse_weights: Array) -> None:
        is_free = backend.to_host(inverse_weights > 0)
        rows, cols = np.nonzero(np.triu(is_free))
        place = np.zeros(is_free.shape, np.int64)
        place[rows, cols] = place[cols, rows] = np.arange(rows.size)

        self._backend = backend
        self._excess = excess
        self._is_free = backend.asarray(is_free)
        self._rows = backend.asarray(rows)
        self._cols = backend.asarray(cols)
        self._place = backend.asarray(place.ravel())
        self._copies = backend.asarray(np.where(rows == cols, 1.0, 2.0), backend.xp.float64)
        self._weights = self._copies / self.as_vector(inverse_weights)

    def as_vector(self, matrix: Array) -> Array:
        xp = self._backend.xp
        return xp.take(xp.reshape(matrix, (-1,)), self._rows * matrix.shape[0] + self._cols)

    def as_matrix(self, change: Array) -> Array:
        xp = self._backend.xp
        spread = xp.reshape(xp.take(change, self._place), self._is_free.shape)
        return xp.where(self._is_free, spread, 0.0)

    def squared_distance(self, change: Array) -> float:
        return float(self._backend.xp.sum(self._weights * change * change))

    def value(self, change: Array, mu: float) -> float:
        xp = self._backend.xp
        lower = self._backend.cholesky(self._excess + self.as_matrix(change))
        if lower is None:
            return math.inf
        logdet = 2 * float(xp.sum(xp.log(xp.linalg.diagonal(lower))))
        return self.squared_distance(change) / mu - logdet

    def newton_step(self, change: Array, mu: float) -> tuple[Array, float] | None:
        """The step and its squared decrement; None once rounding has the upper hand."""
        backend = self._backend
        xp = backend.xp
        if (factor := backend.cholesky(self._excess + self.as_matrix(change))) is None:
            return None
        inverse = backend.cholesky_solve(factor, eye(backend, factor.shape[0]))
        inverse = (inverse + inverse.T) / 2
        # With K that inverse, the Hessian of −log det at (ij, kl) is KᵢₖKⱼₗ + KᵢₗKⱼₖ.
        of_rows = xp.take(inverse, self._rows, axis=0)
        of_cols = xp.take(inverse, self._cols, axis=0)
        hessian = xp.take(of_rows, self._rows, axis=1) * xp.take(of_cols, self._cols, axis=1)
        hessian += xp.take(of_rows, self._cols, axis=1) * xp.take(of_cols, self._rows, axis=1)
        hessian *= self._copies[:, None] * (self._copies / 2)
        hessian = backend.set_diagonal(
            hessian, xp.linalg.diagonal(hessian) + 2 * self._weights / mu
        )
        lower = backend.cholesky(hessian, overwrite=True)
        if lower is None:
            return None
        downhill = self._copies * self.as_vector(inverse) - 2 * self._weights * change / mu
        step = backend.cholesky_solve(lower, xp.asarray(downhill[:, None], copy=True))[:, 0]
        return step, float(downhill @ step)

    def line_search(self, change: Array, step: Array, decrement: float, mu: float) -> Array | None:
        """Find a point along the step that gains enough. None once rounding has the upper hand."""
        value = self.value(change, mu)
        length = step_length(
            lambda length: self.value(change + length * step, mu), value, decrement
        )
        # The objective is self-concordant, so in exact arithmetic this length gains enough (Boyd
        # and Vandenberghe 2004, §9.6.4). A far shorter one gains only by rounding.
        assured = 1 / (1 + math.sqrt(max(decrement, 0.0)))
        return None if length is None or length < assured / 16 else change + length * step


def follow_barrier(
    backend: Backend, excess: Array, inverse_weights: Array, start: Array, max_iter: int
) -> tuple[Array, float, int]:
    """The least change that makes `excess` semidefinite, a bound on its size, and the steps.

    `start` is a change that makes it definite.
    """
    xp = backend.xp
    size = excess.shape[0]
    roots = xp.sqrt(xp.linalg.diagonal(excess + start))
    scale = roots[:, None] * roots
    barrier = _Barrier(backend, excess / scale, inverse_weights / scale / scale)

    change = barrier.as_vector(start / scale)
    mu = barrier.squared_distance(change) / size
    squared_bound = 0.0
    steps = 0
    while mu and steps < max_iter and (newton := barrier.newton_step(change, mu)):
        steps += 1
        step, decrement = newton
        squared = barrier.squared_distance(change)
        is_centred = decrement < _CENTRED
        if is_centred:  # then the duality gap is known (Nesterov 2004, §4.2)
            squared_bound = max(squared_bound, squared - mu * (size + math.sqrt(size) + 1))

        better = barrier.line_search(change, step, decrement, mu)
        if better is not None:
            change = better
        elif not is_centred:
            break
        if squared - squared_bound <= _TOLERANCE * squared:
            break
        if is_centred:
            mu *= _SHRINK
    return barrier.as_matrix(change) * scale, math.sqrt(squared_bound), steps
