"""The two inner loops of descent methods: conjugate gradients, and a line search."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fspd_xp._backend import Array, Namespace

_SHORTEST_STEP = 1e-10
#: A step must gain this share of what the slope at its start promises.
_LEAST_GAIN = 0.1


class Iterate(NamedTuple):
    """A state of conjugate gradients. `energy` and `curvature` have a value for each system."""

    solution: Array
    energy: Array  # rᵀMr, for the residual r and the preconditioner M
    curvature: Array  # dᵀAd along the last direction d; negative only if A is indefinite


def conjugate_gradients(
    xp: Namespace,
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    rhs: Array,
    axis: int | tuple[int, ...] | None,
) -> Iterator[Iterate]:
    """Solve Ax = rhs from x = 0, and yield the start and every step. The caller decides the end.

    `times` multiplies by A. Inner products add up along `axis`, so that the other axes of `rhs`
    hold systems that are solved side by side. No step synchronises with a device.
    """
    solution = xp.zeros_like(rhs)
    residual = rhs
    direction = precondition(residual)
    energy = xp.sum(residual * direction, axis=axis)
    curvature = xp.ones_like(energy)
    while True:
        yield Iterate(solution, energy, curvature)
        image = times(direction)
        curvature = xp.sum(direction * image, axis=axis)
        # Dividing by infinity freezes a system that is solved exactly, or is indefinite.
        length = energy / xp.where(curvature > 0, curvature, math.inf)
        solution = solution + length * direction
        residual = residual - length * image
        preconditioned = precondition(residual)
        previous = xp.where(energy > 0, energy, math.inf)
        energy = xp.sum(residual * preconditioned, axis=axis)
        direction = preconditioned + (energy / previous) * direction


def step_length(value_at: Callable[[float], float], value: float, slope: float) -> float | None:
    """Halve a step from length 1 until it gains enough (Armijo's rule). None if none does.

    The objective is `value` at length 0, where it falls at the rate `slope`. `value_at` gives it at
    another length, or infinity outside its domain. Its last call is for the length returned.
    """
    length = 1.0
    while length >= _SHORTEST_STEP:
        found = value_at(length)
        if math.isfinite(found) and found <= value - _LEAST_GAIN * length * slope:
            return length
        length /= 2
    return None
