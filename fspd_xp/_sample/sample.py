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
from fspd_xp._sample.rows import Powers, Rows, Step, effective_rows, ratio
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
    mass: float  # the sum of the test rows' weights
    effective: float  # their effective number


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
        """The effective number of rows: as many of equal weight would tell as much."""
        return self.n

    # Entries of S

    def prepare(self, adaptive: bool) -> None:  # noqa: B027 (most kinds have nothing to do)
        """Do now, on all cores, whatever the tiles will share."""

    @abstractmethod
    def variances(self) -> Array:
        """Give the diagonal of S, of shape (p,)."""

    @abstractmethod
    def covariance(self, tile: Tile) -> Array:
        """Form a tile of S, as a new array."""

    def whole_covariance(self) -> Array:
        """Form all of S, as a (p, p) array."""
        return self.covariance(Tile(slice(0, self.p), slice(0, self.p)))

    def gram_factor(self) -> Array | None:
        """Give F, with a row for each variable, such that S = FFᵀ / (n − 1), if one is at hand.

        With it, an entry, a diagonal or a product costs only what it reads of F.
        """
        return None

    # Adaptive thresholds (Cai and Liu 2011)

    @property
    def rate(self) -> float:
        """The factor log p / n."""
        return math.log(self.p) / self.effective

    def rate_on(self, tile: Tile) -> Array | float:
        """Give `rate` for each entry of a tile, which differs if their numbers of rows do."""
        return self.rate

    @property
    def least_weight(self) -> float:
        """Stands in for an adaptive weight of zero, so that entries can be divided by it."""
        return math.sqrt(self.backend.xp.finfo(self.dtype).smallest_normal)

    @abstractmethod
    def weight(self, tile: Tile, covariance: Array, rate: Array | float | None = None) -> Array:
        """Form the adaptive weights √(θᵢⱼ · rate) of a tile, given its covariances."""

    # Missing values. A thin pair shares far fewer rows than most.

    def counts(self) -> Array:
        """Count the values in each column."""
        return zeros(self.backend, self.p) + self.n

    def without_thin_pairs(self, tile: Tile, entries: Array) -> Array:
        """Zero a tile's entries at its thin pairs."""
        return entries

    def thin_overlaps(self) -> Array | None:
        """Give F such that FFᵀ is below 1 at the thin pairs; None if no pair can be thin."""
        return None

    def completed(self, step: Step) -> Sample:
        """Apply a step that fills its missing values."""
        return self

    # Other samples from this one

    @abstractmethod
    def columns(self, index: Array) -> Sample:
        """Take the variables at `index`, in that order."""

    def in_order(self, order: np.ndarray) -> Sample:
        """Take some of the variables, by an index that is on the host."""
        if np.array_equal(order, np.arange(self.p)):
            return self
        return self.columns(self.backend.asarray(order))

    @abstractmethod
    def mapped(self, linear: Callable[[Array], Array]) -> Sample:
        """Apply a linear map, such as a scaling or a projection, to each row."""

    def in_float64(self) -> Sample:
        """Give the same data in float64."""
        return self.mapped(as_float64)

    def scaled(self, factors: Array) -> Sample:
        """Multiply each variable by its own of the (p, 1) `factors`."""
        return self.mapped(lambda values: values * factors)

    # Folds

    @abstractmethod
    def sides(self, splits: Splits) -> Iterator[tuple[Sample, Sample]]:
        """Yield each fold's training sample and test sample."""

    @abstractmethod
    def held_out(self, splits: Splits, fold: int, most: float = math.inf) -> HeldOut:
        """Make one fold, with its test rows thinned to at most `most`."""

    def test_moments(self, splits: Splits, fold: int) -> TestMoments:
        """Make one fold, with the second moments of its test rows in their place."""
        backend = self.backend
        train, rows = self.held_out(splits, fold)
        mass = rows.power_sum(backend, rows, Powers(0, 0))
        moments = ratio(backend, rows.power_sum(backend, rows, Powers(1, 1)), mass)
        count = rows.values.shape[1]
        weights = np.ones(count) if rows.weights is None else backend.to_host(rows.weights)
        return TestMoments(train, moments, float(weights.sum()), effective_rows(weights))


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
