"""Centred data, and the tiles of its sample covariance."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fspd_xp._backend import Array, Backend, median, wide
from fspd_xp._sample.tiles import Tile


@dataclass(frozen=True)
class Sample:
    """Complete data.

    `z` is (p, rows), so that a tile reads contiguous memory. Beyond the `n` real rows it may
    hold rows of zeros, which pad the folds to one length and add nothing to any sum.
    """

    backend: Backend
    z: Array
    n: int

    @property
    def p(self) -> int:
        """The number of variables."""
        return int(self.z.shape[0])

    @property
    def rate(self) -> float:
        """The factor log p / n in adaptive thresholds."""
        return math.log(self.p) / self.n

    @property
    def least_weight(self) -> float:
        """Stands in for an adaptive weight of zero, so that entries can be divided by it."""
        return math.sqrt(self.backend.xp.finfo(self.z.dtype).smallest_normal)

    @property
    def is_semidefinite(self) -> bool:
        """Whether the covariance is, by construction."""
        return type(self) in (Sample, TallSample)

    def variances(self) -> Array:
        """The diagonal of the covariance."""
        return self.backend.row_squares(self.z) / (self.n - 1)

    def covariance(self, tile: Tile) -> Array:
        """A tile of the covariance, as a new array."""
        product = self.z[tile.rows, :] @ self.z[tile.cols, :].T
        product *= 1 / (self.n - 1)
        return product

    def weight(self, tile: Tile, covariance: Array, rate: Any = None) -> Array:
        """The adaptive weights √(θᵢⱼ · rate), given the tile's covariances."""
        rows, cols = self.z[tile.rows, :], self.z[tile.cols, :]
        fourth = (rows * rows) @ (cols * cols).T
        return self.weight_from(fourth, covariance, self.n, self.rate if rate is None else rate)

    def weight_from(self, fourth: Array, covariance: Array, n: Any, rate: Any) -> Array:
        """Since Σ zᵢzⱼ = (n − 1)s, the mean of (zᵢzⱼ − s)² is (Σ zᵢ²zⱼ² − (n − 2)s²) / n."""
        xp = self.backend.xp
        spread = covariance * covariance
        spread *= 2 - n
        spread += fourth
        spread *= rate / n
        return xp.sqrt(xp.maximum(spread, self.least_weight**2))

    def rate_on(self, tile: Tile) -> Any:
        """`rate` for each entry of a tile."""
        return self.rate

    def means(self, rows: Array) -> Array:
        """The (p, 1) means over some of the rows."""
        return self.backend.xp.mean(
            self.backend.xp.take(self.z, rows, axis=1), axis=1, keepdims=True
        )

    def columns(self, index: Array) -> Sample:
        """Some of the variables, in any order."""
        return Sample(self.backend, self.backend.xp.take(self.z, index, axis=0), self.n)

    def subset(self, rows: Array) -> Sample:
        """Some of the rows, centred on their own mean."""
        z = self.backend.xp.take(self.z, rows, axis=1)
        return Sample(self.backend, z - self.backend.xp.mean(z, axis=1, keepdims=True), z.shape[1])


@dataclass(frozen=True)
class TallSample(Sample):
    """Data with many more rows than variables, where a Gram product is worth keeping.

    The folds' products are computed once, whole, and every pass reads its tiles from them.
    """

    grams: Array  # (folds, p, p); only the upper tiles are filled

    def covariance(self, tile: Tile) -> Array:
        return self.backend.xp.sum(self.grams[:, tile.rows, tile.cols], axis=0) / (self.n - 1)


@dataclass(frozen=True)
class PairwiseSample(Sample):
    """Data with gaps. Each pair uses the rows that have both, and its means over those rows.

    `z` is zero wherever `seen` is, which only drops those terms from the sums.
    """

    seen: Array

    def overlap(self, tile: Tile) -> Array:
        """The number of rows that each pair shares."""
        return self.seen[tile.rows, :] @ self.seen[tile.cols, :].T

    @functools.cached_property
    def enough(self) -> float:
        """Half of the typical overlap. A pair that shares fewer rows is thin."""
        xp, spread = self.backend.xp, np.unique(np.linspace(0, self.p - 1, 128).astype(int))
        some = xp.take(self.seen, self.backend.asarray(spread), axis=0)
        return median(wide(xp.reshape(some @ some.T, (-1,)))) / 2

    def reliability(self, tile: Tile) -> Array:
        """1 for most pairs, and for a thin one its overlap as a share of `enough`."""
        return self.backend.xp.minimum(self.overlap(tile) / max(self.enough, 1.0), 1.0)

    def counts(self) -> Array:
        """The number of values in each column."""
        return self.backend.xp.sum(self.seen, axis=1)

    def variances(self) -> Array:
        xp = self.backend.xp
        return self.backend.row_squares(self.z) / xp.maximum(self.counts() - 1, 1.0)

    def _power_sum(self, tile: Tile, left: int, right: int) -> Array:
        """Σ zᵢ^left · zⱼ^right over the shared rows."""
        rows = self.z[tile.rows, :] ** left if left else self.seen[tile.rows, :]
        cols = self.z[tile.cols, :] ** right if right else self.seen[tile.cols, :]
        return rows @ cols.T

    def covariance(self, tile: Tile) -> Array:
        """As `pandas.DataFrame.cov`, but 0 where a pair shares fewer than two rows."""
        xp, overlap = self.backend.xp, self.overlap(tile)
        n = xp.maximum(overlap, 2.0)
        means = self._power_sum(tile, 1, 0) * self._power_sum(tile, 0, 1) / n
        return xp.where(overlap < 2, 0.0, (self._power_sum(tile, 1, 1) - means) / (n - 1))

    def weight(self, tile: Tile, covariance: Array, rate: Any = None) -> Array:
        n = self.backend.xp.maximum(self.overlap(tile), 2.0)
        a, b = self._power_sum(tile, 1, 0) / n, self._power_sum(tile, 0, 1) / n
        fourth = (  # Σ (zᵢ − a)²(zⱼ − b)², multiplied out
            self._power_sum(tile, 2, 2)
            - 2 * (b * self._power_sum(tile, 2, 1) + a * self._power_sum(tile, 1, 2))
            + b * b * self._power_sum(tile, 2, 0)
            + a * a * self._power_sum(tile, 0, 2)
            + a * b * (4 * self._power_sum(tile, 1, 1) - 3 * n * a * b)
        )
        return self.weight_from(fourth, covariance, n, self.rate_on(tile) if rate is None else rate)

    def rate_on(self, tile: Tile) -> Any:
        return math.log(self.p) / self.backend.xp.maximum(self.overlap(tile), 2.0)

    def means(self, rows: Array) -> Array:
        xp = self.backend.xp
        sums, counts = (xp.sum(xp.take(a, rows, axis=1), axis=1) for a in (self.z, self.seen))
        return (sums / xp.maximum(counts, 1.0))[:, None]

    def columns(self, index: Array) -> PairwiseSample:
        z, seen = (self.backend.xp.take(array, index, axis=0) for array in (self.z, self.seen))
        return replace(self, z=z, seen=seen)

    def subset(self, rows: Array) -> PairwiseSample:
        xp = self.backend.xp
        z, seen = xp.take(self.z, rows, axis=1), xp.take(self.seen, rows, axis=1)
        return PairwiseSample(self.backend, z, z.shape[1], seen).centred()

    def centred(self) -> PairwiseSample:
        """The same data, with each column's mean removed from the values that are there."""
        xp = self.backend.xp
        means = xp.sum(self.z, axis=1) / xp.maximum(self.counts(), 1.0)
        return replace(self, z=(self.z - means[:, None]) * self.seen)


@dataclass(frozen=True)
class ReadySample(Sample):
    """A covariance matrix without its data: `z` is the matrix itself."""

    def variances(self) -> Array:
        return self.backend.xp.asarray(self.backend.xp.linalg.diagonal(self.z), copy=True)

    def covariance(self, tile: Tile) -> Array:
        return self.backend.xp.asarray(self.z[tile.rows, tile.cols], copy=True)

    def columns(self, index: Array) -> ReadySample:
        xp = self.backend.xp
        return replace(self, z=xp.take(xp.take(self.z, index, axis=0), index, axis=1))
