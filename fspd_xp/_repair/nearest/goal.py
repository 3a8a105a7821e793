"""The problem: minimise Σ (X − A)ᵢⱼ² / gᵢⱼ, subject to X ⪰ diag(floor).

The give g is 0 for an entry that may not move, and infinite for one that costs nothing.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, wide
from fspd_xp._matrix import Symmetric


@dataclass(frozen=True)
class Constraints:
    """What the user asked for beyond the zeros. Each may have any form."""

    fixed: Symmetric | None = None  # not zero where an entry must stay
    weights: Symmetric | Array | None = None  # a vector stands for wᵢwⱼ
    unknown: float | None = None  # the value that marks an unknown entry


@dataclass(frozen=True)
class Goal:
    """`give` has the form and the zeros of `target`."""

    target: Symmetric
    give: Symmetric
    floor: Array
    has_costless: bool = False

    @classmethod
    def of(cls, target: Symmetric, floor: Array, keep_diagonal: bool, asked: Constraints) -> Goal:
        """Turn the user's constraints into the give of each entry."""
        xp, weights = target.backend.xp, asked.weights
        give = xp.astype(target.values != 0, xp.float32)
        own = xp.zeros_like(floor) if keep_diagonal else xp.ones_like(floor)

        def over(old: Array, weight: Array) -> Array:
            return xp.where(
                weight > 0,
                wide(old) / xp.where(weight > 0, weight, 1.0),
                xp.where(old > 0, math.inf, xp.zeros_like(weight)),
            )

        if isinstance(weights, Symmetric):
            give, own = (
                over(give, wide(target.values_of(weights))),
                over(own, wide(weights.diagonal)),
            )
        elif weights is not None:
            give, own = over(give, target.outer(weights[:, None])), over(own, weights**2)
        if asked.unknown is not None:
            give = xp.where(target.values == asked.unknown, math.inf, give)
        if asked.fixed is not None:
            give = xp.where(target.values_of(asked.fixed) != 0, 0.0, give)
            own = xp.where(asked.fixed.diagonal != 0, 0.0, own)
        matrix = target.with_values(give, own)
        return cls(
            target, matrix, floor, bool(xp.any(xp.isinf(matrix.values)) | xp.any(xp.isinf(own)))
        )

    def part(self, members: np.ndarray) -> Goal:
        """The problem of some whole components."""
        target = self.target.submatrix(members)
        floor = target.backend.xp.take(self.floor, target.backend.asarray(members))
        return replace(self, target=target, give=self.give.submatrix(members), floor=floor)

    def distance(self, matrix: Symmetric) -> float:
        """How far a matrix of the target's form lies from it."""
        xp, target = self.target.backend.xp, self.target
        terms = functools.partial(cost, xp)
        own = terms(*(wide(m.diagonal) for m in (matrix, target, self.give)))
        return math.sqrt(
            target.total(terms, matrix.values, target.values, self.give.values) + float(xp.sum(own))
        )


def cost(xp: Any, entries: Array, target: Array, give: Array) -> Array:
    """Each entry's share of the squared distance."""
    return (entries - target) ** 2 / xp.where(give > 0, give, 1.0)


def bound_terms(
    xp: Any, multiplier: Array, target: Array, give: Array
) -> tuple[Array, Array, Array]:
    """For a semidefinite Z, the terms of ⟨Z, A⟩ and Σ gZ², and what lies on costless entries."""
    costless = xp.isinf(give)
    kept = xp.where(costless, 0.0, multiplier)
    return kept * target, xp.where(costless, 0.0, give) * kept * kept, xp.abs(multiplier - kept)


def proven(pull: Array | float, squares: Array | float) -> np.ndarray:
    """No feasible matrix is nearer than −⟨Z, A − floor⟩ / √(Σ gZ²), by Cauchy–Schwarz."""
    return np.asarray(
        np.maximum(-np.asarray(pull), 0)
        / np.sqrt(np.where(np.asarray(squares) > 0, squares, np.inf))
    )


class Found(NamedTuple):
    """How the work on some components went."""

    distance: float = 0.0
    least: float = 0.0
    converged: bool = True
    iterations: int = 0
    verified: str = "eigvalsh"

    def beside(self, other: Found) -> Found:
        """The account of both parts together."""
        return Found(
            math.hypot(self.distance, other.distance),
            math.hypot(self.least, other.least),
            self.converged and other.converged,
            max(self.iterations, other.iterations),
            self.verified if other.verified == "eigvalsh" else other.verified,
        )
