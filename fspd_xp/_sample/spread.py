"""The means and variances of columns, and whether the dtype can bear them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from fspd_xp._backend import Array, Backend, itemsize, where_true, zeros
from fspd_xp._errors import name_columns
from fspd_xp._sample.data import Data
from fspd_xp._sample.rows import ratio
from fspd_xp._sample.weights import LEAST_FREEDOM

#: Ratios of variances beyond which fourth powers underflow.
_WIDEST_RANGE = {4: 1e10, 8: 1e120}


class Spread(NamedTuple):
    """For each column: Σ w(x − mean)², Σ w, Σ w², and whether all its values are equal."""

    squares: Array
    mass: Array
    mass_2: Array
    constant: Array

    @property
    def variance(self) -> Array:
        """As `numpy.cov` has it."""
        return self.squares / (self.mass - self.mass_2 / self.mass)


def remove_means(
    backend: Backend, block: Array, has_gaps: bool, weights: Array | None
) -> tuple[Array, Array, Spread]:
    """Deviations from the column means, with 0 in the gaps; the means; and the spread.

    One of its own values is subtracted from each column first. That makes a constant column
    exactly zero, and keeps a large offset out of the sum.
    """
    xp = backend.xp

    def total(array: Array, k: int = 1) -> Array:
        return xp.sum(array, axis=0) if weights is None else weights**k @ array

    if has_gaps:
        gaps = xp.isnan(block)
        seen, first = (
            xp.astype(~gaps, block.dtype),
            xp.max(xp.where(gaps, -math.inf, block), axis=0),
        )
        first = xp.where(first > -math.inf, first, 0.0)
        block = xp.where(gaps, 0.0, block - first)
    else:
        seen, first = zeros(backend, (block.shape[0], 1)) + 1, block[0, :]
        block = block - first
    mass = total(seen) + xp.zeros_like(first)
    mass_2, constant = (
        mass if weights is None else total(seen, 2) + 0 * mass,
        xp.all(block == 0, axis=0),
    )
    means = ratio(backend, total(block), mass)
    block -= means * seen if has_gaps else means
    return block, first + means, Spread(total(block * block), mass, mass_2, constant)


def check_spread(data: Data, spread: Spread, backend: Backend) -> None:
    """Refuse variances beyond the range of the dtype."""
    limits = backend.xp.finfo(data.dtype(backend))
    if data.weights is not None:
        lone = spread.mass**2 < (1 + LEAST_FREEDOM) * spread.mass_2
        if (found := where_true(backend, lone | (spread.mass_2 == 0))).size:
            raise ValueError(
                f"One row has nearly all the weight in {name_columns(found, data.labels)}, so "
                "there is no variance. Even out the weights, or drop such columns."
            )
    variance = spread.variance
    in_range = (variance < float(limits.max) / 8) & (variance > 8 * float(limits.smallest_normal))
    if (beyond := where_true(backend, ~(in_range | spread.constant))).size:
        raise ValueError(
            f"The variance of {name_columns(beyond, data.labels)} is beyond the range of "
            f"float{limits.bits}. Change the units of x"
            + (", or pass float64." if limits.bits < 64 else ".")
        )


def working_unit(backend: Backend, spread: Spread, dtype: Any) -> tuple[float, Any]:
    """A power of two near the largest standard deviation, and a dtype that holds them all."""
    xp, variance = backend.xp, spread.variance
    if (largest := float(xp.max(variance))) <= 0:
        return 1.0, dtype
    span = largest / float(xp.min(xp.where(spread.constant, largest, variance)))
    if span > _WIDEST_RANGE[8]:
        raise ValueError(f"The variances of x span a ratio of {span:.0e}. Pass standardize=True.")
    wider = span > _WIDEST_RANGE[itemsize(xp, dtype)]
    return 2.0 ** round(math.log2(largest) / 2), xp.float64 if wider else dtype
