"""Centred data, and the tiles of its sample covariance."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, cast, wide
from fspd_xp._sample.rows import Rows, ratio
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Tile


class HeldOut(NamedTuple):
    """One fold: its training sample, and test rows less the training mean."""

    train: Sample
    test: Rows


@dataclass(frozen=True)
class Sample:
    """Complete data in memory. Its subclasses have gaps, or are read in chunks.

    `z` is (p, rows), so that a tile reads contiguous memory. Beyond the `n` real rows it may
    hold rows of zeros, which pad the folds to one length and add nothing to any sum.

    With weights, each row of `z` has been multiplied by `root`, the square root of its weight.
    They are scaled so that the covariance is still zzᵀ / (n − 1).
    """

    backend: Backend
    z: Array
    n: int
    root: Array | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, backend: Backend, rows: Rows) -> Sample:
        """Centre complete rows."""
        root = None if rows.weights is None else backend.xp.sqrt(rows.weights)
        z = rows.values if root is None else rows.values * root
        return Sample(backend, z, z.shape[1], root=root).centred()

    @property
    def p(self) -> int:
        """The number of variables."""
        return int(self.z.shape[0])

    @property
    def dtype(self) -> Any:
        """That of the covariances."""
        return self.z.dtype

    @property
    def has_gaps(self) -> bool:
        """Whether pairs of variables differ in their rows."""
        return False

    @property
    def is_held(self) -> bool:
        """Whether `z` holds complete rows, whose Gram product is the covariance."""
        return type(self) is Sample

    @property
    def is_semidefinite(self) -> bool:
        """Whether the covariance is, by construction."""
        return not self.has_gaps

    @functools.cached_property
    def mass(self) -> float:
        """The sum of the weights."""
        return self.n if self.root is None else float(self.root @ self.root)

    @functools.cached_property
    def effective(self) -> float:
        """As many rows of equal weight would tell as much."""
        return self.mass / (self.mass - (self.n - 1)) if self.root is not None else self.n

    @property
    def rate(self) -> float:
        """The factor log p / n in adaptive thresholds."""
        return math.log(self.p) / self.effective

    @property
    def least_weight(self) -> float:
        """Stands in for an adaptive weight of zero, so that entries can be divided by it."""
        return math.sqrt(self.backend.xp.finfo(self.dtype).smallest_normal)

    def prepare(self, adaptive: bool) -> None:
        """Do now, on all cores, whatever the tiles will share."""

    def variances(self) -> Array:
        """The diagonal of the covariance."""
        return self.backend.row_squares(self.z) / (self.n - 1)

    def covariance(self, tile: Tile) -> Array:
        """A tile of the covariance, as a new array."""
        product = self.z[tile.rows, :] @ self.z[tile.cols, :].T
        product *= 1 / (self.n - 1)
        return product

    def unweighted(self, z: Array, root: Array | None) -> Array:
        """Rows like those of `z`, without their factor `root`."""
        return z if root is None else z / self.backend.xp.where(root > 0, root, 1.0)

    def squares(self, z: Array) -> Array:
        """√w · y² for some variables of `z`, whose products are the fourth moments."""
        return z * self.unweighted(z, self.root)

    def weight(self, tile: Tile, covariance: Array, rate: Any = None) -> Array:
        """The adaptive weights √(θᵢⱼ · rate), given the tile's covariances."""
        fourth = self.squares(self.z[tile.rows, :]) @ self.squares(self.z[tile.cols, :]).T
        rate = self.rate if rate is None else rate
        return self.weight_from(fourth, covariance, self.mass, self.n - 1, rate)

    def weight_from(
        self, fourth: Array, covariance: Array, mass: Any, divisor: Any, rate: Any
    ) -> Array:
        """θ is the mean of (yᵢyⱼ − s)², which follows from Σ yᵢ²yⱼ², as Σ yᵢyⱼ = divisor · s."""
        xp = self.backend.xp
        spread = covariance * covariance
        spread *= mass - 2 * divisor
        spread += fourth
        spread *= rate / mass
        return xp.sqrt(xp.maximum(spread, self.least_weight**2))

    def rate_on(self, tile: Tile) -> Any:
        """`rate` for each entry of a tile."""
        return self.rate

    def columns(self, index: Array) -> Sample:
        """Some of the variables, in any order."""
        return replace(self, z=self.backend.xp.take(self.z, index, axis=0))

    def in_order(self, order: np.ndarray) -> Sample:
        """As `columns`, from an index on the host."""
        same = np.array_equal(order, np.arange(self.p))
        return self if same else self.columns(self.backend.asarray(order))

    def mapped(self, linear: Callable[[Array], Array]) -> Sample:
        """The data after a linear map of each row, such as a scaling or a projection."""
        return replace(self, z=linear(self.z))

    def scaled(self, factors: Array) -> Sample:
        """Each variable times its factor, of (p, 1)."""
        return self.mapped(lambda values: values * factors)

    def widened(self) -> Sample:
        """The same data in float64."""
        return replace(self, z=wide(self.z))

    def rows(self, index: Array) -> Rows:
        """Some of the rows, as they are."""
        xp = self.backend.xp
        root = None if self.root is None else xp.take(self.root, index)
        values = self.unweighted(xp.take(self.z, index, axis=1), root)
        return Rows(values, None, None if root is None else root * root)

    def centred(self) -> Sample:
        """The data less its means."""
        xp, z, root = self.backend.xp, self.z, self.root
        if root is None:
            return replace(self, z=z - xp.mean(z, axis=1, keepdims=True))
        largest = xp.max(root)
        weights = (root / largest) ** 2
        mass = xp.sum(weights)
        divisor = xp.maximum(mass - weights @ weights / mass, 1e-12)
        scale = cast(xp.sqrt(max(self.n - 1, 1) / divisor) / largest, z.dtype)
        z = z - (z @ root / (root @ root))[:, None] * root
        return replace(self, z=z * scale, root=root * scale)

    def subset(self, rows: Array) -> Sample:
        """Some of the rows, centred on their own mean."""
        return Sample.of(self.backend, self.rows(rows))

    def sides(self, splits: Splits) -> Iterator[tuple[Sample, Sample]]:
        """Each fold's training and test samples."""
        for train, test in zip(splits.train, splits.test, strict=True):
            yield self.subset(self.backend.asarray(train)), self.subset(self.backend.asarray(test))

    def held_out(self, splits: Splits, fold: int, most: float = math.inf) -> HeldOut:
        """One fold, with its test rows thinned to at most `most`."""
        backend, test = self.backend, splits.test[fold]
        train = backend.asarray(splits.train[fold])
        own, held = self.rows(train), self.rows(backend.asarray(test[:: thinning(test.size, most)]))
        means = ratio(backend, own.own_sum(backend, 1), own.own_sum(backend, 0))
        del own
        return HeldOut(self.subset(train), held.with_values(held.values - means[:, None]))


def thinning(count: int, most: float) -> int:
    """The step that takes at most `most` of `count` rows."""
    return max(1, math.ceil(count / most))


@dataclass(frozen=True)
class ReadySample(Sample):
    """A covariance matrix without its data: `z` is the matrix itself."""

    @property
    def is_semidefinite(self) -> bool:
        return False

    def variances(self) -> Array:
        return self.backend.xp.asarray(self.backend.xp.linalg.diagonal(self.z), copy=True)

    def covariance(self, tile: Tile) -> Array:
        return self.backend.xp.asarray(self.z[tile.rows, tile.cols], copy=True)

    def columns(self, index: Array) -> ReadySample:
        xp = self.backend.xp
        return replace(self, z=xp.take(xp.take(self.z, index, axis=0), index, axis=1))
