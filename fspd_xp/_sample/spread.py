"""The means and variances of columns, and whether the dtype can bear them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, DType, itemsize
from fspd_xp._errors import name_columns
from fspd_xp._sample.data import Data
from fspd_xp._sample.rows import LEAST_FREEDOM, ratio

#: By the bytes of a float: the ratio of variances beyond which fourth powers underflow.
_WIDEST_RANGE = {4: 1e10, 8: 1e120}


class Spread(NamedTuple):
    """Each column's mean, Σ w(x − mean)², Σ w, Σ w², and about Σ w|x − mean|."""

    mean: Array
    squares: Array
    mass: Array
    mass_2: Array
    variation: Array

    @property
    def constant(self) -> Array:
        """Whether all the values are equal. The squares cannot tell, as they may underflow."""
        return self.variation == 0

    @property
    def variance(self) -> Array:
        """Each column's unbiased variance, with weights as `numpy.cov` takes them."""
        return self.squares / (self.mass - self.mass_2 / self.mass)

    @property
    def evenness(self) -> Array:
        """The mean absolute deviation over the standard deviation, which far cells make small."""
        return self.variation / (self.mass**0.5 * self.squares**0.5)

    def on_host(self, backend: Backend) -> Spread:
        """Copy the spread into NumPy arrays, with one synchronisation."""
        return Spread(*backend.to_host(backend.xp.stack(list(self))))


def remove_means(
    backend: Backend, block: Array, has_missing: bool, weights: Array | None
) -> tuple[Array, Spread]:
    """Centre a (rows, columns) block, with 0 for its missing values, and find its spread.

    One of its own values is subtracted from each column first. That makes a constant column
    exactly zero, and keeps a large offset out of the sum.
    """
    xp = backend.xp

    def total(array: Array, k: int = 1) -> Array:
        return xp.sum(array, axis=0) if weights is None else weights**k @ array

    if has_missing:
        is_missing = xp.isnan(block)
        seen = xp.astype(~is_missing, block.dtype)
        offset = xp.max(xp.where(is_missing, -math.inf, block), axis=0)
        offset = xp.where(offset > -math.inf, offset, 0.0)
        block = xp.where(is_missing, 0.0, block - offset)
    else:
        seen = xp.ones_like(block[:, :1])
        offset = block[0, :]
        block = block - offset
    mass = xp.broadcast_to(total(seen), offset.shape)
    mass_2 = mass if weights is None else xp.broadcast_to(total(seen, 2), offset.shape)

    means = ratio(backend, total(block), mass) if has_missing else total(block) / mass
    block -= means * seen if has_missing else means
    return block, Spread(offset + means, total(block * block), mass, mass_2, total(xp.abs(block)))


def check_spread(data: Data, spread: Spread, backend: Backend) -> None:
    """Refuse variances beyond the range of the dtype. `spread` is on the host."""
    labels = data.columns.fitted_labels
    limits = backend.xp.finfo(data.dtype(backend))
    if data.weights is not None:
        has_one_row = spread.mass**2 < (1 + LEAST_FREEDOM) * spread.mass_2
        if (found := np.flatnonzero(has_one_row | (spread.mass_2 == 0))).size:
            raise ValueError(
                f"One row has nearly all the weight in {name_columns(found, labels)}, so "
                "there is no variance. Even out the weights, or drop such columns."
            )
    variance = spread.variance
    in_range = (variance < float(limits.max) / 8) & (variance > 8 * float(limits.smallest_normal))
    if (beyond := np.flatnonzero(~(in_range | spread.constant))).size:
        raise ValueError(
            f"The variance of {name_columns(beyond, labels)} is beyond the range of "
            f"float{limits.bits}. Change the units of x"
            + (", or pass float64." if limits.bits < 64 else ".")
        )


def working_unit(backend: Backend, spread: Spread, dtype: DType) -> tuple[float, DType]:
    """A power of two near the largest standard deviation, and a dtype that holds them all."""
    largest = float(np.max(spread.variance))
    if largest <= 0:
        return 1.0, dtype
    span = largest / float(np.min(np.where(spread.constant, largest, spread.variance)))
    if span > _WIDEST_RANGE[8]:
        raise ValueError(f"The variances of x span a ratio of {span:.0e}. Pass standardize=True.")
    if span > _WIDEST_RANGE[itemsize(backend.xp, dtype)]:
        dtype = backend.xp.float64
    return 2.0 ** round(math.log2(largest) / 2), dtype
