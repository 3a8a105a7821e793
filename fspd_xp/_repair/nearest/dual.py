"""The nearest matrix for large components, through a low-rank multiplier VVᵀ.

With the symbols of problem.py, let X(V) = A + g ∘ VVᵀ. The dual objective is

    f(V) = ½ Σ g(VVᵀ)² + ⟨VVᵀ, A − floor⟩,  with the gradient 2(X − floor)V

(Malick 2004 has the dual, and Burer and Monteiro 2003 the low rank). It has no constraints, so
L-BFGS serves, and no eigendecomposition is needed. Every V proves a lower bound on the distance.
The search aims a little above the floor, so that X meets the floor long before f has converged.

Where g is infinite or very uneven, f is ill-conditioned. Then g is capped, and after each round the
capped entries of A move to where X stands. That is the proximal point method (Rockafellar 1976),
which has the same answer.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, as_float64, cast, itemsize, median, slices, zeros
from fspd_xp._linalg import lbfgs
from fspd_xp._linalg.lanczos import RitzValues
from fspd_xp._matrix import Symmetric
from fspd_xp._matrix.masked import Masked, block_products
from fspd_xp._repair.nearest.filters import below_floor
from fspd_xp._repair.nearest.preconditioner import Preconditioner
from fspd_xp._repair.nearest.problem import NearestProblem, costed, lower_bound

#: The cap on g for costless entries, as a multiple of the largest finite one.
_COSTLESS = 10.0
#: Finite g are capped if some entries cost this many times less than is typical of their rows. The
#: caps start at this share of the g of a typical entry.
_UNEVEN = 30
_FIRST_CAP = 0.1
#: float32 will do for a `gap` from this up, if the problem's condition is below the next.
_SINGLE_FROM_GAP = 1e-3
_SINGLE_UP_TO_CONDITION = 1e6
_MOST_FILTER_STEPS = 30


class Progress(NamedTuple):
    """X's distance from the target, and the lower bound; both only as exact as the iteration."""

    distance: float
    lower_bound: float
    doubling_aim: float  # the aim that would double the distance, to first order


class Dual:
    """The low-rank dual iteration, in units that make the variances and the largest g about 1.

    Attributes
    ----------
    factors : V.
    masked : A and g as the iteration sees them.
    aim : how far above the floor the search aims, in units of `metric`.
    is_proximal : whether some of g is capped.
    """

    def __init__(self, problem: NearestProblem, metric: Array, room: Array, gap: float) -> None:
        self.problem = problem
        self.backend = problem.target.backend
        xp = self.backend.xp
        self._unit = 4.0 ** round(math.log(median(metric), 4))  # a power of 2 rounds nothing
        self.metric = metric / self._unit
        self.floor = problem.floor / self._unit
        self._room = room / self._unit
        # A fixed variance cannot meet an aim that takes all its room.
        self._highest_lift = xp.where(problem.has_fixed_variance, self._room / 2, math.inf)

        least, self._weight_unit = _finite_range(problem.inverse_weights)
        condition = float(xp.max(room) / xp.min(room)) ** 2 * self._weight_unit / least
        is_easy = gap >= _SINGLE_FROM_GAP and condition < _SINGLE_UP_TO_CONDITION
        self.dtype = xp.float32 if is_easy else xp.float64
        self.masked = Masked(self._scaled_target(), self._scaled_inverse_weights())

        self.factors = zeros(self.backend, (problem.target.size, 0), self.dtype)
        self.aim = 0.0
        self.is_proximal = problem.has_costless
        self._rng = np.random.default_rng(0)
        self._run: tuple[lbfgs.Lbfgs, Preconditioner] | None = None

    def _scaled_target(self) -> Symmetric:
        target = self.problem.target
        cast_will_copy = self._unit == 1 and self.dtype != target.dtype
        values = target.values if cast_will_copy else target.values / self._unit
        return target.with_values(cast(values, self.dtype), target.diagonal / self._unit)

    def _scaled_inverse_weights(self) -> Symmetric:
        given = self.problem.inverse_weights
        values = given.values
        diagonal = given.diagonal
        if self.problem.has_costless or self._weight_unit != 1:
            values = self.backend.xp.minimum(as_float64(values) / self._weight_unit, _COSTLESS)
            diagonal = self.backend.xp.minimum(as_float64(diagonal) / self._weight_unit, _COSTLESS)
        return given.with_values(cast(values, self.dtype), diagonal)

    @property
    def rank(self) -> int:
        """The number of columns of V."""
        return self.factors.shape[1]

    def _aimed_floor(self) -> Array:
        lift = self.backend.xp.minimum(self.aim * self.metric, self._highest_lift)
        return cast(self.floor + lift, self.dtype)

    def matrix(self) -> Symmetric:
        """Form the present X, in the iteration's units."""
        if not self.rank:
            return self.masked.target
        return self.masked.matrix(self.factors, exactly=self.is_proximal)

    def _terms(self, factors: Array, floor: Array) -> tuple[Array, Array, Array]:
        """Form ⟨VVᵀ, A − floor⟩, Σ g(VVᵀ)² and (X − floor)V. All stay on the device."""
        xp = self.backend.xp
        product, row_squares = self.masked.step(factors)
        product -= floor[:, None] * factors
        squares = xp.sum(row_squares)
        # ⟨VVᵀ, X − floor⟩ is the sum of the first two.
        both = xp.sum(as_float64(self.backend.row_dots(product, factors)))
        return both - squares, squares, product

    def progress(self) -> Progress:
        """Give the present distance and its bound, in the problem's units."""
        xp = self.backend.xp
        terms = self._terms(self.factors, cast(self.floor, self.dtype))[:2]
        weighted = as_float64(self.backend.row_squares(self.factors)) * self.metric
        inner, squares, trace = self.backend.to_host(xp.stack([*terms, xp.sum(weighted)])).tolist()
        unit = self._unit / math.sqrt(self._weight_unit)
        return Progress(
            distance=unit * math.sqrt(squares),
            lower_bound=unit * float(lower_bound(inner, squares)),
            doubling_aim=squares / max(trace, 1e-300),
        )

    # The minimisation

    def add_columns(self, count: int, matrix: Symmetric, ritz: RitzValues) -> None:
        """Raise the rank, in directions in which X = `matrix` lies below the aim."""
        backend = self.backend
        xp = backend.xp
        self._run = None
        backend.memory.require(
            lbfgs.VECTORS * matrix.size * (self.rank + count) * itemsize(xp, self.dtype),
            f"The nearest matrix, at rank {self.rank + count:,},",
            "Raise gap, or use repair.",
        )
        times = block_products(matrix)
        floor = self._aimed_floor()[:, None]
        metric = cast(self.metric, self.dtype)[:, None]
        top = 1.05 * max(ritz.largest, 1e-3)
        depth = max(self.aim - ritz.smallest, 1e-6 * top) / top

        noise = backend.asarray(self._rng.standard_normal((matrix.size, count)), self.dtype)
        steps = min(int(3 / math.acosh(1 + 2 * depth)), _MOST_FILTER_STEPS)
        block = below_floor(times, floor, metric, top, noise / xp.sqrt(metric), steps)
        block = block / xp.sqrt(xp.max(backend.row_squares(block) * metric[:, 0]))

        # Along t · block, f falls by t² · descent − t⁴ · squares / 2.
        descent = -float(xp.sum(block * (times(block) - floor * block)))
        least_descent = 1e-3 * depth * top * float(xp.sum(block * block * metric))
        squares = float(self._terms(block, floor[:, 0])[1])
        # Where nothing may move, it falls for ever.
        length = math.sqrt(max(descent, least_descent) / squares) if squares else 1.0
        self.factors = xp.concat([self.factors, block * length], axis=1)

    def advance(self, steps: int, matrix: Symmetric) -> int:
        """Take up to so many steps from X = `matrix`, and return how many were possible."""
        run, preconditioner = self._resumed(matrix)
        taken = 0
        while taken < steps and run.step():
            taken += 1
        self.factors = preconditioner.factors(
            self.backend.xp.reshape(run.point, self.factors.shape)
        )
        return taken

    def _resumed(self, matrix: Symmetric) -> tuple[lbfgs.Lbfgs, Preconditioner]:
        """The last run, for as long as its preconditioner suits the curvature; or a new one."""
        xp = self.backend.xp
        from_squares = (
            self.masked.inverse_weights @ self.backend.row_squares(self.factors) / self.rank
        )
        curvature = xp.maximum(matrix.diagonal, cast(self._room, self.dtype)) + from_squares
        if self._run is not None:
            drift = xp.max(xp.abs(xp.log(curvature / self._run[1].curvature)))
            if float(drift) <= 1:
                self._run[0].change_objective(self._objective(self._run[1]))
                return self._run
            self._run = None  # which frees its history before the next is made
        preconditioner = Preconditioner(matrix, curvature)
        point = xp.reshape(preconditioner.point(self.factors), (-1,))
        self._run = (
            lbfgs.Lbfgs(self.backend, self._objective(preconditioner), point),
            preconditioner,
        )
        return self._run

    def _objective(self, preconditioner: Preconditioner) -> lbfgs.Objective:
        xp = self.backend.xp
        floor = self._aimed_floor()
        shape = self.factors.shape

        def value_and_gradient(point: Array) -> tuple[Array, Array]:
            factors = preconditioner.factors(xp.reshape(point, shape))
            inner, squares, half_gradient = self._terms(factors, floor)
            return inner + squares / 2, xp.reshape(preconditioner.gradient(half_gradient), (-1,))

        return value_and_gradient

    # The proximal point method

    def capped_weights(self) -> Symmetric | None:
        """Cap g where an entry costs far less than the others in its rows. None if few do."""
        xp = self.backend.xp
        matrix = self.masked.inverse_weights
        g = matrix.values
        room = cast(self._room, self.dtype)

        def row_sums(values: Array) -> Array:
            return matrix.with_values(values, xp.zeros_like(room)) @ xp.ones_like(room)

        # What it costs to move an entry by the scale of its variables, and each row's mean of that.
        costs = matrix.outer(room[:, None]) / xp.where(g > 0, g, math.inf)
        counts = row_sums(cast(g > 0, self.dtype))
        typical = xp.where(counts > 0, row_sums(costs), 1.0) / xp.maximum(counts, 1.0)
        caps = matrix.outer((room / xp.sqrt(typical))[:, None])
        n_far_above = matrix.total(lambda g, cap: cast(g > _UNEVEN * cap, g.dtype), g, caps)
        if n_far_above <= float(xp.sum(counts)) / 1000:
            return None
        return matrix.with_values(xp.minimum(g, _FIRST_CAP * caps), matrix.diagonal)

    def go_proximal(self, capped: Symmetric) -> None:
        """Go on from the present X with these inverse weights."""
        self._run = None
        self.is_proximal = True
        self._switch_weights(capped)

    def raise_caps(self, factor: float) -> None:
        """Let the capped entries take longer steps."""
        capped = self.masked.inverse_weights
        full = cast(as_float64(self.problem.inverse_weights.values) / self._weight_unit, self.dtype)
        raised = self.backend.xp.minimum(capped.values * factor, full)
        self._switch_weights(capped.with_values(raised, capped.diagonal))

    def _switch_weights(self, inverse_weights: Symmetric) -> None:
        matrix = self.matrix()
        self.masked = Masked(self.masked.target, inverse_weights)
        self.recentre(matrix)

    def _moved_target(self, toward: Symmetric, in_part: bool) -> list[Array]:
        """A's values and diagonal, with each capped entry moved to `toward`.

        `in_part` holds an entry back by its share of the full g, as the proximal step does.
        """
        xp = self.backend.xp

        def moved(x: Array, target: Array, capped: Array, full: Array) -> Array:
            share = (
                as_float64(capped)
                * self._weight_unit
                / xp.where(full > 0, as_float64(full), math.inf)
            )
            x = as_float64(x) * self._unit
            if in_part:
                x = x - share * (x - target)
            return xp.where((full > 0) & (share < 0.999), x, target)

        problem = self.problem
        matrices = (toward, problem.target, self.masked.inverse_weights, problem.inverse_weights)
        return [moved(*(m.values for m in matrices)), moved(*(m.diagonal for m in matrices))]

    def recentre(self, matrix: Symmetric) -> float:
        """Take a proximal step to X = `matrix`, and return its length."""
        old = self.masked.target
        capped = self.masked.inverse_weights
        values, diagonal = self._moved_target(matrix, in_part=True)
        new = old.with_values(cast(values / self._unit, self.dtype), diagonal / self._unit)
        self.masked = Masked(new, capped)
        length = NearestProblem(old, capped, self.floor).distance(new)
        return self._unit * length / math.sqrt(self._weight_unit)

    # The answer

    def exact(self) -> tuple[Symmetric, float]:
        """X in float64, exactly symmetric and in the problem's units, and the bound of V."""
        target = self.problem.target
        factors = as_float64(self.factors)
        values = target.outer(factors)
        diagonal = self.backend.row_squares(factors)
        bound = self._bound_of(values, diagonal)

        start = [target.values, target.diagonal]
        if self.is_proximal:
            start = self._moved_target(self.masked.target, in_part=False)
        # In place, the multiplier's values become X's.
        values *= self.masked.inverse_weights.values
        values *= self._unit
        values += start[0]
        diagonal = start[1] + self._unit * diagonal * as_float64(
            self.masked.inverse_weights.diagonal
        )
        return target.with_values(values, diagonal), bound

    def _bound_of(self, values: Array, diagonal: Array) -> float:
        """Give the lower bound that a multiplier proves, for the problem as it was given."""
        xp = self.backend.xp
        target = self.problem.target
        g = self.problem.inverse_weights
        # ⟨Z, A⟩ and Σ gZ² off the diagonal. The diagonal's terms are added below.
        inner = target.total(lambda z, a, g: costed(xp, z, g) * a, values, target.values, g.values)
        squares = target.total(lambda z, g: costed(xp, g, g) * z * z, values, g.values)
        if self.problem.has_costless:
            # Z must be 0 at the costless entries. By Gershgorin's theorem it stays semidefinite
            # if what is taken out of each row is added to its diagonal.
            lost = target.with_values(values - costed(xp, values, g.values), diagonal)
            diagonal = diagonal + lost.off_diagonal.radius
            if xp.any(xp.isinf(g.diagonal) & (diagonal > 0)):
                return 0.0
        inner += float(xp.sum(diagonal * (target.diagonal - self.problem.floor)))
        squares += float(
            xp.sum(costed(xp, as_float64(g.diagonal), g.diagonal) * diagonal * diagonal)
        )
        return float(lower_bound(inner, squares))


def _finite_range(inverse_weights: Symmetric) -> tuple[float, float]:
    """Give the least and the largest of the values that are neither zero nor infinite."""
    backend = inverse_weights.backend
    xp = backend.xp
    flat = xp.reshape(inverse_weights.values, (-1,))
    chunks = [inverse_weights.diagonal, *(flat[some] for some in slices(backend, flat.shape[0], 1))]
    extremes = []
    for chunk in chunks:
        counts = (chunk > 0) & (chunk < math.inf)
        extremes += [
            xp.min(xp.where(counts, chunk, math.inf)),
            xp.max(xp.where(counts, chunk, 0.0)),
        ]
    least, largest = backend.to_host(xp.stack(extremes)).reshape(-1, 2).T
    if not largest.any():
        return 1.0, 1.0
    return float(least.min()), float(largest.max())
