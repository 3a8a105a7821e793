"""Some rows of centred data, their weights, and the sums of powers that give their moments."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from fspd_xp._backend import Array, Backend, Namespace, as_float64, zeros


class Powers(NamedTuple):
    """The exponents of a sum Σ wᵏ · yᵢ^left · yⱼ^right, over the rows that have both variables."""

    left: int
    right: int
    k: int = 1


class Rows(NamedTuple):
    """Some rows of data, with their missing values and their weights.

    `values` is (variables, rows), and is 0 wherever `seen` is.
    """

    values: Array
    seen: Array | None = None
    weights: Array | None = None  # (rows,)

    @classmethod
    def joined(cls, backend: Backend, parts: Sequence[Rows]) -> Rows:
        """The rows of all the parts."""
        values, seen, weights = zip(*parts, strict=True)
        return cls(
            backend.xp.concat(values, axis=1),
            None if seen[0] is None else backend.xp.concat(seen, axis=1),
            None if weights[0] is None else backend.xp.concat(weights),
        )

    def variables(self, backend: Backend, which: slice | Array) -> Rows:
        """Take some of the variables."""

        def pick(array: Array) -> Array:
            if isinstance(which, slice):
                return array[which, :]
            return backend.xp.take(array, which, axis=0)

        return Rows(pick(self.values), None if self.seen is None else pick(self.seen), self.weights)

    def with_values(self, values: Array) -> Rows:
        """Other values, with the same missing values."""
        return self._replace(values=values if self.seen is None else values * self.seen)

    def weighted(self, array: Array, k: int = 1) -> Array:
        """An array whose last axis is the rows, times the k-th power of their weights."""
        return array if self.weights is None or not k else array * self.weights**k

    def power(self, backend: Backend, exponent: int) -> Array:
        """Raise the values to a power, with 0 for the missing ones.

        Without missing values, one row of ones stands for the zeroth power of every variable.
        """
        if exponent:
            return self.values if exponent == 1 else self.values * self.values
        if self.seen is None:
            return zeros(backend, (1, self.values.shape[1]), self.values.dtype) + 1
        return self.seen

    def power_sum(self, backend: Backend, other: Rows, powers: Powers) -> Array:
        """Sum `powers` of each variable with each of `other`'s. The result broadcasts to a tile."""
        left = self.power(backend, powers.left)
        same = other is self and powers.left == powers.right  # then BLAS does half the work
        right = left if same else other.power(backend, powers.right)
        return self.weighted(left, powers.k) @ right.T

    def own_sum(self, backend: Backend, exponent: int, k: int = 1) -> Array:
        """Give Σ wᵏ · yᵢ^exponent. The result broadcasts to the variables."""
        return backend.xp.sum(self.weighted(self.power(backend, exponent), k), axis=1)


#: Changes each row by itself, so that it can be applied a chunk at a time.
Step: TypeAlias = Callable[[Rows], Rows]


def ratio(backend: Backend, sums: Array, mass: Array) -> Array:
    """Divide a sum by a count, with 0 where there are no rows."""
    return sums / backend.xp.where(mass > 0, mass, 1.0)


def powers_up_to(highest: int, is_weighted: bool) -> list[Powers]:
    """List the sums that covariances need (`highest` is 1), or adaptive weights too (2)."""
    pairs = itertools.product(range(highest + 1), repeat=2)
    of_weights = [Powers(0, 0, 0), Powers(0, 0, 2)] if is_weighted else []
    return [Powers(*pair) for pair in pairs] + of_weights


@dataclass(frozen=True)
class PowerSums:
    """Sums of powers over some rows, in float64, to which those of more rows can be added.

    Each has the shape of a tile, or length 1 along an axis whose variables all share it. The keys
    are plain tuples, so that a pickle names no private class.
    """

    terms: dict[tuple[int, int, int], Array]

    @classmethod
    def of(cls, backend: Backend, rows: Rows, other: Rows, wanted: Iterable[Powers]) -> PowerSums:
        """Multiply out the variables of `rows` with those of `other`, which may be the same."""
        # Among the same variables, the sums with the powers swapped are transposes.
        direct = (each for each in wanted if each.left >= each.right or other is not rows)
        return cls({(*each,): as_float64(rows.power_sum(backend, other, each)) for each in direct})

    def __getitem__(self, powers: tuple[int, int, int]) -> Array:
        left, right, k = powers
        if (left, right, k) in self.terms:
            return self.terms[left, right, k]
        # Without weights, every power of them has the same sum.
        return self[left, right, 1] if k != 1 else self.terms[right, left, k].T

    def __add__(self, other: PowerSums) -> PowerSums:
        if not (self.terms and other.terms):
            return self if self.terms else other
        # The first missing value widens a sum of shape (p, 1) or (1, 1), by broadcasting.
        return PowerSums({key: self[key] + other[key] for key in self.terms | other.terms})

    def changed(self, change: Callable[[Powers, Array], Array]) -> PowerSums:
        """Apply a function to each sum."""
        return PowerSums({key: change(Powers(*key), sums) for key, sums in self.terms.items()})

    def among(self, xp: Namespace, index: Array) -> PowerSums:
        """Take the sums of some of the variables."""

        def taken(_: Powers, sums: Array) -> Array:
            for axis in (0, 1):
                sums = xp.take(sums, index, axis=axis) if sums.shape[axis] > 1 else sums
            return sums

        return self.changed(taken)

    def scaled(self, factors: Array) -> PowerSums:
        """Give the sums of the variables times their (p, 1) factors."""

        def rescaled(powers: Powers, sums: Array) -> Array:
            sums = sums * factors**powers.left if powers.left else sums
            return sums * factors.T**powers.right if powers.right else sums

        return self.changed(rescaled)

    def own_sum(self, xp: Namespace, p: int, exponent: int, k: int = 1) -> Array:
        """Give Σ wᵏ · yᵢ^exponent for each of the `p` variables, from whole sums."""
        sums = self[min(exponent, 1), exponent // 2, k]
        return xp.linalg.diagonal(xp.broadcast_to(sums, (p, p)))


#: With an effective number of rows less than this above one, rounding swamps the covariance.
LEAST_FREEDOM = 1e-6


def effective_rows(weights: np.ndarray) -> float:
    """Give Kish's effective number of rows, (Σw)² / Σw²."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))
