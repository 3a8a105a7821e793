"""ADMM for min f(X) + g(X), in its Douglas–Rachford form, with Anderson acceleration.

One step maps y to y + prox_g(2x − y) − x, where x = prox_f(y) is the current solution. A plain
step never increases the residual, so an extrapolated one that does is thrown away.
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
        self.backend = backend
        self.residuals, self.images = (zeros(backend, (_HISTORY, size)) for _ in range(2))
        self.gram = np.zeros((_HISTORY, _HISTORY))
        self.count = 0

    def extrapolate(self, image: Array, residual: Array) -> Array:
        backend, xp = self.backend, self.backend.xp
        slot, used = self.count % _HISTORY, min(self.count + 1, _HISTORY)
        flat = xp.reshape(residual, (-1,))
        self.residuals = backend.assign(self.residuals, (slot, ...), flat)
        self.images = backend.assign(self.images, (slot, ...), xp.reshape(image, (-1,)))
        self.count += 1
        products = backend.to_host(self.residuals[:used, :] @ flat)
        self.gram[slot, :used] = self.gram[:used, slot] = products
        if used == 1:
            return image
        gram = self.gram[:used, :used] / products[slot]
        weights = np.linalg.solve(gram + 1e-10 * np.diag(np.diag(gram)), np.ones(used))
        mixed = backend.asarray(weights / weights.sum()) @ self.images[:used, :]
        return xp.reshape(mixed, image.shape)


def frobenius(backend: Backend, array: Array) -> float:
    """The root of the sum of squares."""
    flat = backend.xp.reshape(array, (-1,))
    return math.sqrt(float(flat @ flat))


def minimise(
    backend: Backend, problem: Splitting, state: Array, step: float, tol: float, max_iter: int
) -> Solution:
    """Iterate until the two proximal points differ by `tol` times the solution's norm."""
    mixer = _Anderson(backend, math.prod(state.shape))
    least, fallback, retune_at = math.inf, state, _RETUNE_EVERY // 2
    for iteration in range(1, max_iter + 1):
        x = problem.first(state, step)
        residual = problem.second(x + x - state, step, x) - x
        size = frobenius(backend, residual)
        if size <= tol * frobenius(backend, x):
            return Solution(x, True, iteration, state, step)
        if mixer.count > 1 and not size <= least:
            state, mixer.count = fallback, 0
            continue
        if not size < _DIVERGED:
            break
        least, fallback = size, state + residual
        if problem.retune and iteration >= retune_at:
            retune_at = iteration + max(_RETUNE_EVERY, iteration // 4)
            better = problem.retune(x, (state - x) / step)
            if not 0.5 < better / step < 2:
                state, step, mixer.count = x + (state - x) * (better / step), better, 0
                fallback = state
                continue
        state = mixer.extrapolate(fallback, residual)
    return Solution(problem.first(fallback, step), False, iteration, fallback, step)


def map_eigenvalues(backend: Backend, matrices: Array, change: Callable[[Array], Array]) -> Array:
    """Apply a function that lowers no eigenvalue to a symmetric matrix, or a stack of them."""
    xp = backend.xp
    values, vectors = backend.eigh(matrices)
    rise = change(values) - values
    moved = max(1, int(xp.max(xp.count_nonzero(rise > 0, axis=-1))))  # the lowest ones
    factor = vectors[..., :moved] * xp.sqrt(xp.maximum(rise[..., None, :moved], 0.0))
    return matrices + factor @ xp.matrix_transpose(factor)
