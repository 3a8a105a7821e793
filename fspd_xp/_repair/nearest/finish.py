"""Turn an unfinished iterate into a matrix that is proven to meet the floor.

If X lacks δ times a diagonal metric, that much is added to its diagonal, or, where variances are
held, X moves toward the anchor.
"""

from __future__ import annotations

import contextlib
from collections.abc import Generator
from typing import Any

from fspd_xp._backend import Array, cast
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
        self.goal, self.anchor, self.dtype, target = goal, anchor, dtype, goal.target
        xp, self.slack = target.backend.xp, 1.0
        if anchor is None:
            self.metric = xp.maximum(xp.abs(target.diagonal), goal.floor)
            self._span = goal.distance(target.shifted(self.metric))
            return
        self.metric = anchor.diagonal - goal.floor * (1 - LENIENCE)
        if anchor.matrix is not None:
            self.slack = (
                slack_of(anchor.matrix, goal.floor * (1 - LENIENCE)) if anchor.valid else 0.0
            )
        self._span = goal.distance(anchor.matrix or target.rebuilt(0.0, anchor.diagonal))

    def _share(self, lacking: float) -> float:
        return lacking if self.anchor is None else lacking / (lacking + max(self.slack, 1e-300))

    def affordable(self, distance: float) -> float:
        """A lack whose mending adds at most about `distance`."""
        return max(distance, 0.0) / max(self._span, 1e-300) * self.slack

    def _lifted(self, matrix: Symmetric, lacking: float) -> Symmetric:
        share, anchor = self._share(lacking), self.anchor
        if not share:
            return matrix
        if anchor is None:
            return matrix.shifted(share * self.metric)
        share = min(share, 1 - 1e-6)  # no entry may become zero
        diagonal = matrix.diagonal + share * (anchor.diagonal - matrix.diagonal)
        if anchor.matrix is None:
            return matrix.rebuilt(1 - share, diagonal)
        return matrix.with_values(
            matrix.values + share * (anchor.matrix.values - matrix.values), diagonal
        )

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
