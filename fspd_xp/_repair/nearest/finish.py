"""Turn an unfinished iterate into a matrix that is proven to meet the floor.

If X lacks δ times a diagonal metric, that much is added to its diagonal, and variables whose
variances are held are scaled back to them. That would move their fixed entries, so where they
have any, X moves toward the anchor instead.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Generator
from typing import Any

from fspd_xp._backend import Array, cast, wide
from fspd_xp._linalg import lanczos
from fspd_xp._linalg.lanczos import Ends
from fspd_xp._matrix import Symmetric
from fspd_xp._repair.floor import proves_floor
from fspd_xp._repair.nearest.anchor import LENIENCE, Anchor, slack_of
from fspd_xp._repair.nearest.goal import Goal

#: A Cholesky factorisation proves the floor if it costs no more than this for each non-zero,
#: which is about what the Lanczos run would that stands in for it.
_PROOF_OPERATIONS = 2e4
_MOST_STEPS = 6000


def scaled_ends(matrix: Symmetric, floor: Array, metric: Array) -> Generator[Ends, None, None]:
    """Ever better ends of the spectrum of X − floor, in units of the metric."""
    scale, floor = cast(metric**-0.5, matrix.dtype), cast(floor, matrix.dtype)
    exact = matrix.dtype == matrix.backend.xp.float64
    with matrix.products() if exact else contextlib.nullcontext(matrix.__matmul__) as times:

        def apply(vector: Array) -> Array:
            vector = vector * scale
            return (times(vector) - floor * vector) * scale

        yield from lanczos.converging_ends(matrix.backend, apply, matrix.size, matrix.dtype)


class Finish:
    """For one goal, whose answer will be rounded to `dtype`."""

    def __init__(self, goal: Goal, anchor: Anchor | None, dtype: Any) -> None:
        self.goal, self.dtype, target, xp = goal, dtype, goal.target, goal.target.backend.xp
        self._held, self._anchor = goal.give.diagonal == 0, anchor and anchor.matrix
        self._floor, self.slack = goal.floor * (1 - LENIENCE), 1.0
        own = xp.maximum(xp.abs(target.diagonal), goal.floor)
        #: Each variable's own scale.
        self.room = own if anchor is None else anchor.diagonal - self._floor
        if anchor is None or anchor.matrix is None:
            self.metric = self.room * _cheapness(goal, self.room) ** 0.75
            tiny = 1e-4 * float(xp.min(self.room / self.metric))
            self._span = goal.distance(self._lifted(target, tiny)) / tiny
        else:
            self.slack = slack_of(anchor.matrix, self._floor) if anchor.valid else 0.0
            self.metric, self._span = self.room, goal.distance(anchor.matrix)

    def affordable(self, distance: float) -> float:
        """A lack whose mending adds at most about `distance`."""
        return max(distance, 0.0) / max(self._span, 1e-300) * self.slack

    def _lifted(self, matrix: Symmetric, lacking: float) -> Symmetric:
        xp, anchor, held = matrix.backend.xp, self._anchor, self._held
        if not lacking:
            return matrix
        if anchor is not None:
            share = min(lacking / (lacking + self.slack), 1 - 1e-6)  # no entry may become zero
            parts = ((matrix.values, anchor.values), (matrix.diagonal, anchor.diagonal))
            return matrix.with_values(*(x + share * (a - x) for x, a in parts))
        added = lacking * self.metric
        scale = xp.where(held, xp.sqrt(self.room / (self.room + added)), 1.0)
        return matrix.rescaled(scale, xp.where(held, matrix.diagonal, matrix.diagonal + added))

    def valid(self, matrix: Symmetric, wanted: float) -> tuple[Symmetric, str] | None:
        """The matrix above the floor, and what showed that; None if that takes an anchor.

        The proof goes on until its own doubt is below `wanted`, or small beside the lack.
        """
        xp, floor = matrix.backend.xp, self.goal.floor
        directly = matrix.factor_cost(matrix.bytes) <= _PROOF_OPERATIONS * matrix.nonzeros
        root = self.metric**-0.5
        sums = matrix.with_values(xp.abs(matrix.values), xp.abs(matrix.diagonal)) @ root
        rounding = 4 * float(xp.finfo(self.dtype).eps) * float(xp.max(sums * root))
        with contextlib.closing(scaled_ends(matrix, floor, self.metric)) as runs:
            for ends in runs:
                low = ends.smallest - ends.residual if directly else ends.lower_bound
                if low >= rounding - wanted or ends.smallest - low < -0.05 * ends.smallest:
                    break
                if ends.steps >= (200 if directly else _MOST_STEPS):
                    low = ends.smallest if directly else low
                    break
        lacking = max(rounding - low, 0.0)
        while not (lacking and self.slack <= 0):
            found = self._lifted(matrix, lacking)
            if not directly:
                return found, "lanczos"
            if proves_floor(found.astype(self.dtype), floor):
                return found, "cholesky"
            if lacking > 1e12:
                break
            lacking = max(2 * lacking, wanted / 2, rounding)
        return None


def _cheapness(goal: Goal, room: Array) -> Array:
    """How many times less than is typical it costs to lift each variable by its own scale.

    The distance hardly sees small variances, so the search is slow to settle them.
    """
    target, give, xp = goal.target, goal.give, goal.target.backend.xp
    own = wide(give.diagonal)
    costs = room / xp.sqrt(xp.where(own > 0, own, 1.0))
    if xp.any(own == 0):
        weighted = target.values / xp.sqrt(xp.where(give.values > 0, give.values, math.inf))
        entries = xp.sqrt(target.with_values(weighted, own).off_diagonal.squares)
        costs = xp.where(own > 0, costs, entries)
    typical = max(float(xp.linalg.vector_norm(costs)) / math.sqrt(target.size), 1e-300)
    return typical / xp.minimum(xp.maximum(costs, 1e-6 * typical), typical)
