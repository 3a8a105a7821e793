"""ADMM for min f(X) + g(X), in its Douglas–Rachford form, with Anderson acceleration.

One step maps the state y to y + prox_g(2x − y) − x, where x = prox_f(y) is the current solution
(Eckstein and Bertsekas 1992). The difference between the two proximal points is the residual. A
plain step never increases it, so an extrapolated one that does is thrown away.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, zeros

_HISTORY = 6
#: Arrays of the solution's size that a run holds, temporaries included.
COPIES = 2 * _HISTORY + 14
_RETUNE_EVERY = 20
_DIVERGED = 1e150


@dataclass(frozen=True)
class Splitting:
    """The two proximal maps. Each takes a point and the step; `second` also gets the solution."""

    first: Callable[[Array, float], Array]
    second: Callable[[Array, float, Array], Array]
    #: The step that suits a solution x with subgradient u, if it is not known in advance.
    retune: Callable[[Array, Array], float] | None = None


class Solution(NamedTuple):
    """Where a run stopped. `state` and `step` can start a run on a similar problem."""

    x: Array
    converged: bool
    iterations: int
    state: Array
    step: float


class _Anderson:
    """The combination of recent steps that has the least residual (Walker and Ni 2011)."""

    def __init__(self, backend: Backend, size: int) -> None:
        self._backend = backend
        self._residuals = zeros(backend, (_HISTORY, size))
        self._images = zeros(backend, (_HISTORY, size))
        self._gram = np.zeros((_HISTORY, _HISTORY))
        self._count = 0

    @property
    def has_extrapolated(self) -> bool:
        return self._count > 1

    def forget(self) -> None:
        self._count = 0

    def with_residuals(self, flat: Array) -> Array:
        """A new residual's products with the recent ones."""
        return self._residuals @ flat

    def extrapolate(self, image: Array, flat: Array, products: np.ndarray, norm: float) -> Array:
        """The next state, from a plain step's `image`, its residual, and that one's products."""
        backend = self._backend
        xp = backend.xp
        slot = self._count % _HISTORY
        self._count += 1
        used = min(self._count, _HISTORY)
        self._residuals = backend.assign(self._residuals, (slot, ...), flat)
        self._images = backend.assign(self._images, (slot, ...), xp.reshape(image, (-1,)))
        self._gram[slot, :] = self._gram[:, slot] = products
        self._gram[slot, slot] = norm**2
        if used == 1:
            return image
        gram = self._gram[:used, :used] / norm**2
        weights = np.linalg.solve(gram + 1e-10 * np.diag(np.diag(gram)), np.ones(used))
        mixed = backend.asarray(weights / weights.sum()) @ self._images[:used, :]
        return xp.reshape(mixed, image.shape)


def _squared_norms(backend: Backend, *arrays: Array) -> Array:
    flats = (backend.xp.reshape(array, (-1,)) for array in arrays)
    return backend.xp.stack([flat @ flat for flat in flats])


def frobenius_norms(backend: Backend, *arrays: Array) -> list[float]:
    """Give the Frobenius norm of each array, on the host."""
    return [math.sqrt(each) for each in backend.to_host(_squared_norms(backend, *arrays))]


def minimise(
    backend: Backend, problem: Splitting, state: Array, step: float, tol: float, max_iter: int
) -> Solution:
    """Iterate until the two proximal points differ by `tol` times the solution's norm."""
    xp = backend.xp
    anderson = _Anderson(backend, math.prod(state.shape))
    plain_state = state  # where a plain step from the last good state leads
    last_norm = math.inf
    retune_at = _RETUNE_EVERY // 2
    for iteration in range(1, max_iter + 1):
        x = problem.first(state, step)
        residual = problem.second(x + x - state, step, x) - x
        flat = xp.reshape(residual, (-1,))
        sums = xp.concat([_squared_norms(backend, flat, x), anderson.with_residuals(flat)])
        squared_norms, products = np.split(backend.to_host(sums), [2])  # the step's one wait
        norm, x_norm = np.sqrt(squared_norms).tolist()
        if norm <= tol * x_norm:
            return Solution(x, True, iteration, state, step)
        if anderson.has_extrapolated and not norm <= last_norm:
            state = plain_state
            anderson.forget()
            continue
        if not norm < _DIVERGED:
            break
        last_norm = norm
        plain_state = state + residual

        if problem.retune and iteration >= retune_at:
            retune_at = iteration + max(_RETUNE_EVERY, iteration // 4)
            better_step = problem.retune(x, (state - x) / step)
            if not 0.5 < better_step / step < 2:
                state = plain_state = x + (state - x) * (better_step / step)
                step = better_step
                anderson.forget()
                continue
        state = anderson.extrapolate(plain_state, flat, products, norm)
    return Solution(problem.first(plain_state, step), False, iteration, plain_state, step)


def map_eigenvalues(backend: Backend, matrices: Array, change: Callable[[Array], Array]) -> Array:
    """Apply a function that lowers no eigenvalue to a symmetric matrix, or a stack of them."""
    xp = backend.xp
    values, vectors = backend.eigh(matrices)
    rise = xp.maximum(change(values) - values, 0.0)
    # Often only the lowest few rise. On a device, the wait to count them costs more than it saves.
    if backend.threaded:
        count = max(1, int(xp.max(xp.count_nonzero(rise, axis=-1))))
        vectors = vectors[..., :count]
        rise = rise[..., :count]
    factor = vectors * xp.sqrt(rise[..., None, :])
    return matrices + factor @ xp.matrix_transpose(factor)
