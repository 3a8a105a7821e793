"""Some rows of centred data, and the sums of powers from which all their moments follow."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from fspd_xp._backend import Array, Backend, zeros


class Powers(NamedTuple):
    """Σ wᵏ · yᵢ^left · yⱼ^right, over the rows that have both variables."""

    left: int
    right: int
    k: int = 1


class Rows(NamedTuple):
    """`values` is (variables, rows). Where `seen` is 0, so is it."""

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
        """Some of the variables."""

        def pick(array: Array) -> Array:
            if isinstance(which, slice):
                return array[which, :]
            return backend.xp.take(array, which, axis=0)

        return Rows(pick(self.values), None if self.seen is None else pick(self.seen), self.weights)

    def with_values(self, values: Array) -> Rows:
        """Other values, with the same gaps."""
        return self._replace(values=values if self.seen is None else values * self.seen)

    def weighted(self, array: Array, k: int = 1) -> Array:
        """An array whose last axis is the rows, times the k-th power of their weights."""
        return array if self.weights is None or not k else array * self.weights**k

    def power(self, backend: Backend, exponent: int) -> Array:
        """Without gaps, one row of ones stands for the zeroth power of every variable."""
        if exponent:
            return self.values if exponent == 1 else self.values * self.values
        if self.seen is None:
            return zeros(backend, (1, self.values.shape[1]), self.values.dtype) + 1
        return self.seen

    def power_sum(self, backend: Backend, other: Rows, powers: Powers) -> Array:
        """With the variables of `other`. The result broadcasts to a tile."""
        left = self.power(backend, powers.left)
        same = other is self and powers.left == powers.right  # then BLAS does half the work
        right = left if same else other.power(backend, powers.right)
        return self.weighted(left, powers.k) @ right.T

    def own_sum(self, backend: Backend, exponent: int, k: int = 1) -> Array:
        """Σ wᵏ · yᵢ^exponent. The result broadcasts to the variables."""
        return backend.xp.sum(self.weighted(self.power(backend, exponent), k), axis=1)


#: Changes each row by itself, so that it can be applied a chunk at a time.
Step: TypeAlias = Callable[[Rows], Rows]


def ratio(backend: Backend, sums: Array, mass: Array) -> Array:
    """A mean, which is 0 where there are no rows."""
    return sums / backend.xp.where(mass > 0, mass, 1.0)
