"""Limited-memory BFGS (Liu and Nocedal 1989), on long vectors that stay on their device.

s is a step, y the change that it made in the gradient, and g the present gradient. The two-loop
recursion runs on the host, on their inner products (Chen, Wang and Zhou 2014). A step then reads
the history twice, as two matrix-vector products, and waits for the device once.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64, zeros

#: Gives the value, as a float64 array without dimensions, and the gradient.
Objective: TypeAlias = Callable[[Array], tuple[Array, Array]]

_PAIRS = 6
#: Vectors of the solution's size that a run holds, temporaries included.
VECTORS = 2 * _PAIRS + 10
#: The share of the predicted gain that a step must make (Armijo's rule).
_SUFFICIENT = 1e-4
_MOST_TRIALS = 12


class _Evaluation(NamedTuple):
    value: float
    gradient: Array
    squared_norm: float  # g·g
    with_history: np.ndarray  # s·g for each slot, and then y·g


class Lbfgs:
    """A minimisation in progress, at `point`."""

    def __init__(self, backend: Backend, objective: Objective, point: Array) -> None:
        self.point = point
        self._backend = backend
        #: A row for the s of each slot, and then one for its y.
        self._history = zeros(backend, (2 * _PAIRS, point.shape[0]), point.dtype)
        #: The products of those rows with each slot's y.
        self._with_y = np.zeros((2 * _PAIRS, _PAIRS))
        self._slots: list[int] = []  # those in use, the oldest first
        self._scale = 1.0  # of the identity that the inverse Hessian starts from
        self.change_objective(objective)

    def change_objective(self, objective: Objective) -> None:
        """Go on with another objective of much the same curvature."""
        self._objective = objective
        self._now = self._read(*objective(self.point))[0]

    def _read(self, value: Array, gradient: Array, *more: Array) -> tuple[_Evaluation, list[float]]:
        """Bring an evaluation to the host, with some `more` numbers, in one synchronisation."""
        xp = self._backend.xp
        products = xp.concat([self._history @ gradient, xp.stack([gradient @ gradient, *more])])
        host = self._backend.to_host(xp.concat([value[None], as_float64(products)]))
        squared_norm, *others = host[2 * _PAIRS + 1 :].tolist()
        return _Evaluation(float(host[0]), gradient, squared_norm, host[1 : 2 * _PAIRS + 1]), others

    def _direction(self) -> tuple[Array, float]:
        """The quasi-Newton step, and the objective's slope along it."""
        with_y = self._with_y
        with_g = self._now.with_history
        alpha = np.zeros(_PAIRS)
        for i in reversed(self._slots):
            alpha[i] = (with_g[i] - with_y[i] @ alpha) / with_y[i, i]

        # The step is −scale · g, less the history's rows with these weights.
        weights = np.zeros(2 * _PAIRS)
        weights[_PAIRS:] = -self._scale * alpha
        for i in self._slots:
            along_y = self._scale * with_g[_PAIRS + i] + weights @ with_y[:, i]
            weights[i] = alpha[i] - along_y / with_y[i, i]
        direction = self._backend.asarray(-weights, self.point.dtype) @ self._history
        direction -= self._scale * self._now.gradient
        return direction, -float(weights @ with_g) - self._scale * self._now.squared_norm

    def step(self) -> bool:
        """Move downhill. False if rounding leaves no way down."""
        move, slope = self._direction()
        if slope < 0 and self._line_search(move, slope):
            return True
        # Plain steepest descent gets one more try.
        had_history = bool(self._slots)
        self._slots = []
        return had_history

    def _line_search(self, move: Array, slope: float) -> bool:
        backend = self._backend
        before = self._now
        noise = 10 * float(backend.xp.finfo(move.dtype).eps) * abs(before.value)
        if len(self._slots) == _PAIRS:
            del self._slots[0]
        slot = min(set(range(_PAIRS)) - set(self._slots))

        for _ in range(_MOST_TRIALS):
            point = self.point + move
            value, gradient = self._objective(point)
            # The first trial nearly always passes, so its pair is stored before that is known.
            change = gradient - before.gradient
            self._history = backend.assign(self._history, (slot, ...), move)
            self._history = backend.assign(self._history, (_PAIRS + slot, ...), change)
            trial, (curvature, y_squared) = self._read(
                value, gradient, move @ change, change @ change
            )
            del change

            gains_enough = trial.value <= before.value + _SUFFICIENT * slope
            # Where rounding hides the gain, the slope still shows it (Hager and Zhang 2005).
            is_level = trial.value <= before.value + noise
            if gains_enough or (is_level and trial.with_history[slot] < -0.8 * slope):
                self.point = point
                self._accept(trial, slot, curvature, y_squared, slope)
                return True
            shorter = _minimum_of_parabola(slope, trial.value - before.value)
            move = move * shorter
            slope *= shorter

        # An overflow in the unused pair would reach the next direction, even with no weight.
        self._history = backend.assign(self._history, ..., 0.0)
        self._now = before._replace(with_history=np.zeros(2 * _PAIRS))
        return False

    def _accept(
        self, trial: _Evaluation, slot: int, curvature: float, y_squared: float, slope: float
    ) -> None:
        with_new_y = trial.with_history - self._now.with_history
        with_new_y[slot] = curvature
        with_new_y[_PAIRS + slot] = y_squared
        self._with_y[:, slot] = with_new_y
        self._with_y[_PAIRS + slot] = with_new_y[_PAIRS:]
        self._now = trial
        if curvature > -1e-3 * slope:
            self._slots.append(slot)
            self._scale = curvature / y_squared
        else:  # it curves down, as near a saddle, so longer steps are due
            self._scale *= 2


def _minimum_of_parabola(slope: float, rise: float) -> float:
    """Shorten a step that was too long, to the minimum of a parabola through its ends.

    The answer is a share of that step, kept between a tenth and a half.
    """
    if not rise < math.inf:
        return 0.1
    return float(np.clip(-slope / (2 * (rise - slope)), 0.1, 0.5))
