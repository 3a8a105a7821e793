"""Limited-memory BFGS (Liu and Nocedal 1989), on long vectors that stay on their device.

The two-loop recursion runs on the host, on inner products (Chen, Wang and Zhou 2014). A step then
reads the history twice, as two matrix-vector products, and waits for the device twice.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fspd_xp._backend import Array, Backend, wide, zeros

Objective: TypeAlias = Callable[[Array], tuple[float, Array]]

_PAIRS = 6
#: Vectors of the solution's size that a run holds, temporaries included.
VECTORS = 2 * _PAIRS + 10
_SUFFICIENT, _MOST_TRIALS = 1e-4, 12


class Lbfgs:
    """A minimisation in progress, at `point`. The objective returns its value and gradient."""

    def __init__(self, backend: Backend, objective: Objective, point: Array) -> None:
        self.backend, self.point, self.evaluations = backend, point, 0
        self._history = zeros(backend, (2 * _PAIRS, point.shape[0]), point.dtype)  # s, then y
        self._with_y = np.zeros((2 * _PAIRS, _PAIRS))
        self._slots: list[int] = []  # oldest first
        self._scale = 1.0
        self.change_objective(objective)

    def change_objective(self, objective: Objective) -> None:
        """Go on with another objective of much the same curvature."""
        self._objective = objective
        self.value, self._gradient = objective(self.point)
        self._with_gradient, self._squared = self._products(self._gradient)

    def _products(self, gradient: Array) -> tuple[np.ndarray, float]:
        sums = self.backend.xp.concat([self._history @ gradient, (gradient @ gradient)[None]])
        host = self.backend.to_host(wide(sums))
        return host[:-1], float(host[-1])

    def _direction(self) -> tuple[Array, float]:
        """The quasi-Newton step, and the objective's slope along it."""
        with_y, with_g, weights = self._with_y, self._with_gradient, np.zeros(2 * _PAIRS)
        first = np.zeros(_PAIRS)
        for i in reversed(self._slots):
            first[i] = (with_g[i] - with_y[i] @ first) / with_y[i, i]
        weights[_PAIRS:] = -self._scale * first
        for i in self._slots:
            along = self._scale * with_g[_PAIRS + i] + weights @ with_y[:, i]
            weights[i] = first[i] - along / with_y[i, i]
        direction = self.backend.asarray(-weights, self.point.dtype) @ self._history
        direction -= self._scale * self._gradient
        return direction, -float(weights @ with_g) - self._scale * self._squared

    def step(self) -> bool:
        """Move downhill. False if rounding leaves no way down."""
        (move, slope), length = self._direction(), 1.0
        noise = 10 * float(self.backend.xp.finfo(move.dtype).eps) * abs(self.value)
        for _ in range(_MOST_TRIALS if slope < 0 else 0):
            point = self.point + move
            (value, gradient), self.evaluations = self._objective(point), self.evaluations + 1
            # Where rounding hides the gain, the slope still shows it (Hager and Zhang 2005).
            if value <= self.value + _SUFFICIENT * length * slope or (
                value <= self.value + noise and float(gradient @ move) < -0.8 * length * slope
            ):
                self._remember(move, gradient, length * slope)
                self.point, self.value = point, value
                return True
            excess = value - self.value - length * slope
            shorter = (
                float(np.clip(-length * slope / (2 * excess), 0.1, 0.5))
                if excess < math.inf
                else 0.1
            )
            move, length = move * shorter, length * shorter
        stuck, self._slots = not self._slots, []
        return not stuck

    def _remember(self, move: Array, gradient: Array, slope: float) -> None:
        backend, xp, change = self.backend, self.backend.xp, gradient - self._gradient
        if len(self._slots) == _PAIRS:
            del self._slots[0]
        slot = min(set(range(_PAIRS)) - set(self._slots))
        self._history = backend.assign(self._history, (slot, ...), move)
        self._history = backend.assign(self._history, (_PAIRS + slot, ...), change)
        curvature, squared = backend.to_host(wide(xp.stack([move @ change, change @ change])))
        before, (self._with_gradient, self._squared) = self._with_gradient, self._products(gradient)
        column, self._gradient = self._with_gradient - before, gradient
        column[slot], column[_PAIRS + slot] = curvature, squared
        self._with_y[:, slot], self._with_y[_PAIRS + slot] = column, column[_PAIRS:]
        if curvature > -1e-3 * slope:
            self._slots.append(slot)
            self._scale = float(curvature / squared)
        else:  # it curves down, as near a saddle, so longer steps are due
            self._scale *= 2
