"""Find where a matrix X lies below a floor, by Chebyshev filters (Saad 2011, §7.4).

Eigenvalues are those of X − floor in a diagonal metric, and none is above `top`.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fspd_xp._backend import Array, cast
from fspd_xp._matrix import Symmetric

#: A filter leaves random signs about as large as they were. An entry this large has grown.
_GROWN = 6.0
#: The growth of an eigenvector at the floor. Spread over some tens of variables, it then shows.
_GROWTH = 25.0
_MOST_STEPS = 300


def below_floor(
    times: Callable[[Array], Array],
    floor: Array,
    metric: Array,
    top: float,
    start: Array,
    steps: int,
) -> Array:
    """Filter `start`, so that only its shares of negative eigenvalues are magnified."""

    def mapped(vectors: Array) -> Array:
        """Takes the positive eigenvalues into [−1, 1], and the others beyond 1."""
        return vectors - (times(vectors) - floor * vectors) * (2 / top / metric)

    # Of all polynomials that stay within ±1 there, Chebyshev's grow fastest beyond.
    previous = start
    current = mapped(previous)
    for _ in range(steps):
        previous, current = current, 2 * mapped(current) - previous
    return current


def lagging_variables(
    matrix: Symmetric, floor: Array, metric: Array, top: float, margin: float
) -> Array:
    """Mark the variables on which the negative eigenvectors lie, and their neighbours.

    It is a guess. Most eigenvalues must lie above `margin`.
    """
    backend = matrix.backend
    xp = backend.xp
    raised = cast(floor + margin * metric, matrix.dtype)
    metric = cast(metric, matrix.dtype)
    signs = backend.asarray(np.random.default_rng(0).choice([-1.0, 1.0], matrix.size), matrix.dtype)
    steps = min(int(math.acosh(_GROWTH) / math.acosh(1 + 2 * margin / top)), _MOST_STEPS)
    with matrix.products() as times:
        filtered = below_floor(times, raised, metric, top, signs / xp.sqrt(metric), steps)
    has_grown = cast(xp.abs(filtered) * xp.sqrt(metric) > _GROWN, matrix.dtype)
    return matrix.with_values(xp.abs(matrix.values), xp.ones_like(metric)) @ has_grown > 0
