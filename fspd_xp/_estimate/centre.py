"""Centre and scale the user's data once, into the layout that the tiles read."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array, Backend
from fspd_xp._errors import name_columns, warn
from fspd_xp._estimate.sample import PairwiseSample, Sample
from fspd_xp._inputs.data import Data

#: Ratios of variances beyond which fourth powers underflow.
_WIDEST_RANGE = {4: 1e10, 8: 1e120}


@dataclass(frozen=True)
class Centred:
    """Data ready for the first stage.

    Covariances of `sample` times `unit` are on the working scale: the correlation scale if
    `scale` holds standard deviations, and otherwise the data's own. `unit` is a power of two,
    which keeps fourth powers in range and changes no digit.
    """

    sample: Sample
    unit: float
    scale: Array | None


def centre(
    data: Data, order: np.ndarray | None, backend: Backend, *, standardize: bool, needs_spread: str
) -> Centred:
    """Centre `data`, with its rows in `order`, where the index n stands for a row of zeros.

    `needs_spread` names the option, if any, that makes a constant column an error.
    """
    xp, (n, p) = backend.xp, data.values.shape
    dtype = backend.float_type(data.values.dtype)
    length = n if order is None else order.size
    backend.require_memory(  # with the copies that the smallest tile takes
        ((2 if data.has_gaps else 1) * p + 3 * min(p, 32)) * length * backend.itemsize(dtype),
        f"A centred copy of the {n:,} × {p:,} data",
        "Pass float32 data, or fewer rows or columns.",
    )
    index = None if order is None else backend.asarray(np.minimum(order, n - 1))
    real = None if order is None or length == n else backend.asarray(order < n, xp.float64)

    spreads: dict[int, tuple[Array, Array]] = {}  # each chunk's variances and constant columns

    def centre_columns(columns: slice) -> Array:
        block = backend.wide(data.values[:, columns])
        with np.errstate(all="ignore"):  # overflow is found below, where it can be named
            block, count = _remove_means(xp, block, data.has_gaps)
            variance = xp.sum(block * block, axis=0) / (count - 1)
            spreads[columns.start] = variance, xp.all(block == 0, axis=0)
            if standardize:
                block /= xp.sqrt(xp.where(variance > 0, variance, 1.0))
            if index is not None:
                block = xp.take(block, index, axis=0)
            if real is not None:
                block *= real[:, None]
            return backend.cast(block, dtype).T

    chunks = list(backend.slices(p, min(n, backend.chunk_of(n * p) // 16)))
    z = backend.from_rows((p, length), dtype, chunks, centre_columns)
    variance, constant = (xp.concat([spreads[c.start][k] for c in chunks]) for k in (0, 1))
    _check_variances(data, variance, constant, backend, needs_spread)

    unit = 1.0
    if not standardize and (largest := float(xp.max(variance))) > 0:
        ratio = largest / float(xp.min(xp.where(constant, largest, variance)))
        if ratio > _WIDEST_RANGE[8]:
            raise ValueError(
                f"The variances of x span a ratio of {ratio:.0e}. Pass standardize=True."
            )
        if ratio > _WIDEST_RANGE[backend.itemsize(dtype)]:
            z = backend.wide(z)
        root = 2.0 ** round(math.log2(largest) / 2)
        unit = root * root
        if root != 1:
            z *= 1 / root
    sample = Sample(backend, z, n)
    if data.has_gaps:
        sample = PairwiseSample(backend, z, n, xp.astype(~xp.isnan(data.values.T), z.dtype))
    return Centred(sample, unit, xp.sqrt(variance) if standardize else None)


def _remove_means(xp: Array, block: Array, has_gaps: bool) -> tuple[Array, Array]:
    """Deviations from the column means, with 0 in the gaps, and the number of values.

    One of its own values is subtracted from each column first. That makes a constant column
    exactly zero, and keeps a large offset out of the sum.
    """
    if not has_gaps:
        block = block - block[0, :]
        block -= xp.mean(block, axis=0)
        return block, block.shape[0]
    gaps = xp.isnan(block)
    count = xp.sum(xp.astype(~gaps, block.dtype), axis=0)
    block = xp.where(gaps, 0.0, block - xp.max(xp.where(gaps, -math.inf, block), axis=0))
    return xp.where(gaps, 0.0, block - xp.sum(block, axis=0) / count), count


def _check_variances(
    data: Data, variance: Array, constant: Array, backend: Backend, needs_spread: str
) -> None:
    xp = backend.xp
    limits = xp.finfo(backend.float_type(data.values.dtype))
    in_range = (variance < float(limits.max) / 8) & (variance > 8 * float(limits.smallest_normal))
    if (beyond := backend.where_true(~(in_range | constant))).size:
        raise ValueError(
            f"The variance of {name_columns(beyond, data.labels)} is beyond the range of "
            f"float{limits.bits}. Change the units of x"
            + (", or pass float64." if limits.bits < 64 else ".")
        )
    if (flat := backend.where_true(constant)).size:
        finding = f"x is constant in {name_columns(flat, data.labels)}"
        if needs_spread:
            raise ValueError(
                f"{finding}, and {needs_spread} divides by the spread. Drop constant columns."
            )
        warn(f"{finding}. A variance of zero forces a repair; consider dropping constant columns.")
