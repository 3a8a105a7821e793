"""Samples that are in memory: complete rows, and a covariance matrix without its rows."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NoReturn

from fspd_xp._backend import Array, Backend, DType, cast
from fspd_xp._sample.rows import Rows, ratio
from fspd_xp._sample.sample import HeldOut, Sample, adaptive_weights, thinning
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Tile


@dataclass(frozen=True)
class RowsInMemory(Sample):
    """A sample from which any rows can be taken."""

    @abstractmethod
    def rows(self, index: Array) -> Rows:
        """Take the rows at `index`, without centring them again."""

    @abstractmethod
    def subset(self, index: Array) -> Sample:
        """Make a sample of the rows at `index`, centred on their own mean."""

    def sides(self, splits: Splits) -> Iterator[tuple[Sample, Sample]]:
        for train, test in zip(splits.train, splits.test, strict=True):
            yield self.subset(self.backend.asarray(train)), self.subset(self.backend.asarray(test))

    def held_out(self, splits: Splits, fold: int, most: float = math.inf) -> HeldOut:
        backend = self.backend
        train = backend.asarray(splits.train[fold])
        every = thinning(splits.test[fold].size, most)
        test = self.rows(backend.asarray(splits.test[fold][::every]))

        training_rows = self.rows(train)
        means = ratio(backend, training_rows.own_sum(backend, 1), training_rows.own_sum(backend, 0))
        del training_rows  # before the subset makes its own copy
        return HeldOut(self.subset(train), test.with_values(test.values - means[:, None]))


@dataclass(frozen=True)
class CompleteSample(RowsInMemory):
    """Data without missing values, for which S = zzᵀ / (n − 1).

    `z` is (p, rows), so that a tile reads contiguous memory. Beyond the `n` real rows it may
    hold rows of zeros, which pad the folds to one length and add nothing to any sum.

    With weights, each row of `z` has been multiplied by `root`, the square root of its weight.
    The weights are scaled so that the formula for S still holds.
    """

    z: Array
    root: Array | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, backend: Backend, rows: Rows) -> CompleteSample:
        """Centre rows that have no missing values, and fold their weights into them."""
        xp = backend.xp
        n = rows.values.shape[1]
        if rows.weights is None:
            return cls(backend, n, rows.values - xp.mean(rows.values, axis=1, keepdims=True))

        root = xp.sqrt(rows.weights)
        z = rows.values * root
        z = z - (z @ root / (root @ root))[:, None] * root
        # The unbiased divisor is Σw − Σw² / Σw. Scale the weights so that it is n − 1.
        largest = xp.max(root)
        weights = (root / largest) ** 2
        mass = xp.sum(weights)
        divisor = xp.maximum(mass - weights @ weights / mass, 1e-12)
        scale = cast(xp.sqrt(max(n - 1, 1) / divisor) / largest, z.dtype)
        return cls(backend, n, z * scale, root=root * scale)

    @classmethod
    def of_factor(cls, backend: Backend, factor: Array) -> CompleteSample:
        """A stand-in whose covariance is FFᵀ. Only its entries mean anything."""
        rank = max(factor.shape[1], 1)
        return cls(backend, rank + 1, factor * math.sqrt(rank))

    @property
    def p(self) -> int:
        return int(self.z.shape[0])

    @property
    def dtype(self) -> DType:
        return self.z.dtype

    @property
    def values_held(self) -> int:
        return math.prod(self.z.shape)

    @functools.cached_property
    def mass(self) -> float:
        return self.n if self.root is None else float(self.root @ self.root)

    @functools.cached_property
    def effective(self) -> float:
        return self.n if self.root is None else self.mass / (self.mass - (self.n - 1))

    def variances(self) -> Array:
        return self.backend.row_squares(self.z) / (self.n - 1)

    def covariance(self, tile: Tile) -> Array:
        product = self.z[tile.rows, :] @ self.z[tile.cols, :].T
        product *= 1 / (self.n - 1)
        return product

    def gram_factor(self) -> Array:
        return self.z

    def unweighted(self, z: Array, root: Array | None) -> Array:
        """Divide rows like those of `z` by `root`, the root of their weights."""
        return z if root is None else z / self.backend.xp.where(root > 0, root, 1.0)

    def squares(self, variables: slice = slice(None)) -> Array:
        """Form √w · y² for some variables. Its products are the fourth moments."""
        z = self.z[variables, :]
        return z * self.unweighted(z, self.root)

    def weight(self, tile: Tile, covariance: Array, rate: Array | float | None = None) -> Array:
        fourth = self.squares(tile.rows) @ self.squares(tile.cols).T
        rate = self.rate if rate is None else rate
        return adaptive_weights(self.backend, fourth, covariance, self.mass, self.n - 1, rate)

    @functools.cached_property
    def all_squares(self) -> Array:
        """The `squares` of every variable, as a (p, 1, rows) stack."""
        return self.squares()[:, None, :]

    def covariances_at(self, rows: Array, cols: Array) -> Array:
        """Form the covariances of listed pairs of variables."""
        products = self.backend.kernels.pair_products(self.z[:, None, :], rows, cols)
        return products[0, :] / (self.n - 1)

    def weights_at(self, rows: Array, cols: Array, covariances: Array) -> Array:
        """Form the adaptive weights of listed pairs, given their covariances."""
        fourth = self.backend.kernels.pair_products(self.all_squares, rows, cols)[0, :]
        return adaptive_weights(self.backend, fourth, covariances, self.mass, self.n - 1, self.rate)

    def columns(self, index: Array) -> CompleteSample:
        return replace(self, z=self.backend.xp.take(self.z, index, axis=0))

    def mapped(self, linear: Callable[[Array], Array]) -> CompleteSample:
        return replace(self, z=linear(self.z))

    def rows(self, index: Array) -> Rows:
        xp = self.backend.xp
        values = xp.take(self.z, index, axis=1)
        if self.root is None:
            return Rows(values)
        root = xp.take(self.root, index)
        return Rows(self.unweighted(values, root), None, root * root)

    def subset(self, index: Array) -> CompleteSample:
        return CompleteSample.of(self.backend, self.rows(index))


@dataclass(frozen=True)
class PrecomputedSample(Sample):
    """A covariance matrix whose data is not at hand. It has no folds and no adaptive weights."""

    matrix: Array

    @property
    def p(self) -> int:
        return int(self.matrix.shape[0])

    @property
    def dtype(self) -> DType:
        return self.matrix.dtype

    @property
    def is_semidefinite(self) -> bool:
        return False

    def variances(self) -> Array:
        xp = self.backend.xp
        return xp.asarray(xp.linalg.diagonal(self.matrix), copy=True)

    def covariance(self, tile: Tile) -> Array:
        return self.backend.xp.asarray(self.matrix[tile.rows, tile.cols], copy=True)

    def columns(self, index: Array) -> PrecomputedSample:
        xp = self.backend.xp
        return replace(self, matrix=xp.take(xp.take(self.matrix, index, axis=0), index, axis=1))

    def _lacks_rows(self, *_: object, **__: object) -> NoReturn:
        raise AssertionError("A method that needs the rows must say so, by `_needs_data`.")

    weight = mapped = sides = held_out = _lacks_rows


def deviations(sample: Sample) -> Array:
    """The (p, rows) centred data, of a sample that is complete and in memory."""
    factor = sample.gram_factor()
    assert factor is not None
    return factor


def held_out(sample: Sample, splits: Splits) -> Iterator[tuple[Sample, Array]]:
    """Each fold's training sample, and its (p, rows) test data less the training mean."""
    for fold in range(splits.count):
        train, test = sample.held_out(splits, fold)
        yield train, test.values
