"""Centre and scale the user's data once, into the form that the tiles read."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import (
    Array,
    Backend,
    DType,
    as_float64,
    cast,
    is_sparse,
    itemsize,
    slices,
    zeros,
)
from fspd_xp._backend.operands import moved
from fspd_xp._parallel.chunks import from_rows
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.data import Data
from fspd_xp._sample.fill import filled
from fspd_xp._sample.moments import is_gappy
from fspd_xp._sample.overlap import is_risky_to_fill
from fspd_xp._sample.pairwise import PairwiseSample
from fspd_xp._sample.places import Places
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.rows import Rows
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.source import Source, spread_of
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.spread import Spread, check_spread, remove_means, working_unit
from fspd_xp._sample.streamed import StreamedSample
from fspd_xp._sample.summed import SummedData
from fspd_xp._sample.weights import effective_rows

#: Training = total − fold loses digits unless this share of the weight is left.
_LEAST_TRAINING = 0.01


class _Wanted(NamedTuple):
    standardize: bool
    dtype: DType  # to work in


class _Centred(NamedTuple):
    sample: Sample
    variances: np.ndarray  # in the user's units
    unit: float  # what the data was divided by, unless it was standardised
    evenness: np.ndarray


def centre(
    data: Data,
    splits: Splits | None,
    runner: Runner,
    *,
    standardize: bool = False,
    sparse: bool = False,
    keep_diagonal: bool = False,
    in_fold_order: bool = True,
) -> Problem:
    """Centre `data`, with its rows in fold order if one Gram product can then serve all folds."""
    backend = runner.backend
    dtype = data.dtype(backend)
    wanted = _Wanted(standardize, backend.xp.float64 if data.is_weighted else dtype)
    layout = _layout(data, splits) if in_fold_order and not data.streamed else None
    if data.streamed:
        centred = _streamed(data, splits, runner, wanted)
    else:
        centred = _held(data, None if data.has_gaps else layout, backend, wanted)
    sample, variances, unit, evenness = centred
    del centred  # so that a filled sample replaces the old one in memory

    unfilled = None
    if data.fill and is_gappy(sample):
        unfilled = sample if is_risky_to_fill(sample) else None
        sample = filled(sample)
        if layout is not None:
            sample = _in_fold_order(sample, layout)
    return Problem(
        sample,
        runner,
        dtype,
        data.positions or Places(data.p),
        unit=unit * unit,
        scale=backend.asarray(np.sqrt(variances)) if standardize else None,
        splits=splits,
        in_fold_order=layout is not None,
        sparse=sparse,
        keep_diagonal=keep_diagonal,
        labels=data.labels,
        unfilled=unfilled,
        evenness=evenness,
    )


def _layout(data: Data, splits: Splits | None) -> np.ndarray | None:
    """The rows in fold order, where the index n stands for a row of zeros."""
    if splits is None or (data.has_gaps and not data.fill):
        return None
    if (layout := splits.layout()) is None:
        return None
    if data.weights is not None:
        for fold in range(splits.count):
            train, test = splits.divide(fold, data.weights)
            fewest = min(effective_rows(train), effective_rows(test))
            if train.sum() < _LEAST_TRAINING * data.n or fewest < 1.1:
                return None
    return layout.ravel()


def _unit(data: Data, spread: Spread, backend: Backend, wanted: _Wanted) -> tuple[float, DType]:
    """What to divide the data by, and the dtype that then holds its fourth powers."""
    with np.errstate(all="ignore"):
        check_spread(data, spread, backend)
        if wanted.standardize:
            return 1.0, wanted.dtype
        return working_unit(backend, spread, wanted.dtype)


def _streamed(data: Data, splits: Splits | None, runner: Runner, wanted: _Wanted) -> _Centred:
    backend = runner.backend
    if isinstance(data, SummedData):
        means = zeros(backend, data.p)  # no row will be read
        spread = data.spread()
    else:
        means, spread = spread_of(data, runner)
        spread = spread.on_host(backend)
    unit, dtype = _unit(data, spread, backend, wanted)
    variances = np.asarray(spread.variance)
    factors = variances**-0.5 if wanted.standardize else np.full(data.p, 1 / unit)
    source = Source(backend, data, means, backend.asarray(factors), dtype, data.p, data.has_gaps)
    if isinstance(data, SummedData):
        sample = StreamedSample.of_sums(
            source, data.masses, data.power_sums(backend, factors), runner
        )
    else:
        sample = StreamedSample.over(source, splits, runner)
    return _Centred(sample, variances, unit, _evenness(spread))


def _evenness(spread: Spread) -> np.ndarray:
    with np.errstate(all="ignore"):  # a constant column has none
        return np.asarray(spread.evenness)


def _row_factors(data: Data, order: np.ndarray | None) -> np.ndarray | None:
    """For complete data: the roots of the weights, and 0 for the rows that pad the folds."""
    n = data.n
    roots = None
    if data.weights is not None and not data.has_gaps:
        divisor = n - data.weights @ data.weights / n
        roots = np.sqrt(data.weights * ((n - 1) / divisor))
    if order is None or (order.size == n and roots is None):
        return roots
    return np.append(np.ones(n) if roots is None else roots, 0.0)[order]


def _held(data: Data, order: np.ndarray | None, backend: Backend, wanted: _Wanted) -> _Centred:
    """Centre a few columns at a time, so that only the result is as large as the data."""
    xp = backend.xp
    n = data.n
    p = data.p
    length = n if order is None else order.size
    copies = 2 if data.has_gaps else 1
    if data.fill:
        copies = 5
    backend.memory.require(  # with the copies that the smallest tile takes
        (copies * p + 3 * min(p, 32)) * length * itemsize(xp, wanted.dtype),
        f"A centred copy of the {n:,} × {p:,} data",
        "Pass float32 data, or fewer rows or columns.",
    )
    weights = None if data.weights is None else backend.asarray(data.weights)
    index = None if order is None else backend.asarray(np.minimum(order, n - 1))
    factors = _row_factors(data, order)
    root = None if factors is None else backend.asarray(factors)
    by_columns = data.values.T.tocsr() if is_sparse(data.values) else None
    spreads: dict[int, Spread] = {}

    def read(columns: slice) -> Array:
        if by_columns is None:
            block = data.values[:, columns]
        else:
            block = moved(backend, by_columns[columns, :].toarray()).T
        return block if data.cleaning is None else data.cleaning(block, slice(None), columns)

    def centre_columns(columns: slice) -> Array:
        with np.errstate(all="ignore"):  # overflow is found below, where it can be named
            block, _, spread = remove_means(
                backend, as_float64(read(columns)), data.has_gaps, weights
            )
            spreads[columns.start] = spread
            if wanted.standardize:
                block /= xp.sqrt(xp.where(spread.variance > 0, spread.variance, 1.0))
            if index is not None:
                block = xp.take(block, index, axis=0)
            if root is not None:
                block *= root[:, None]
            return cast(block, wanted.dtype).T

    # At least 16 columns, however long they are, so that each row is read in whole cache lines.
    chunks = list(slices(backend, p, min(n, backend.chunk_of(n * p) // 16), temporaries=8))
    z = from_rows(backend, (p, length), wanted.dtype, chunks, centre_columns)
    in_order = [spreads[columns.start] for columns in chunks]
    spread = Spread(*map(xp.concat, zip(*in_order, strict=True))).on_host(backend)
    unit, dtype = _unit(data, spread, backend, wanted)
    z = cast(z, dtype)
    if unit != 1:
        z *= 1 / unit

    sample: Sample
    if data.has_gaps:
        seen = from_rows(backend, (p, n), dtype, chunks, lambda columns: ~xp.isnan(read(columns)).T)
        sample = PairwiseSample(backend, n, Rows(z, seen, weights))
    else:
        sample = CompleteSample(backend, n, z, root=None if weights is None else root)
    return _Centred(sample, np.asarray(spread.variance), unit, _evenness(spread))


def _in_fold_order(sample: Sample, order: np.ndarray) -> Sample:
    assert isinstance(sample, CompleteSample)
    xp = sample.backend.xp
    index = sample.backend.asarray(order)

    def ordered(array: Array) -> Array:
        padded = xp.concat([array, xp.zeros_like(array[..., :1])], axis=-1)
        return xp.take(padded, index, axis=array.ndim - 1)

    root = None if sample.root is None else ordered(sample.root)
    return replace(sample, z=ordered(sample.z), root=root)
