"""The problem that every solver in this folder shares.

    minimise  Σ (X − A)ᵢⱼ² / gᵢⱼ   subject to  X ⪰ diag(floor)

A is the target, and g holds the inverse weights (Higham 2002 has the case without zeros). An entry
with g = 0 is fixed, as every zero of A is. One with g = ∞ is costless: it is unknown, or has no
weight.

Any semidefinite Z bounds the distance from below. A feasible X has ⟨Z, X − floor⟩ ≥ 0, so by
Cauchy–Schwarz it lies at least −⟨Z, A − floor⟩ / √(Σ gZ²) from A. The solvers stop on that bound.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Namespace, as_float64
from fspd_xp._matrix import Symmetric


@dataclass(frozen=True)
class Constraints:
    """What the user asked for beyond the zeros. Each may be dense or sparse."""

    fixed: Symmetric | None = None  # not zero where an entry must stay
    weights: Symmetric | Array | None = None  # a vector stands for wᵢwⱼ
    unknown: float | None = None  # the value that marks an unknown entry


def _divided(xp: Namespace, inverse_weights: Array, weights: Array) -> Array:
    """G / w, where a fixed entry stays fixed and any other becomes costless if w is 0."""
    without_weight = xp.where(inverse_weights > 0, math.inf, xp.zeros_like(weights))
    quotient = as_float64(inverse_weights) / xp.where(weights > 0, weights, 1.0)
    return xp.where(weights > 0, quotient, without_weight)


@dataclass(frozen=True)
class NearestProblem:
    """A target matrix, a floor, and the cost of moving each entry.

    `inverse_weights` has the storage and the zeros of `target`.
    """

    target: Symmetric
    inverse_weights: Symmetric
    floor: Array
    has_costless: bool = False

    @classmethod
    def of(
        cls, target: Symmetric, floor: Array, keep_diagonal: bool, constraints: Constraints
    ) -> NearestProblem:
        """Turn the user's constraints into an inverse weight for each entry."""
        xp = target.backend.xp
        off_diagonal = xp.astype(target.values != 0, xp.float32)
        diagonal = xp.zeros_like(floor) if keep_diagonal else xp.ones_like(floor)

        weights = constraints.weights
        if isinstance(weights, Symmetric):
            off_diagonal = _divided(xp, off_diagonal, as_float64(target.values_of(weights)))
            diagonal = _divided(xp, diagonal, as_float64(weights.diagonal))
        elif weights is not None:
            off_diagonal = _divided(xp, off_diagonal, target.outer(weights[:, None]))
            diagonal = _divided(xp, diagonal, weights**2)
        if constraints.unknown is not None:
            off_diagonal = xp.where(target.values == constraints.unknown, math.inf, off_diagonal)
        if constraints.fixed is not None:
            off_diagonal = xp.where(target.values_of(constraints.fixed) != 0, 0.0, off_diagonal)
            diagonal = xp.where(constraints.fixed.diagonal != 0, 0.0, diagonal)

        inverse_weights = target.with_values(off_diagonal, diagonal)
        has_costless = xp.any(xp.isinf(inverse_weights.values)) | xp.any(xp.isinf(diagonal))
        return cls(target, inverse_weights, floor, bool(has_costless))

    @property
    def has_fixed_variance(self) -> Array:
        """Say for each variable whether its diagonal entry must stay."""
        return self.inverse_weights.diagonal == 0

    def floor_of(self, members: np.ndarray) -> Array:
        """The floors of some variables."""
        backend = self.target.backend
        return backend.xp.take(self.floor, backend.asarray(members))

    def part(self, members: np.ndarray) -> NearestProblem:
        """The problem of some whole components."""
        return replace(
            self,
            target=self.target.submatrix(members),
            inverse_weights=self.inverse_weights.submatrix(members),
            floor=self.floor_of(members),
        )

    def distance(self, matrix: Symmetric) -> float:
        """How far a matrix with the target's storage lies from it."""
        xp = self.target.backend.xp
        matrices = (matrix, self.target, self.inverse_weights)
        off_diagonal = self.target.total(functools.partial(cost, xp), *(m.values for m in matrices))
        diagonal = cost(xp, *(as_float64(m.diagonal) for m in matrices))
        return math.sqrt(off_diagonal + float(xp.sum(diagonal)))


def cost(xp: Namespace, entries: Array, target: Array, inverse_weights: Array) -> Array:
    """Each entry's share of the squared distance."""
    return (entries - target) ** 2 / xp.where(inverse_weights > 0, inverse_weights, 1.0)


def costed(xp: Namespace, entries: Array, inverse_weights: Array) -> Array:
    """Zero the entries that cost nothing to move.

    A multiplier proves nothing unless it is zero there. It stays semidefinite if the magnitudes
    that it loses are added to its diagonal.
    """
    return xp.where(xp.isinf(inverse_weights), 0.0, entries)


def lower_bound(inner: Array | float, squares: Array | float) -> np.ndarray:
    """Give the module's bound on the distance, from ⟨Z, A − floor⟩ and Σ gZ² on the host."""
    divisor = np.sqrt(np.where(np.asarray(squares) > 0, squares, np.inf))
    return np.asarray(np.maximum(-np.asarray(inner), 0) / divisor)


class Convergence(NamedTuple):
    """How near a solver came on some components."""

    distance: float = 0.0
    lower_bound: float = 0.0
    converged: bool = True
    iterations: int = 0
    verified: str = "eigvalsh"  # what showed that the floor holds

    @classmethod
    def of_all(cls, parts: Iterable[Convergence]) -> Convergence:
        """Combine the reports on several disjoint sets of components."""
        return functools.reduce(cls.joined, parts, cls())

    def joined(self, other: Convergence) -> Convergence:
        """Combine this report with that on another set of components."""
        return Convergence(
            distance=math.hypot(self.distance, other.distance),
            lower_bound=math.hypot(self.lower_bound, other.lower_bound),
            converged=self.converged and other.converged,
            iterations=max(self.iterations, other.iterations),
            verified=self.verified if other.verified == "eigvalsh" else other.verified,
        )
