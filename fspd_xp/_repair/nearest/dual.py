"""The nearest matrix for large components, through a low-rank multiplier VVᵀ.

With X(V) = A + g ∘ VVᵀ, the dual objective is f(V) = ½ Σ g(VVᵀ)² + ⟨VVᵀ, A − floor⟩, and its
gradient is 2(X − floor)V. It has no constraints, so L-BFGS serves, and no eigendecomposition is
needed. Every V proves a lower bound on the distance. The search aims a little above the floor,
so that X meets the floor itself long before f has converged.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, cast, itemsize, median, slices, wide, zeros
from fspd_xp._linalg import lbfgs
from fspd_xp._linalg.lanczos import Ends
from fspd_xp._linalg.lbfgs import Lbfgs
from fspd_xp._matrix import Symmetric
from fspd_xp._matrix.masked import Masked
from fspd_xp._repair.nearest.goal import Goal, bound_terms, proven
from fspd_xp._repair.nearest.preconditioner import Preconditioner

#: Costless entries give this many times as much as the others, from where they last stood.
_COSTLESS = 10.0
AMP, CURV = 5.0, 1.0


class Dual:
    """The iteration, in units that make the variances about 1, and in float32 if that will do."""

    run: Lbfgs | None

    def __init__(self, goal: Goal, metric: Array, gap: float) -> None:
        self.goal, self.backend, xp = goal, goal.target.backend, goal.target.backend.xp
        self.unit = 4.0 ** round(math.log(median(metric), 4))
        self.metric, self.floor = metric / self.unit, goal.floor / self.unit
        give, own = goal.give.values, goal.give.diagonal
        most, least = _range_of(goal.give)
        spread = float(xp.max(self.metric) / xp.min(self.metric)) ** 2 * most / least
        self.dtype = xp.float32 if gap >= 1e-3 and spread < 1e6 else xp.float64
        if goal.has_costless or most != 1:
            give, own = (xp.minimum(wide(g) / most, _COSTLESS) for g in (give, own))
        self.give_unit, target = most, goal.target
        values = cast(target.values, self.dtype)
        values = values / self.unit if self.unit != 1 or values is target.values else values
        self.masked = Masked(
            target.with_values(values, target.diagonal / self.unit),
            target.with_values(cast(give, self.dtype), own),
        )
        self.aim, self.factors = 0.0, zeros(self.backend, (target.size, 0), self.dtype)
        self.rng, self.run = np.random.default_rng(0), None

    @property
    def aimed_floor(self) -> Array:
        """The floor that the search goes for."""
        return cast(self.floor + self.aim * self.metric, self.dtype)

    def matrix(self) -> Symmetric:
        """X, in the iteration's units."""
        return self.masked.matrix(self.factors) if self.factors.shape[1] else self.masked.target

    def sums(self, factors: Array, floor: Array) -> tuple[float, float, Array]:
        """⟨VVᵀ, A − floor⟩, Σ g(VVᵀ)², and (X − floor)V."""
        xp, (pull, squares) = self.backend.xp, self.masked.step(factors)
        pull -= floor[:, None] * factors
        rows = xp.vecdot(pull, factors) if self.backend.threaded else xp.sum(pull * factors, axis=1)
        inner, total = self.backend.to_host(xp.stack([xp.sum(wide(rows)), xp.sum(squares)]))
        return float(inner - total), float(total), pull

    def widen(self, count: int, matrix: Symmetric, ends: Ends) -> None:
        """Add columns that lean toward the eigenvectors below the aim, by a Chebyshev filter."""
        backend, xp, floor = self.backend, self.backend.xp, self.aimed_floor[:, None]
        (p, rank), self.run = self.factors.shape, None
        advice = "Raise gap, or use repair."
        size = lbfgs.VECTORS * p * (rank + count) * itemsize(xp, self.dtype)
        backend.memory.require(size, f"The nearest matrix, at rank {rank + count:,},", advice)
        scale, top = cast(self.metric, self.dtype)[:, None], 1.05 * max(ends.largest, 1e-3)
        depth = max(self.aim - ends.smallest, 1e-6 * top) / top
        block = backend.asarray(self.rng.standard_normal((p, count)), self.dtype) / xp.sqrt(scale)

        def shifted(v: Array) -> Array:
            return v - (matrix @ v - floor * v) * (2 / top / scale)

        previous, block = block, shifted(block)
        for _ in range(min(int(AMP / math.acosh(1 + 2 * depth)), 30)):
            previous, block = block, 2 * shifted(block) - previous
        block = block / xp.sqrt(xp.max(backend.row_squares(block) * scale[:, 0]))
        # f falls by t²·pull − t⁴·squares / 2 along t·block, if that pulls at all.
        pull = max(-float(xp.sum(block * (matrix @ block - floor * block))), 0.0)
        squares = self.sums(block, floor[:, 0])[1]
        least = 1e-3 * depth * top * float(xp.sum(block * block * scale))
        self.factors = xp.concat(
            [self.factors, block * math.sqrt(max(pull, least) / squares)], axis=1
        )

    def advance(self, steps: int, matrix: Symmetric) -> int:
        """Take up to so many steps from X = `matrix`, and return how many were possible."""
        xp, shape, taken = self.backend.xp, self.factors.shape, 0
        if self.run is None:  # scale each row by an estimate of its curvature
            reach = self.masked.give @ self.backend.row_squares(self.factors) / shape[1]
            curvature = xp.maximum(matrix.diagonal, cast(self.metric, self.dtype)) + CURV * reach
            self._change = Preconditioner(matrix, curvature)
            point = xp.reshape(self._change.point(self.factors), (-1,))
            self.run = Lbfgs(self.backend, self._objective(), point)
        else:
            self.run.change_objective(self._objective())
        while taken < steps and self.run.step():
            taken += 1
        self.factors = self._change.factors(xp.reshape(self.run.point, shape))
        return taken

    def _objective(self) -> lbfgs.Objective:
        xp, floor, shape = self.backend.xp, self.aimed_floor, self.factors.shape

        def value_and_gradient(point: Array) -> tuple[float, Array]:
            pull, squares, gradient = self.sums(
                self._change.factors(xp.reshape(point, shape)), floor
            )
            return pull + squares / 2, xp.reshape(self._change.gradient(gradient), (-1,))

        return value_and_gradient

    def standing(self) -> Standing:
        """Where the search is, in the goal's units."""
        pull, squares, _ = self.sums(self.factors, cast(self.floor, self.dtype))
        trace = float(
            self.backend.xp.sum(wide(self.backend.row_squares(self.factors)) * self.metric)
        )
        unit = self.unit / math.sqrt(self.give_unit)
        return Standing(
            unit * math.sqrt(squares),
            unit * float(proven(pull, squares)),
            squares / max(trace, 1e-300),
        )

    def recentre(self, matrix: Symmetric) -> float:
        """Let the costless entries give from where X has them. Returns how far they had moved."""
        xp, old, give = self.backend.xp, self.masked.target, self.goal.give
        parts = (
            (give.values, matrix.values, old.values),
            (give.diagonal, matrix.diagonal, old.diagonal),
        )
        new = old.with_values(*(xp.where(xp.isinf(g), x, a) for g, x, a in parts))
        moved = old.total(lambda a, b: (a - b) ** 2, new.values, old.values)
        moved += float(xp.sum((new.diagonal - old.diagonal) ** 2))
        self.masked = Masked(new, self.masked.give)
        return self.unit * math.sqrt(moved / _COSTLESS / self.give_unit)

    def exact(self) -> tuple[Symmetric, float]:
        """X in float64, exactly symmetric and in the goal's units, and the bound that V proves."""
        (target, give), xp, factors = (
            (self.goal.target, self.goal.give),
            self.backend.xp,
            wide(self.factors),
        )
        entries, own = target.outer(factors), self.backend.row_squares(factors)
        pull, squares = (
            target.total(
                lambda *arrays, k=k: bound_terms(xp, *arrays)[k],
                entries,
                target.values,
                give.values,
            )
            for k in (0, 1)
        )
        centre, spill = (target.values, target.diagonal), xp.zeros_like(own)
        if self.goal.has_costless:  # the multiplier's entries there move to its diagonal
            lost = bound_terms(xp, entries, target.values, give.values)[2]
            spill = target.with_values(lost, own).off_diagonal.radius
            moved = (self.masked.target.values, self.masked.target.diagonal)
            parts = zip((give.values, give.diagonal), moved, centre, strict=True)
            centre = tuple(xp.where(xp.isinf(g), wide(x) * self.unit, a) for g, x, a in parts)
        terms = bound_terms(xp, own + spill, target.diagonal - self.goal.floor, wide(give.diagonal))
        least = float(proven(pull + float(xp.sum(terms[0])), squares + float(xp.sum(terms[1]))))
        entries *= self.masked.give.values
        entries *= self.unit
        entries += centre[0]
        diagonal = centre[1] + self.unit * own * wide(self.masked.give.diagonal)
        return target.with_values(entries, diagonal), 0.0 if xp.any(terms[2] > 0) else least


class Standing(NamedTuple):
    """How far X lies from the target, and the bound, both only as exact as the iteration."""

    moved: float
    least: float
    aim_per_gap: float  # the aim that would double the distance, to first order


def _range_of(give: Symmetric) -> tuple[float, float]:
    """The largest and the least give that is neither zero nor infinite."""
    xp, ends = give.backend.xp, []
    flat = xp.reshape(give.values, (-1,))
    for part in [give.diagonal, *(flat[some] for some in slices(give.backend, flat.shape[0], 1))]:
        usable = (part > 0) & (part < math.inf)
        ends.append(
            xp.stack(
                [xp.max(xp.where(usable, part, 0.0)), xp.min(xp.where(usable, part, math.inf))]
            )
        )
    table = give.backend.to_host(xp.stack(ends))
    return (float(table[:, 0].max()), float(table[:, 1].min())) if table[:, 0].max() else (1.0, 1.0)


AMP, CURV = 3.0, 1.0
