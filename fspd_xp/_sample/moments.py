"""Covariances from sums of powers, for incomplete data and for data that is read in chunks.

Every statistic of a pair (i, j) is a function of the sums Σ wᵏ · yᵢᵃ · yⱼᵇ over the rows that have
both variables. A subclass only says how it comes by those sums.
"""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeGuard

import numpy as np

from fspd_xp._backend import Array, as_float64, median
from fspd_xp._sample.rows import LEAST_FREEDOM, Powers, Rows, Step, ratio
from fspd_xp._sample.sample import Sample, adaptive_weights
from fspd_xp._sample.tiles import Tile

#: The pairs of so many evenly spread columns show what a typical pair shares.
_TYPICAL_OF = 128


class _Sizes(NamedTuple):
    n_rows: Array
    mass: Array  # their weight
    divisor: Array  # of a covariance


@dataclass(frozen=True)
class Moments(Sample):
    """A sample whose statistics come from sums of powers.

    Each pair uses the rows that have both variables, and its means over those rows.
    """

    @property
    @abstractmethod
    def is_weighted(self) -> bool:
        """Whether the rows have weights. Their mean over the whole data is 1."""

    @abstractmethod
    def power_sum(self, tile: Tile, powers: Powers) -> Array:
        """Give the sum of `powers` for each pair of a tile.

        The array broadcasts to the tile, and the caller must not change it.
        """

    @abstractmethod
    def own_sum(self, exponent: int, k: int = 1) -> Array:
        """Give Σ wᵏ · yᵢ^exponent for each variable, over the rows that have it."""

    @abstractmethod
    def chunks(self) -> Iterator[Rows]:
        """Yield all the rows, a chunk at a time."""

    @abstractmethod
    def changed(self, step: Step, p: int | None = None) -> Moments:
        """Apply a step that leaves `p` variables, and the missing values where they are."""

    @abstractmethod
    def completed(self, step: Step) -> Sample:
        """The data after a step that fills its missing values."""

    @abstractmethod
    def overlap_root(self) -> Array:
        """F such that FFᵀ is the weight of the rows that each pair shares."""

    def _sizes(self, weight_sum: Callable[[int], Array]) -> _Sizes:
        """Work out the rows, their weight and the divisor, from a function that gives Σ wᵏ.

        Where fewer than two rows count, harmless values keep the quotients finite.
        """
        xp = self.backend.xp
        mass = weight_sum(1)
        if not self.is_weighted:
            at_least_two = xp.maximum(mass, 2.0)
            return _Sizes(mass, at_least_two, at_least_two - 1)
        count = weight_sum(0)
        divisor = mass - ratio(self.backend, weight_sum(2), mass)
        # Rows of which one has all the weight count as one.
        usable = (count >= 2) & (divisor > LEAST_FREEDOM / 2 * mass)
        return _Sizes(
            n_rows=xp.where(usable, count, xp.minimum(count, 1.0)),
            mass=xp.where(usable, mass, 2.0),
            divisor=xp.where(usable, divisor, 1.0),
        )

    def _pair_sizes(self, tile: Tile) -> _Sizes:
        return self._sizes(lambda k: self.power_sum(tile, Powers(0, 0, k)))

    def _column_sizes(self) -> _Sizes:
        return self._sizes(lambda k: self.own_sum(0, k))

    def overlap(self, tile: Tile) -> Array:
        """The number of rows that each pair shares."""
        if self.is_weighted:
            return self._pair_sizes(tile).n_rows
        return self.power_sum(tile, Powers(0, 0))

    def counts(self) -> Array:
        return self._column_sizes().n_rows

    def means(self) -> Array:
        """Give each variable's mean, which after centring is small."""
        return ratio(self.backend, self.own_sum(1), self.own_sum(0))

    @functools.cached_property
    def enough(self) -> float:
        """Half of the weight that a typical pair shares. A pair with less is thin."""
        spread_out = np.unique(np.linspace(0, self.p - 1, _TYPICAL_OF).astype(int))
        shared = self.backend.xp.reshape(self._shared(spread_out), (-1,))
        return max(median(as_float64(shared)) / 2, 1e-30)

    def _shared(self, index: np.ndarray) -> Array:
        side = slice(0, index.size)
        return self.columns(self.backend.asarray(index)).power_sum(Tile(side, side), Powers(0, 0))

    def reliability(self, tile: Tile) -> Array:
        """Rate each pair of a tile: 1 for most, and for a thin one what it shares over `enough`."""
        enough = self.enough if self.is_weighted else max(self.enough, 1.0)
        return self.backend.xp.minimum(self.power_sum(tile, Powers(0, 0)) / enough, 1.0)

    @functools.cached_property
    def may_have_thin_pairs(self) -> bool:
        """Whether the columns' own counts leave room for a thin pair.

        Two columns share at least the sum of their weights, less that of all the rows.
        """
        if not self.has_missing:
            return False
        return 2 * float(self.backend.xp.min(self.own_sum(0))) - self.mass < self.enough

    def without_thin_pairs(self, tile: Tile, entries: Array) -> Array:
        if not self.may_have_thin_pairs:
            return entries
        return self.backend.xp.where(self.reliability(tile) >= 1, entries, 0.0)

    def thin_overlaps(self) -> Array | None:
        return self.overlap_root() / math.sqrt(self.enough) if self.may_have_thin_pairs else None

    def variances(self) -> Array:
        _, mass, divisor = self._column_sizes()
        squares = self.own_sum(2) - self.own_sum(1) ** 2 / mass
        return self.backend.xp.maximum(squares, 0.0) / divisor

    def covariance(self, tile: Tile) -> Array:
        """Form a tile as `pandas.DataFrame.cov` does, with 0 where under two rows are shared."""
        count, mass, divisor = self._pair_sizes(tile)
        means = self.power_sum(tile, Powers(1, 0)) * self.power_sum(tile, Powers(0, 1)) / mass
        entries = (self.power_sum(tile, Powers(1, 1)) - means) / divisor
        return self.backend.xp.where(count < 2, 0.0, entries) if self.has_missing else entries

    def weight(self, tile: Tile, covariance: Array, rate: Array | float | None = None) -> Array:
        def total(left: int, right: int) -> Array:
            return self.power_sum(tile, Powers(left, right))

        _, mass, divisor = self._pair_sizes(tile)
        a = total(1, 0) / mass
        b = total(0, 1) / mass
        fourth = (  # Σ (yᵢ − a)²(yⱼ − b)², multiplied out
            total(2, 2)
            - 2 * (b * total(2, 1) + a * total(1, 2))
            + b * b * total(2, 0)
            + a * a * total(0, 2)
            + a * b * (4 * total(1, 1) - 3 * mass * a * b)
        )
        rate = self.rate_on(tile) if rate is None else rate
        return adaptive_weights(self.backend, fourth, covariance, mass, divisor, rate)

    def rate_on(self, tile: Tile) -> Array:
        _, mass, divisor = self._pair_sizes(tile)
        return math.log(self.p) * (mass - divisor) / mass

    def columns(self, index: Array) -> Moments:
        backend = self.backend  # so that the step does not keep this sample in memory
        return self.changed(lambda rows: rows.variables(backend, index), index.shape[0])

    def mapped(self, linear: Callable[[Array], Array]) -> Sample:
        return self.changed(lambda rows: rows.with_values(linear(rows.values)))

    def centred(self) -> Moments:
        """The data less what is left of its means."""
        means = self.means()[:, None]
        return self.changed(lambda rows: rows.with_values(rows.values - means))


def is_incomplete(sample: Sample) -> TypeGuard[Moments]:
    """Whether a sample has missing values, and so works by pairs."""
    return sample.has_missing
