"""Covariances from sums of powers, for data with gaps and for data that is read in chunks."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np

from fspd_xp._backend import Array, Backend, median, wide
from fspd_xp._sample.rows import Powers, Rows, Step, ratio
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile
from fspd_xp._sample.weights import LEAST_FREEDOM

_TYPICAL_OF = 128


class Moments(Sample, ABC):
    """Each pair uses the rows that have both, and its means over those rows."""

    @property
    @abstractmethod
    def is_weighted(self) -> bool:
        """Whether the rows have weights. Their mean over the whole data is 1."""

    @abstractmethod
    def power_sum(self, tile: Tile, powers: Powers) -> Array:
        """An array that broadcasts to the tile, and is not the caller's to change."""

    @abstractmethod
    def own_sum(self, exponent: int, k: int = 1) -> Array:
        """See `Rows.own_sum`."""

    @abstractmethod
    def chunks(self) -> Iterator[Rows]:
        """All the rows."""

    @abstractmethod
    def changed(self, step: Step, p: int | None = None) -> Moments:
        """The data after a step, which leaves `p` variables, and the gaps where they are."""

    @abstractmethod
    def completed(self, step: Step) -> Sample:
        """The data after a step that fills its gaps."""

    @abstractmethod
    def overlap_root(self) -> Array:
        """F such that FFᵀ is the weight of the rows that each pair shares."""

    def _sizes(self, sums: Callable[[int], Array]) -> tuple[Array, Array, Array]:
        """The number of rows, their weight and a covariance's divisor, from Σ wᵏ.

        Rows of which one has all the weight count as one.
        """
        xp, mass = self.backend.xp, sums(1)
        if not self.is_weighted:
            least = xp.maximum(mass, 2.0)
            return mass, least, least - 1
        count, divisor = sums(0), mass - ratio(self.backend, sums(2), mass)
        usable = (count >= 2) & (divisor > LEAST_FREEDOM / 2 * mass)
        count = xp.where(usable, count, xp.minimum(count, 1.0))
        return count, xp.where(usable, mass, 2.0), xp.where(usable, divisor, 1.0)

    def _sizes_on(self, tile: Tile) -> tuple[Array, Array, Array]:
        return self._sizes(lambda k: self.power_sum(tile, Powers(0, 0, k)))

    def overlap(self, tile: Tile) -> Array:
        """The number of rows that each pair shares."""
        return self._sizes_on(tile)[0] if self.is_weighted else self.power_sum(tile, Powers(0, 0))

    def counts(self) -> Array:
        """The number of values in each column."""
        return self._sizes(functools.partial(self.own_sum, 0))[0]

    def means(self) -> Array:
        """What is left of them after centring."""
        return ratio(self.backend, self.own_sum(1), self.own_sum(0))

    @functools.cached_property
    def enough(self) -> float:
        """Half of the weight that a typical pair shares. A pair with less is thin."""
        spread = np.unique(np.linspace(0, self.p - 1, _TYPICAL_OF).astype(int))
        return max(median(wide(self.backend.xp.reshape(self._shared(spread), (-1,)))) / 2, 1e-30)

    def _shared(self, index: np.ndarray) -> Array:
        some, side = self.columns(self.backend.asarray(index)), slice(0, index.size)
        assert isinstance(some, Moments)
        return some.power_sum(Tile(side, side), Powers(0, 0))

    def reliability(self, tile: Tile) -> Array:
        """1 for most pairs, and for a thin one what it shares, over `enough`."""
        enough = self.enough if self.is_weighted else max(self.enough, 1.0)
        return self.backend.xp.minimum(self.power_sum(tile, Powers(0, 0)) / enough, 1.0)

    def thin_overlaps(self) -> Array | None:
        """F such that FFᵀ is `reliability` before its cap; None if no pair can be thin."""
        if 2 * float(self.backend.xp.min(self.own_sum(0))) - self.mass >= self.enough:
            return None
        return self.overlap_root() / math.sqrt(self.enough)

    def variances(self) -> Array:
        _, mass, divisor = self._sizes(functools.partial(self.own_sum, 0))
        return self.backend.xp.maximum(self.own_sum(2) - self.own_sum(1) ** 2 / mass, 0.0) / divisor

    def covariance(self, tile: Tile) -> Array:
        """As `pandas.DataFrame.cov`, but 0 where a pair shares fewer than two rows."""
        count, mass, divisor = self._sizes_on(tile)
        means = self.power_sum(tile, Powers(1, 0)) * self.power_sum(tile, Powers(0, 1)) / mass
        entries = (self.power_sum(tile, Powers(1, 1)) - means) / divisor
        return self.backend.xp.where(count < 2, 0.0, entries) if self.has_gaps else entries

    def weight(self, tile: Tile, covariance: Array, rate: Any = None) -> Array:
        def total(left: int, right: int) -> Array:
            return self.power_sum(tile, Powers(left, right))

        _, mass, divisor = self._sizes_on(tile)
        a, b = total(1, 0) / mass, total(0, 1) / mass
        fourth = (  # Σ (yᵢ − a)²(yⱼ − b)², multiplied out
            total(2, 2)
            - 2 * (b * total(2, 1) + a * total(1, 2))
            + b * b * total(2, 0)
            + a * a * total(0, 2)
            + a * b * (4 * total(1, 1) - 3 * mass * a * b)
        )
        rate = self.rate_on(tile) if rate is None else rate
        return self.weight_from(fourth, covariance, mass, divisor, rate)

    def rate_on(self, tile: Tile) -> Any:
        _, mass, divisor = self._sizes_on(tile)
        return math.log(self.p) * (mass - divisor) / mass

    def columns(self, index: Array) -> Sample:
        backend = self.backend
        return self.changed(lambda rows: rows.variables(backend, index), index.shape[0])

    def mapped(self, linear: Callable[[Array], Array]) -> Sample:
        return self.changed(lambda rows: rows.with_values(linear(rows.values)))

    def centred(self) -> Moments:
        means = self.means()[:, None]
        return self.changed(lambda rows: rows.with_values(rows.values - means))


def is_gappy(sample: Sample) -> TypeGuard[Moments]:
    """Whether a sample has gaps, and so works by pairs."""
    return sample.has_gaps


@dataclass(frozen=True)
class PairwiseSample(Moments):
    """Data with gaps, in memory. `z` is zero wherever `seen` is, and is not times its weights."""

    seen: Array
    weights: Array | None = None

    @property
    def has_gaps(self) -> bool:
        return True

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None

    @functools.cached_property
    def mass(self) -> float:
        return self.n if self.weights is None else float(self.backend.xp.sum(self.weights))

    @functools.cached_property
    def effective(self) -> float:
        return self.n if self.weights is None else self.mass**2 / float(self.weights @ self.weights)

    @property
    def _all(self) -> Rows:
        return Rows(self.z, self.seen, self.weights)

    def power_sum(self, tile: Tile, powers: Powers) -> Array:
        rows, cols = (self._all.variables(self.backend, side) for side in tile)
        return rows.power_sum(self.backend, cols, powers)

    def own_sum(self, exponent: int, k: int = 1) -> Array:
        if exponent == 2 and self.weights is None:
            return self.backend.row_squares(self.z)
        return self._all.own_sum(self.backend, exponent, k)

    def chunks(self) -> Iterator[Rows]:
        yield self._all

    def changed(self, step: Step, p: int | None = None) -> PairwiseSample:
        z, seen, _ = step(self._all)
        assert seen is not None
        return replace(self, z=z, seen=seen)

    def completed(self, step: Step) -> Sample:
        return Sample.of(self.backend, step(self._all))

    def overlap_root(self) -> Array:
        return self.seen if self.weights is None else self.seen * self.weights**0.5

    def rows(self, index: Array) -> Rows:
        xp = self.backend.xp
        weights = None if self.weights is None else xp.take(self.weights, index)
        return Rows(xp.take(self.z, index, axis=1), xp.take(self.seen, index, axis=1), weights)

    def subset(self, rows: Array) -> Sample:
        return in_memory(self.backend, self.rows(rows))


def in_memory(backend: Backend, rows: Rows) -> Sample:
    """A sample of some rows, centred on their own mean."""
    z, seen, weights = rows
    if seen is None:
        return Sample.of(backend, rows)
    weights = None if weights is None else weights / backend.xp.mean(weights)
    return PairwiseSample(backend, z, z.shape[1], seen, weights).centred()
