"""What an estimator may ask of centred data, however that is held.

There are four kinds: `CompleteSample` in memory, `PairwiseSample` with missing values,
`StreamedSample`, which is read in chunks, and `PrecomputedSample`, of which only the covariance is
known. No code outside this folder asks which it has.

S is the sample covariance, and y a row's deviations from the means.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, DType, as_float64, zeros
from fspd_xp._sample.principal import Components
from fspd_xp._sample.rows import Powers, Rows, Step, ratio
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Tile


class HeldOut(NamedTuple):
    """One fold: its training sample, and test rows less the training mean."""

    train: Sample
    test: Rows


class TestMoments(NamedTuple):
    """The (p, p) means of a fold's test products, about the training mean."""

    train: Sample
    moments: Array
    effective: float  # the number of test rows


class TestSquares(NamedTuple):
    """Weighted sums over a fold's test rows, about the training mean."""

    train: Sample
    along_axes: Array  # along each of the training sample's principal axes
    total: Array
    mass: float


@dataclass(frozen=True)
class Sample(ABC):
    """`n` centred rows of `p` variables."""

    backend: Backend
    n: int

    @property
    @abstractmethod
    def p(self) -> int:
        """The number of variables."""

    @property
    @abstractmethod
    def dtype(self) -> DType:
        """The dtype of the covariances."""

    @property
    def values_held(self) -> int:
        """How many numbers of its rows are in memory."""
        return 0

    @property
    def has_missing(self) -> bool:
        """Whether pairs of variables differ in their rows."""
        return False

    @property
    def is_semidefinite(self) -> bool:
        """Whether S is semidefinite by construction, as it is for complete rows."""
        return not self.has_missing

    @property
    def mass(self) -> float:
        """The sum of the rows' weights."""
        return self.n

    @property
    def effective(self) -> float:
        """As many rows of equal weight would tell as much."""
        return self.n

    # Entries of S

    def prepare(self, adaptive: bool) -> None:  # noqa: B027 (most kinds have nothing to do)
        """Do now, on all cores, whatever the tiles will share."""

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of S."""

    @abstractmethod
    def covariance(self, tile: Tile) -> Array:
        """A tile of S, as a new array."""

    def whole_covariance(self) -> Array:
        """Form all of S, as a (p, p) array."""
        return self.covariance(Tile(slice(0, self.p), slice(0, self.p)))

    def gram_factor(self) -> Array | None:
        """F, with a row for each variable, such that S = FFᵀ / (n − 1); if one is at hand.

        With it, an entry, a diagonal or a product costs only what it reads of F.
        """
        return None

    # Adaptive thresholds (Cai and Liu 2011)

    @property
    def rate(self) -> float:
        """The factor log p / n."""
        return math.log(self.p) / self.effective

    def rate_on(self, tile: Tile) -> Array | float:
        """`rate` for each entry of a tile."""
        return self.rate

    @property
    def least_weight(self) -> float:
        """Stands in for an adaptive weight of zero, so that entries can be divided by it."""
        return math.sqrt(self.backend.xp.finfo(self.dtype).smallest_normal)

    def weight(self, tile: Tile, covariance: Array, rate: Array | float | None = None) -> Array:
        """The adaptive weights √(θᵢⱼ · rate), given the tile's covariances."""
        raise NotImplementedError

    # Missing values. A thin pair shares far fewer rows than most.

    def counts(self) -> Array:
        """The number of values in each column."""
        return zeros(self.backend, self.p) + self.n

    def without_thin_pairs(self, tile: Tile, entries: Array) -> Array:
        """A tile's entries, with zeros for its thin pairs."""
        return entries

    def thin_overlaps(self) -> Array | None:
        """F such that FFᵀ is below 1 at the thin pairs; None if no pair can be thin."""
        return None

    def completed(self, step: Step) -> Sample:
        """The sample after a step that fills its missing values."""
        return self

    # Other samples from this one

    @abstractmethod
    def columns(self, index: Array) -> Sample:
        """Some of the variables, in any order."""

    def in_order(self, order: np.ndarray) -> Sample:
        """Take some of the variables, by an index that is on the host."""
        if np.array_equal(order, np.arange(self.p)):
            return self
        return self.columns(self.backend.asarray(order))

    def mapped(self, linear: Callable[[Array], Array]) -> Sample:
        """The data after a linear map of each row, such as a scaling or a projection."""
        raise NotImplementedError

    def in_float64(self) -> Sample:
        """Give the same data in float64."""
        return self.mapped(as_float64)

    def scaled(self, factors: Array) -> Sample:
        """Each variable times its factor, of shape (p, 1)."""
        return self.mapped(lambda values: values * factors)

    # Folds

    def sides(self, splits: Splits) -> Iterator[tuple[Sample, Sample]]:
        """Each fold's training and test samples."""
        raise NotImplementedError

    def held_out(self, splits: Splits, fold: int, most: float = math.inf) -> HeldOut:
        """One fold, with its test rows thinned to at most `most`."""
        raise NotImplementedError

    def test_moments(self, splits: Splits, fold: int) -> TestMoments:
        """One fold, with the second moments of its test rows in their place."""
        backend = self.backend
        train, rows = self.held_out(splits, fold)
        mass = rows.power_sum(backend, rows, Powers(0, 0))
        moments = ratio(backend, rows.power_sum(backend, rows, Powers(1, 1)), mass)
        count = rows.values.shape[1]
        weights = np.ones(count) if rows.weights is None else backend.to_host(rows.weights)
        return TestMoments(train, moments, float(weights.sum() ** 2 / (weights @ weights)))

    # Principal axes

    def components(self) -> Components:
        """Find the principal components of S, through the rows if those are fewer."""
        if (factor := self.gram_factor()) is None:
            return Components.of(self.backend, self.whole_covariance())
        return Components.of_factor(self.backend, as_float64(factor), self.n - 1)

    def principal_scores(self) -> Array:
        """F, in float64, with S = FFᵀ and orthogonal columns, the longest first.

        Eigenvalues that are zero, or with missing values negative, are left out.
        """
        xp = self.backend.xp
        components = self.components()
        noise = max(1e-13, 100 * float(xp.finfo(self.dtype).eps) ** 2) * components.values[0]
        return components.scores(min(int(xp.count_nonzero(components.values > noise)), self.n - 1))

    def principal_axes(self) -> Array:
        """Those columns at unit length, which are eigenvectors of S."""
        scores = self.principal_scores()
        return scores / self.backend.xp.sqrt(self.backend.row_squares(scores.T))

    def components_bytes(self, copies: int = 5) -> int:
        """Estimate the memory of `components` and of some `copies` of the rows, as for folds."""
        side = min(self.values_held // self.p or self.p, self.p)
        return 8 * (copies * self.values_held + 7 * side**2)

    def test_squares(self, splits: Splits) -> Iterator[TestSquares]:
        """For each fold, how its test rows spread along the principal axes of the others."""
        xp = self.backend.xp
        for fold in range(splits.count):
            train, test = self.held_out(splits, fold)
            if test.weights is None:
                rows = as_float64(test.values)
                mass = float(rows.shape[1])
            else:
                rows = test.values * xp.sqrt(test.weights)
                mass = float(xp.sum(test.weights))
            along_axes = self.backend.row_squares(train.principal_axes().T @ rows)
            yield TestSquares(train, along_axes, xp.sum(rows * rows), mass)


def thinning(count: int, most: float) -> int:
    """The step that takes at most `most` of `count` rows."""
    return max(1, math.ceil(count / most))


def adaptive_weights(
    backend: Backend,
    fourth: Array,
    covariance: Array,
    mass: Array | float,
    divisor: Array | float,
    rate: Array | float,
) -> Array:
    """Form the weights √(θ · rate) of adaptive thresholds, for entries in an array of any shape.

    θ is the mean of (yᵢyⱼ − s)². It follows from `fourth`, Σ yᵢ²yⱼ², since Σ yᵢyⱼ = divisor · s.
    """
    xp = backend.xp
    spread = covariance * covariance
    spread *= mass - 2 * divisor
    spread += fourth
    spread *= rate / mass
    return xp.sqrt(xp.maximum(spread, float(xp.finfo(covariance.dtype).smallest_normal)))
