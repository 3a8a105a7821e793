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

from fspd_xp._backend import Array, Backend, Namespace, as_float64, cast

KEPT_UP_TO = 4.0
ERASED_FROM = 8.0
#: The median absolute deviation of a standard normal variable.
_NORMAL_MAD = 0.6744897501960817


class RobustSpread(NamedTuple):
    """For each column. All three are on one device."""

    medians: Array
    #: The deviations. They are infinite where a column has none, so that all its cells are kept.
    deviations: Array
    #: Whether few of its values are equal.
    is_continuous: Array

    @classmethod
    def of(cls, backend: Backend, block: Array) -> RobustSpread:
        """From float64 rows, with NaN in the gaps.

        Counts and genotypes are mostly one value. Their rare values are no errors.
        """
        xp = backend.xp
        is_gap = xp.isnan(block)
        count = xp.maximum(xp.count_nonzero(~is_gap, axis=0), 1)

        def median(values: Array) -> Array:
            ordered = xp.sort(xp.where(is_gap, xp.inf, values), axis=0)
            middle = xp.take_along_axis(ordered, xp.stack([(count - 1) // 2, count // 2]), axis=0)
            middle = xp.where(xp.isfinite(middle), middle, 0.0)  # of a column without values
            return middle[0, :] / 2 + middle[1, :] / 2

        medians = median(block)
        deviations = median(xp.abs(block - medians)) / _NORMAL_MAD
        is_mostly_zero = 3 * xp.count_nonzero(block == 0, axis=0) >= count
        has_spread = (deviations > 0) & ~(is_mostly_zero & ~xp.any(block < 0, axis=0))
        has_few_ties = 4 * (xp.count_nonzero(block == medians, axis=0) - 1) < count
        return cls(medians, xp.where(has_spread, deviations, xp.inf), has_spread & has_few_ties)


def tamed(xp: Namespace, u: Array) -> Array:
    """The first step, on cells in robust deviations. NaN stays."""
    limit = xp.maximum((ERASED_FROM - xp.abs(u)) * (KEPT_UP_TO / (ERASED_FROM - KEPT_UP_TO)), 0.0)
    return xp.where(xp.abs(u) > KEPT_UP_TO, xp.sign(u) * limit, u)


@dataclass(frozen=True)
class Cleaning:
    """Both steps, ready to be applied to any block, so that the data is never copied."""

    backend: Backend
    spread: RobustSpread
    #: For each row of the user's array, on the host.
    row_factors: np.ndarray
    #: For each column: how many of its cells the first step changes.
    wild_cells: np.ndarray

    def __call__(self, block: Array, rows: np.ndarray | slice, columns: slice) -> Array:
        """A new float64 block."""
        xp = self.backend.xp
        medians, deviations, is_continuous = (part[columns] for part in self.spread)
        centred = as_float64(block) - medians
        u = centred / deviations
        finite = xp.where(xp.isfinite(deviations), deviations, 1.0)
        centred = xp.where(xp.abs(u) > KEPT_UP_TO, tamed(xp, u) * finite, centred)
        # Discrete columns keep their values.
        change = self.backend.asarray(self.row_factors[rows, None] - 1)
        centred *= 1 + change * cast(is_continuous, xp.float64)
        return centred + medians
