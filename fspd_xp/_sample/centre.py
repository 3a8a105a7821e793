"""Centre and scale the user's data once, into the layout that the tiles read."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._backend import Array, Backend, cast, float_type, itemsize, slices, where_true, wide
from fspd_xp._errors import name_columns, warn
from fspd_xp._parallel.chunks import from_rows
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.data import Data
from fspd_xp._sample.fill import filled
from fspd_xp._sample.places import Places
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import PairwiseSample, Sample
from fspd_xp._sample.splits import Splits

#: Ratios of variances beyond which fourth powers underflow.
_WIDEST_RANGE = {4: 1e10, 8: 1e120}


def centre(
    data: Data,
    splits: Splits | None,
    runner: Runner,
    *,
    standardize: bool = False,
    sparse: bool = False,
    needs_spread: str = "",
) -> Problem:
    """Centre `data`, with its rows in fold order if one Gram product can then serve all folds.

    `needs_spread` names the option, if any, that makes a constant column an error.
    """
    if data.fill:
        backend, copies = runner.backend, 5 * math.prod(data.values.shape)
        size = copies * itemsize(backend.xp, float_type(backend.xp, data.values.dtype))
        backend.memory.require(size, 'missing="fill"', "Pass fewer rows or columns.")
    backend, layout = runner.backend, None if splits is None or data.has_gaps else splits.layout()
    order = None if layout is None else layout.ravel()  # the index n stands for a row of zeros
    needs_spread = needs_spread or ("standardize=True" if standardize else "")
    xp, (n, p) = backend.xp, data.values.shape
    dtype = float_type(backend.xp, data.values.dtype)
    length = n if order is None else order.size
    backend.memory.require(  # with the copies that the smallest tile takes
        ((2 if data.has_gaps else 1) * p + 3 * min(p, 32)) * length * itemsize(backend.xp, dtype),
        f"A centred copy of the {n:,} × {p:,} data",
        "Pass float32 data, or fewer rows or columns.",
    )
    index = None if order is None else backend.asarray(np.minimum(order, n - 1))
    real = None if order is None or length == n else backend.asarray(order < n, xp.float64)

    spreads: dict[int, tuple[Array, Array]] = {}  # each chunk's variances and constant columns

    def centre_columns(columns: slice) -> Array:
        block = wide(data.values[:, columns])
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
            return cast(block, dtype).T

    chunks = list(slices(backend, p, min(n, backend.chunk_of(n * p) // 16)))
    z = from_rows(backend, (p, length), dtype, chunks, centre_columns)
    variance, constant = (xp.concat([spreads[c.start][k] for c in chunks]) for k in (0, 1))
    _check_variances(data, variance, constant, backend, needs_spread)

    unit = 1.0
    if not standardize and (largest := float(xp.max(variance))) > 0:
        ratio = largest / float(xp.min(xp.where(constant, largest, variance)))
        if ratio > _WIDEST_RANGE[8]:
            raise ValueError(
                f"The variances of x span a ratio of {ratio:.0e}. Pass standardize=True."
            )
        if ratio > _WIDEST_RANGE[itemsize(backend.xp, dtype)]:
            z = wide(z)
        root = 2.0 ** round(math.log2(largest) / 2)
        unit = root * root
        if root != 1:
            z *= 1 / root
    sample = Sample(backend, z, n)
    if data.has_gaps:
        sample = PairwiseSample(backend, z, n, xp.astype(~xp.isnan(data.values.T), z.dtype))
        sample = _filled_in_order(sample, splits) if data.fill else sample
    scale, places = xp.sqrt(variance) if standardize else None, Places(p, data.positions)
    in_order = order is not None or (
        data.fill and splits is not None and splits.layout() is not None
    )
    return Problem(
        sample, runner, dtype, places, unit, scale, splits, in_order, sparse, data.labels
    )


def _filled_in_order(gappy: PairwiseSample, splits: Splits | None) -> Sample:
    sample, backend = filled(gappy), gappy.backend
    if splits is None or (layout := splits.layout()) is None:
        return sample
    padded = backend.xp.concat([sample.z, backend.xp.zeros_like(sample.z[:, :1])], axis=1)
    return replace(sample, z=backend.xp.take(padded, backend.asarray(layout.ravel()), axis=1))


def _remove_means(xp: Any, block: Array, has_gaps: bool) -> tuple[Array, Array | int]:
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
    limits = xp.finfo(float_type(backend.xp, data.values.dtype))
    in_range = (variance < float(limits.max) / 8) & (variance > 8 * float(limits.smallest_normal))
    if (beyond := where_true(backend, ~(in_range | constant))).size:
        raise ValueError(
            f"The variance of {name_columns(beyond, data.labels)} is beyond the range of "
            f"float{limits.bits}. Change the units of x"
            + (", or pass float64." if limits.bits < 64 else ".")
        )
    if (flat := where_true(backend, constant)).size:
        finding = f"x is constant in {name_columns(flat, data.labels)}"
        if needs_spread:
            raise ValueError(
                f"{finding}, and {needs_spread} divides by the spread. Drop constant columns."
            )
        warn(f"{finding}. A variance of zero forces a repair; consider dropping constant columns.")
