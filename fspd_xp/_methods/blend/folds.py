"""The folds on which estimates are scored, on the correlation scale of their training rows."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, as_float64
from fspd_xp._sample.missing.fill import without_missing
from fspd_xp._sample.principal import principal_scores
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits

#: Folds are taken until they hold out this many values and this many rows.
_ENOUGH_VALUES = 40_000
_ENOUGH_ROWS = 20
#: Outliers are few, so where there are any, it takes more to show how often they come.
_ENOUGH_VALUES_WITH_OUTLIERS = 150_000
#: With many variables, a fold's test rows are thinned to about this many values, or rows.
_MOST_VALUES = 1_500_000
_FEWEST_ROWS = 24
_MOST_ROWS = 4000
#: With fewer training values, a column's scale is too uncertain for it to be scored.
_FEWEST_VALUES = 10.0
#: A held-out value beyond this many standard deviations is an outlier; see `_capped`.
_OUTLIER_FROM = 8
#: Where only sums are known, the bound on each variable's held-out root mean square.
_WIDEST = 2.0
_CONSTANT_BELOW = 1e-10


def is_tall(n: int, p: int) -> bool:
    """Say whether the sums of products of a fold's rows are smaller than those rows."""
    return n > max(_limits.BLEND_SUMS_ABOVE_RATIO * p, _limits.BLEND_SUMS_ABOVE_ROWS)


def fills_missing(sample: Sample, problem: Problem) -> bool:
    """Say whether a blend fills missing values in. Tall data may be taken by pairs instead."""
    return sample.has_missing and (problem.fill or not is_tall(sample.n, sample.p))


def spread_of(sample: Sample) -> Array:
    """The (p, 1) standard deviations. A variable that is constant here keeps its scale.

    It is still scored, with only the identity for its variance. A rare value that the training rows
    lack shows what new rows will do to the chance relations among rare values.
    """
    xp = sample.backend.xp
    variances = as_float64(sample.variances())
    return xp.sqrt(xp.where(variances > _CONSTANT_BELOW, variances, 1.0))[:, None]


@dataclass(frozen=True)
class Fold:
    """One fold in standard units: its training sample, their scores, and its test rows.

    The test rows are the columns of `test`, which is 0 where `seen` is.
    """

    train: Sample
    scores: Array  # F, with FFᵀ the training rows' correlations
    test: Array
    seen: Array | None
    weights: np.ndarray  # of the test rows
    #: False if the columns of `test` only have the rows' second moments.
    has_rows: bool = True

    @property
    def effective(self) -> float:
        """The effective number of test rows: as many of equal weight would tell as much."""
        mass = float(self.weights.sum())
        return mass**2 / float(self.weights @ self.weights) if self.has_rows else mass

    @property
    def may_be_discrete(self) -> bool:
        """Whether many test values are the same as in the row before."""
        xp = self.train.backend.xp
        ties = self.test[:, 1:] == self.test[:, :-1]
        return self.has_rows and 5 * int(xp.count_nonzero(ties)) >= math.prod(ties.shape)

    @classmethod
    def of_rows(cls, sample: Sample, splits: Splits, fold: int) -> Fold:
        """Make a fold from the rows. Missing values in training rows are filled for the scores."""
        backend = sample.backend
        xp = backend.xp
        most = min(max(_FEWEST_ROWS, _MOST_VALUES // sample.p), max(_MOST_ROWS, sample.p))
        train, (values, seen, weights) = sample.held_out(splits, fold, most)
        spread = spread_of(train)
        train = train.scaled(1 / spread)
        test = as_float64(values) / spread
        if seen is not None:
            counts = train.counts()[:, None]
            is_known = counts >= xp.minimum(xp.max(counts) / 2, _FEWEST_VALUES)
            seen = xp.where(is_known, as_float64(seen), 0.0)
            test = test * seen
        weights_on_host = np.ones(test.shape[1]) if weights is None else backend.to_host(weights)
        return cls(train, principal_scores(without_missing(train)), test, seen, weights_on_host)

    @classmethod
    def of_sums(cls, sample: Sample, splits: Splits, fold: int) -> Fold:
        """Make a fold from sums. A root of the test rows' second moments stands in for them."""
        backend = sample.backend
        xp = backend.xp
        train, moments, _, effective = sample.test_moments(splits, fold)
        spread = spread_of(train)
        test_spread = xp.sqrt(xp.maximum(xp.linalg.diagonal(moments), 0.0))[:, None]
        divisor = xp.maximum(spread, test_spread / _WIDEST)
        values, axes = backend.eigh(moments / (divisor * divisor.T))
        values = xp.where(values > 1e-12 * values[-1], values, 0.0)
        root = (axes * xp.sqrt(sample.p * values)) @ axes.T
        train = train.scaled(1 / spread)
        weights = np.full(sample.p, effective / sample.p)
        return cls(
            train,
            principal_scores(train),
            root,
            None,
            weights,
            has_rows=False,
        )


def folds_of(sample: Sample, splits: Splits, needs_rows: bool) -> list[Fold]:
    """Make as many folds of the standardised data as it takes to tell estimates apart."""
    make = Fold.of_sums if is_tall(sample.n, sample.p) and not needs_rows else Fold.of_rows
    if splits.is_contiguous and not is_tall(sample.n, sample.p):
        splits = splits.with_margins()
    one = functools.cache(functools.partial(make, sample, splits))

    def holding(values: int) -> list[Fold]:
        rows = max(_ENOUGH_ROWS, values / sample.p)
        count = min(splits.count, math.ceil(rows * splits.count / sample.n))
        # Where the folds are runs of time, these are spread over it.
        return [one((2 * k + 1) * splits.count // (2 * count)) for k in range(count)]

    folds = holding(_ENOUGH_VALUES)
    if not folds[0].has_rows:
        return folds
    if _farthest_in_each_row(folds).max() <= _OUTLIER_FROM:
        return folds
    return _capped(holding(_ENOUGH_VALUES_WITH_OUTLIERS))


def _farthest_in_each_row(folds: list[Fold]) -> np.ndarray:
    backend = folds[0].train.backend
    xp = backend.xp
    return backend.to_host(xp.concat([xp.max(xp.abs(fold.test), axis=0) for fold in folds]))


def _capped(folds: list[Fold]) -> list[Fold]:
    """Cap the test rows' outliers, so that one typing error cannot decide the loss.

    What recurs, as stock splits do, will come in new rows too. So values count up to the size that
    two rows, and one in fifty, reach. No value of a sample lies √n from its own mean, and twice
    that is the limit.
    """
    xp = folds[0].train.backend.xp
    falling = np.sort(_farthest_in_each_row(folds))[::-1]
    recurring = falling[: max(2, math.ceil(falling.size / 50))][-1]
    cap = max(_OUTLIER_FROM, min(float(recurring), 2 * math.sqrt(folds[0].train.effective)))
    return [replace(fold, test=xp.minimum(xp.maximum(fold.test, -cap), cap)) for fold in folds]


@dataclass(frozen=True)
class Losses:
    """An estimate's loss per variable on each test row of the folds."""

    values: np.ndarray
    shares: np.ndarray  # which add up to 1
    effective: float
    has_rows: bool
    p: int
    #: How many numbers were fitted to these very rows.
    n_fitted: int
    n_folds: int

    @classmethod
    def of(cls, folds: list[Fold], totals: np.ndarray, n_fitted: int, p: int) -> Losses:
        """Collect the held-out rows' losses, each a total over `p` variables, from all folds."""
        weights = np.concatenate([fold.weights for fold in folds])
        effective = sum(fold.effective for fold in folds)
        return cls(
            totals / p,
            weights / weights.sum(),
            effective,
            folds[0].has_rows,
            p,
            n_fitted,
            len(folds),
        )

    @property
    def mean(self) -> float:
        """The weighted mean of the held-out rows' losses."""
        return float(self.values @ self.shares)

    def mean_on(self, first: Fold) -> float:
        """Average the losses of the first fold alone."""
        return float(np.average(self.values[: first.weights.size], weights=first.weights))

    @property
    def expected(self) -> float:
        """The loss on new rows: each fitted number flatters the mean, as in Akaike's criterion."""
        return self.mean + 2 * self.n_fitted / (self.effective * self.p)

    def standard_error(self, other: Losses) -> float:
        """Estimate the standard error of the difference between this mean loss and another."""
        difference = self.mean - other.mean
        if not self.has_rows:  # then it is taken as for normal rows
            return 2 * math.sqrt(abs(difference) / (self.effective * self.p))
        variance = self.shares @ (self.values - other.values - difference) ** 2
        return math.sqrt(variance / max(self.effective - 1, 1))

    def clearly_beat(self, plainer: Losses, most: float = math.inf) -> bool:
        """Whether they are lower by a standard error, or by `most` if that is less."""
        return plainer.expected - self.expected > min(self.standard_error(plainer), most)
