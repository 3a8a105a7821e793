"""``robust=True``: a transform of the data, after which every method goes on as usual.

It has two steps (after Raymaekers and Rousseeuw 2021). With u a cell's distance from its column's
median in robust deviations, the cell is kept up to u = 4, and falls in a line to the median at
u = 8. Then each row is divided by its length to the power 0.75, so that no row dominates. That
power is cut by the share of the lengths' variance that normal rows would have too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, Namespace, as_float64, cast, take_each

KEPT_UP_TO = 4.0
ERASED_FROM = 8.0
#: The median absolute deviation of a standard normal variable.
_NORMAL_MAD = 0.6744897501960817


#: The wider measure of spread is this quantile of the absolute deviations, less so many of its
#: standard errors, so that errors in fewer than a tenth of the rows hardly ever reach it.
_WIDE_QUANTILE = 0.9
_STANDARD_ERRORS = 1.5
#: Where a second cluster is expected, only a twentieth of the values, or one, may be errors.
_QUANTILE_AMONG_CLUSTERS = 0.95
#: It takes the place of the median absolute deviation where it is this many times as large.
_WIDER_BY = 1.5


class _Ranked:
    """The values of each column in rising order, with the weight of those up to each."""

    def __init__(self, xp: Namespace, values: Array, weights: Array | None) -> None:
        self._xp = xp
        self._weight_so_far = None
        values = xp.where(xp.isnan(values), xp.inf, values)
        if weights is None:
            self._ordered = xp.sort(values, axis=0)
        else:
            order = xp.argsort(values, axis=0)
            self._ordered = xp.take_along_axis(values, order, axis=0)
            self._weight_so_far = xp.cumulative_sum(take_each(weights, order), axis=0)

    def at(self, weight: Array) -> Array:
        """Find each column's value that has this much weight below it. It is 0 if none has."""
        xp = self._xp
        if self._weight_so_far is None:
            ranks = xp.astype(xp.stack([xp.ceil(weight) - 1, xp.floor(weight)]), xp.int64)
        else:
            sides = (self._weight_so_far < weight, self._weight_so_far <= weight)
            ranks = xp.stack([xp.count_nonzero(side, axis=0) for side in sides])
        ranks = xp.minimum(xp.maximum(ranks, 0), self._ordered.shape[0] - 1)
        both = xp.take_along_axis(self._ordered, ranks, axis=0)
        both = xp.where(xp.isfinite(both), both, 0.0)
        return both[0, :] / 2 + both[1, :] / 2


class RobustSpread(NamedTuple):
    """The centre and the spread of the bulk of each column. All are vectors on one device."""

    medians: Array
    #: The standard deviation, were the bulk normal. It is infinite if the column is constant.
    deviations: Array
    #: Whether the column is left as it is. Counts and genotypes are never negative and mostly one
    #: value, and their rare values are no errors.
    is_exempt: Array
    #: Whether it is not exempt, and few of its values are equal.
    is_continuous: Array
    #: Whether it is not exempt, and keeps a second cluster, far from the bulk, as dosages do.
    is_clustered: Array

    @classmethod
    def of(
        cls,
        backend: Backend,
        block: Array,
        weights: Array | None = None,
        *,
        expects_clusters: bool = False,
    ) -> RobustSpread:
        """Measure a float64 block of (rows, columns), with NaN for its missing values.

        The median absolute deviation collapses if about half of a column is nearly one value, or
        if it has a second cluster. A high quantile of the deviations that are not zero does not.
        With `expects_clusters` that quantile is higher, so that fewer values make a cluster.
        """
        xp = backend.xp

        def mass_of(mask: Array, power: int = 1) -> Array:
            if weights is None:
                return as_float64(xp.count_nonzero(mask, axis=0))
            return weights**power @ as_float64(mask)

        mass = mass_of(~xp.isnan(block))
        medians = _Ranked(xp, block, weights).at(mass / 2)
        distances = xp.abs(block - medians)
        ranked = _Ranked(xp, distances, weights)
        narrow = ranked.at(mass / 2) / _NORMAL_MAD

        apart = mass_of(distances > 0)
        per_row = mass_of(distances > 0, 2) / xp.maximum(apart**2, 1e-300)  # 1 / effective rows
        if expects_clusters:
            # A row and a half from the top lies in the middle of the second farthest value.
            level = xp.minimum(1 - 1.5 * per_row, _QUANTILE_AMONG_CLUSTERS)
        else:
            error = xp.sqrt(_WIDE_QUANTILE * (1 - _WIDE_QUANTILE) * per_row)
            level = _WIDE_QUANTILE - _STANDARD_ERRORS * error
        level = xp.maximum(level, 0.5)
        # Tukey's approximation of that quantile of |z|, for a standard normal z.
        of_normal = 4.91 * (((1 + level) / 2) ** 0.14 - ((1 - level) / 2) ** 0.14)
        wide = ranked.at(mass - (1 - level) * apart) / of_normal
        deviations = xp.where(wide > _WIDER_BY * narrow, wide, narrow)

        is_mostly_one_value = (narrow == 0) | (3 * mass_of(block == 0) >= mass)
        is_exempt = (is_mostly_one_value & ~xp.any(block < 0, axis=0)) | (deviations == 0)
        n_ties = xp.count_nonzero(distances == 0, axis=0) - 1
        has_few_ties = 4 * n_ties < xp.count_nonzero(~xp.isnan(block), axis=0)
        deviations = xp.where(deviations > 0, deviations, xp.inf)
        is_clustered = ~is_exempt & (wide > ERASED_FROM * narrow)
        return cls(medians, deviations, is_exempt, ~is_exempt & has_few_ties, is_clustered)

    def among(self, columns: slice) -> RobustSpread:
        """Take some of the columns."""
        return RobustSpread._make(part[columns] for part in self)

    def scores(self, xp: Namespace, block: Array) -> Array:
        """Give each value's distance from the median in robust deviations, or 0 if it is exempt."""
        return (block - self.medians) / xp.where(self.is_exempt, xp.inf, self.deviations)


def tamed(xp: Namespace, u: Array) -> Array:
    """Pull outliers in, for values `u` in robust deviations. This is the first step. NaN stays."""
    limit = xp.maximum((ERASED_FROM - xp.abs(u)) * (KEPT_UP_TO / (ERASED_FROM - KEPT_UP_TO)), 0.0)
    return xp.where(xp.abs(u) > KEPT_UP_TO, xp.sign(u) * limit, u)


@dataclass(frozen=True)
class Cleaning:
    """The two steps of `robust=True`, applied to a block at a time so that no copy is made."""

    backend: Backend
    spread: RobustSpread
    #: For each row of the user's array, on the host.
    row_factors: np.ndarray
    #: For each column: how many of its cells the first step changes.
    wild_cells: np.ndarray
    #: For each column: the share of its squared deviations that the first step leaves.
    share_kept: np.ndarray

    def __call__(self, block: Array, rows: np.ndarray | slice, columns: slice) -> Array:
        """Clean the outliers of a (rows, columns) block, into a new float64 array."""
        xp = self.backend.xp
        spread = self.spread.among(columns)
        medians, deviations, is_exempt, is_continuous, _ = spread
        centred = as_float64(block) - medians
        u = spread.scores(xp, as_float64(block))
        finite = xp.where(is_exempt, 1.0, deviations)
        centred = xp.where(xp.abs(u) > KEPT_UP_TO, tamed(xp, u) * finite, centred)
        # Discrete columns keep their values.
        change = self.backend.asarray(self.row_factors[rows, None] - 1)
        centred *= 1 + change * cast(is_continuous, xp.float64)
        return centred + medians
