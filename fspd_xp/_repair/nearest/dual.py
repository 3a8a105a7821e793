"""The nearest matrix for large components, through a low-rank multiplier VVᵀ.

With X(V) = A + g ∘ VVᵀ, the dual objective is f(V) = ½ Σ g(VVᵀ)² + ⟨VVᵀ, A − floor⟩, and its
gradient is 2(X − floor)V. It has no constraints, so L-BFGS serves, and no eigendecomposition is
needed. Every V proves a lower bound on the distance. The search aims a little above the floor,
so that X meets the floor itself long before f has converged.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, cast, itemsize, median, slices, wide, zeros
from fspd_xp._linalg import lbfgs
from fspd_xp._linalg.lanczos import Ends
from fspd_xp._linalg.lbfgs import Lbfgs
from fspd_xp._matrix import Symmetric
from fspd_xp._matrix.masked import Masked, block_products
from fspd_xp._repair.nearest.goal import Goal, bound_terms, proven
from fspd_xp._repair.nearest.preconditioner import Preconditioner

#: Costless entries give this many times as much as the others, from where they last stood.
_COSTLESS = 10.0


class Dual:
    """The iteration, in units that make the variances about 1, and in float32 if that will do."""

    run: Lbfgs | None
    _curvature: Array

    def __init__(self, goal: Goal, metric: Array, room: Array, gap: float) -> None:
        self.goal, self.backend, xp = goal, goal.target.backend, goal.target.backend.xp
        self.unit = 4.0 ** round(math.log(median(metric), 4))
        self.metric, self.floor = metric / self.unit, goal.floor / self.unit
        self.room = room / self.unit
        self._most_lift = xp.where(goal.give.diagonal == 0, self.room / 2, math.inf)
        give, own = goal.give.values, goal.give.diagonal
        most, least = _range_of(goal.give)
        spread = float(xp.max(room) / xp.min(room)) ** 2 * most / least
        self.dtype = xp.float32 if gap >= 1e-3 and spread < 1e6 else xp.float64
        if goal.has_costless or most != 1:
            give, own = (xp.minimum(wide(g) / most, _COSTLESS) for g in (give, own))
        self.give_unit, target = most, goal.target
        as_is = self.unit == 1 and self.dtype != target.dtype  # the cast makes the copy
        values = cast(target.values if as_is else target.values / self.unit, self.dtype)
        self.masked = Masked(
            target.with_values(values, target.diagonal / self.unit),
            target.with_values(cast(give, self.dtype), own),
        )
        self.aim, self.factors = 0.0, zeros(self.backend, (target.size, 0), self.dtype)
        self.rng, self.run, self.reined = np.random.default_rng(0), None, goal.has_costless

    @property
    def aimed_floor(self) -> Array:
        """The floor that the search goes for."""
        return cast(
            self.floor + self.backend.xp.minimum(self.aim * self.metric, self._most_lift),
            self.dtype,
        )

    def matrix(self) -> Symmetric:
        """X, in the iteration's units."""
        if not self.factors.shape[1]:
            return self.masked.target
        return self.masked.matrix(self.factors, exactly=self.reined)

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

        times = block_products(matrix)

        def shifted(v: Array) -> Array:
            return v - (times(v) - floor * v) * (2 / top / scale)

        previous, block = block, shifted(block)
        for _ in range(min(int(3 / math.acosh(1 + 2 * depth)), 30)):
            previous, block = block, 2 * shifted(block) - previous
        block = block / xp.sqrt(xp.max(backend.row_squares(block) * scale[:, 0]))
        # f falls by t²·pull − t⁴·squares / 2 along t·block, if that pulls at all.
        pull = max(-float(xp.sum(block * (times(block) - floor * block))), 0.0)
        squares = self.sums(block, floor[:, 0])[1]
        least = 1e-3 * depth * top * float(xp.sum(block * block * scale))
        self.factors = xp.concat(
            [self.factors, block * math.sqrt(max(pull, least) / squares)], axis=1
        )

    def advance(self, steps: int, matrix: Symmetric) -> int:
        """Take up to so many steps from X = `matrix`, and return how many were possible."""
        xp, shape, taken = self.backend.xp, self.factors.shape, 0
        # Each row is scaled by an estimate of its curvature, for as long as that holds.
        reach = self.masked.give @ self.backend.row_squares(self.factors) / shape[1]
        curvature = xp.maximum(matrix.diagonal, cast(self.room, self.dtype)) + reach
        if self.run is None or float(xp.max(xp.abs(xp.log(curvature / self._curvature)))) > 1:
            self.run, self._curvature = None, curvature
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

    def limited_give(self) -> Symmetric | None:
        """Less give for the entries that cost far less than most beside their size, if any do."""
        xp, give = self.backend.xp, self.masked.give
        sizes = give.outer(cast(self.room[:, None], self.dtype))
        weights = give.total(lambda g, s: s / xp.where(g > 0, g, math.inf), give.values, sizes)
        count = give.total(lambda g: cast(g > 0, g.dtype), give.values)
        most = sizes * (count / max(weights, 1e-300))
        if give.total(lambda g, m: cast(g > 3 * m, g.dtype), give.values, most) <= count / 1000:
            return None
        return give.with_values(xp.minimum(give.values, most), give.diagonal)

    def rein_in(self, give: Symmetric) -> None:
        """Go on with less give, as very uneven give makes f ill-conditioned.

        With `recentre` after each round, this is the proximal point method, of the same answer.
        """
        self.run, self.reined = None, True
        matrix = self.matrix()
        self.masked = Masked(self.masked.target, give)
        self.recentre(matrix)

    def loosen(self, factor: float) -> None:
        """Let the entries of limited give take longer steps."""
        xp, give, matrix = self.backend.xp, self.masked.give, self.matrix()
        full = cast(wide(self.goal.give.values) / self.give_unit, self.dtype)
        looser = give.with_values(xp.minimum(give.values * factor, full), give.diagonal)
        self.masked = Masked(self.masked.target, looser)
        self.recentre(matrix)

    def _centre(self, held: Symmetric, kept: Callable[..., Array]) -> list[Array]:
        """The target's values and diagonal, but `kept` of another's where give is limited."""
        xp, parts = self.backend.xp, (held, self.goal.target, self.masked.give, self.goal.give)

        def merged(x: Array, a: Array, given: Array, give: Array) -> Array:
            share = wide(given) * self.give_unit / xp.where(give > 0, wide(give), math.inf)
            limited = (give > 0) & (share < 0.999)
            return xp.where(limited, kept(wide(x) * self.unit, a, share), a)

        return [merged(*(m.values for m in parts)), merged(*(m.diagonal for m in parts))]

    def recentre(self, matrix: Symmetric) -> float:
        """Let the entries of limited give start from X. Returns how far their start moved."""
        xp, old, give = self.backend.xp, self.masked.target, self.masked.give
        values, own = self._centre(matrix, lambda x, a, share: x - share * (x - a))
        new = old.with_values(cast(values / self.unit, self.dtype), own / self.unit)
        self.masked = Masked(new, give)
        moved = Goal(old, give, xp.zeros_like(own)).distance(new)
        return self.unit * moved / math.sqrt(self.give_unit)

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
        centre, spill = [target.values, target.diagonal], xp.zeros_like(own)
        if self.reined:
            centre = self._centre(self.masked.target, lambda x, *_: x)
        if self.goal.has_costless:  # the multiplier's entries there move to its diagonal
            lost = bound_terms(xp, entries, target.values, give.values)[2]
            spill = target.with_values(lost, own).off_diagonal.radius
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
