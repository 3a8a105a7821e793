"""Turn an unfinished iterate into a matrix that is proven to meet the floor.

Eigenvalues are measured in a diagonal metric. If X − floor lacks δ in it, δ times the metric is
added to X's diagonal, and variables whose variances are fixed are scaled back to them. That would
move their fixed entries, so where they have any, X moves toward the anchor instead.
"""

from __future__ import annotations

import contextlib
import math

from fspd_xp._backend import Array, DType, as_float64
from fspd_xp._linalg import lanczos
from fspd_xp._matrix import Symmetric
from fspd_xp._repair.floor import proves_floor
from fspd_xp._repair.nearest.anchor import LENIENCE, Anchor, slack_of
from fspd_xp._repair.nearest.problem import NearestProblem

#: A Cholesky factorisation proves the floor if it costs no more than this for each non-zero,
#: which is about what the Lanczos run would that stands in for it.
_PROOF_OPERATIONS = 2e4
#: The most Lanczos steps: for a guess that Cholesky will check, and for a bound.
_STEPS_TO_GUESS = 200
_STEPS_TO_BOUND = 6000


class Finish:
    """Turns an iterate into a valid matrix, which stays valid when it is rounded to `dtype`.

    Attributes
    ----------
    room : each variable's own scale, above its floor.
    metric : the diagonal in whose units a lack is measured.
    slack : the anchor's smallest eigenvalue in those units. It is 0 if there is no valid anchor.
    """

    def __init__(self, problem: NearestProblem, anchor: Anchor | None, dtype: DType) -> None:
        target = problem.target
        xp = target.backend.xp
        floor = problem.floor * (1 - LENIENCE)
        self._problem = problem
        self._dtype = dtype
        self._anchor = None if anchor is None else anchor.matrix
        if anchor is None:
            self.room = xp.maximum(xp.abs(target.diagonal), problem.floor)
        else:
            self.room = anchor.diagonal - floor

        if anchor is None or anchor.matrix is None:
            self.slack = 1.0
            self.metric = self.room * _cheapness(problem, self.room) ** 0.75
            tiny = 1e-4 * float(xp.min(self.room / self.metric))
            self._distance_per_lift = problem.distance(self._lifted(target, tiny)) / tiny
        else:
            self.slack = slack_of(anchor.matrix, floor) if anchor.is_valid else 0.0
            self.metric = self.room
            self._distance_per_lift = problem.distance(anchor.matrix)

    def affordable(self, distance: float) -> float:
        """Give the shortfall below the floor whose repair adds at most about `distance`."""
        return max(distance, 0.0) / max(self._distance_per_lift, 1e-300) * self.slack

    def _lifted(self, matrix: Symmetric, lack: float) -> Symmetric:
        if not lack:
            return matrix
        if self._anchor is not None:
            share = min(lack / (lack + self.slack), 1 - 1e-6)  # no entry may become zero
            values = matrix.values + share * (self._anchor.values - matrix.values)
            diagonal = matrix.diagonal + share * (self._anchor.diagonal - matrix.diagonal)
            return matrix.with_values(values, diagonal)
        return self.lifted_by(matrix, lack * self.metric)

    @property
    def can_lift_locally(self) -> bool:
        """Whether `lifted_by` keeps the fixed entries."""
        return self._anchor is None

    def lifted_by(self, matrix: Symmetric, added: Array) -> Symmetric:
        """Add to the diagonal, and scale the fixed variances back."""
        xp = matrix.backend.xp
        is_fixed = self._problem.has_fixed_variance
        scale = xp.where(is_fixed, xp.sqrt(self.room / (self.room + added)), 1.0)
        return matrix.rescaled(scale, xp.where(is_fixed, matrix.diagonal, matrix.diagonal + added))

    def _rounding(self, matrix: Symmetric) -> float:
        """How far rounding to the answer's dtype may move an eigenvalue."""
        xp = matrix.backend.xp
        scale = self.metric**-0.5
        row_sums = matrix.with_values(xp.abs(matrix.values), xp.abs(matrix.diagonal)) @ scale
        return 4 * float(xp.finfo(self._dtype).eps) * float(xp.max(row_sums * scale))

    def _lowest(self, matrix: Symmetric, enough: float, will_be_checked: bool) -> float:
        """A bound on the smallest eigenvalue of X − floor, or a good guess if it will be checked.

        The run ends once that is `enough`, or its doubt is small beside the lack.
        """
        run = lanczos.converging_for(matrix, scale=self.metric**-0.5, shift=self._problem.floor)
        with contextlib.closing(run):
            for ritz in run:
                low = ritz.smallest - ritz.residual if will_be_checked else ritz.lower_bound
                if low >= enough or ritz.smallest - low < -0.05 * ritz.smallest:
                    break
                if will_be_checked and ritz.steps >= _STEPS_TO_GUESS:
                    return ritz.smallest
                if ritz.steps >= _STEPS_TO_BOUND:
                    break
        return low

    def valid(self, matrix: Symmetric, affordable: float) -> tuple[Symmetric, str] | None:
        """Lift a matrix above the floor, and say what showed that it is.

        The answer is None if that takes a valid anchor, and there is none.
        """
        by_cholesky = matrix.factor_cost(matrix.bytes) <= _PROOF_OPERATIONS * matrix.nonzeros
        rounding = self._rounding(matrix)
        lack = max(rounding - self._lowest(matrix, rounding - affordable, by_cholesky), 0.0)
        while lack == 0 or self.slack > 0:
            lifted = self._lifted(matrix, lack)
            if not by_cholesky:
                return lifted, "lanczos"
            if proves_floor(lifted.astype(self._dtype), self._problem.floor):
                return lifted, "cholesky"
            if lack > 1e12:
                break
            lack = max(2 * lack, affordable / 2, rounding)
        return None


def _cheapness(problem: NearestProblem, room: Array) -> Array:
    """How many times less than is typical it costs to lift each variable by its own scale.

    The distance hardly sees small variances, so the search is slow to settle them.
    """
    target = problem.target
    xp = target.backend.xp
    on_diagonal = as_float64(problem.inverse_weights.diagonal)
    costs = room / xp.sqrt(xp.where(on_diagonal > 0, on_diagonal, 1.0))
    if xp.any(on_diagonal == 0):  # such a variable is lifted by shrinking its other entries
        off_diagonal = problem.inverse_weights.values
        weighted = target.values / xp.sqrt(xp.where(off_diagonal > 0, off_diagonal, math.inf))
        row_norms = xp.sqrt(target.with_values(weighted, on_diagonal).off_diagonal.squares)
        costs = xp.where(on_diagonal > 0, costs, row_norms)
    typical = max(math.sqrt(float(costs @ costs) / target.size), 1e-300)
    return typical / xp.minimum(xp.maximum(costs, 1e-6 * typical), typical)
