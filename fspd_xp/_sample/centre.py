"""Centre and scale the user's data once, into the form that the tiles read."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, cast, is_sparse, itemsize, slices, wide, zeros
from fspd_xp._backend.operands import moved
from fspd_xp._parallel.chunks import from_rows
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.data import Data
from fspd_xp._sample.fill import filled
from fspd_xp._sample.moments import PairwiseSample, is_gappy
from fspd_xp._sample.overlap import is_risky_to_fill
from fspd_xp._sample.places import Places
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.source import Source, spread_of
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.spread import Spread, check_spread, remove_means, working_unit
from fspd_xp._sample.streamed import StreamedSample
from fspd_xp._sample.weights import effective_rows

#: Training = total − fold loses digits unless this share of the weight is left.
_LEAST_TRAINING = 0.01


class _Wanted(NamedTuple):
    standardize: bool
    dtype: Any  # to work in


def centre(
    data: Data,
    splits: Splits | None,
    runner: Runner,
    *,
    standardize: bool = False,
    sparse: bool = False,
    keep_diagonal: bool = False,
) -> Problem:
    """Centre `data`, with its rows in fold order if one Gram product can then serve all folds."""
    backend, dtype, layout = runner.backend, data.dtype(runner.backend), None
    wanted = _Wanted(standardize, dtype if data.weights is None else backend.xp.float64)
    if data.streamed:
        sample, spread, root = _streamed(data, splits, runner, wanted)
    else:
        layout = _layout(data, splits)
        sample, spread, root = _held(data, None if data.has_gaps else layout, backend, wanted)
    unfilled = None
    if data.fill and is_gappy(sample):
        unfilled = sample if is_risky_to_fill(sample) else None
        sample = filled(sample)
        sample = sample if layout is None else _in_order(sample, layout)
    scale = backend.xp.sqrt(spread.variance) if standardize else None
    places, in_order = data.positions or Places(data.p), layout is not None
    return Problem(
        sample,
        runner,
        dtype,
        places,
        unit=root * root,
        scale=scale,
        splits=splits,
        in_fold_order=in_order,
        sparse=sparse,
        keep_diagonal=keep_diagonal,
        labels=data.labels,
        unfilled=unfilled,
    )


def _layout(data: Data, splits: Splits | None) -> np.ndarray | None:
    """The rows in fold order, where the index n stands for a row of zeros."""
    if splits is None or (data.has_gaps and not data.fill) or (layout := splits.layout()) is None:
        return None
    for fold in range(0 if data.weights is None else splits.count):
        train, test = splits.divide(fold, np.asarray(data.weights))
        if train.sum() < _LEAST_TRAINING * data.n or min(map(effective_rows, (train, test))) < 1.1:
            return None
    return layout.ravel()


def _unit(data: Data, spread: Spread, backend: Backend, wanted: _Wanted) -> tuple[float, Any]:
    check_spread(data, spread, backend)
    return (
        (1.0, wanted.dtype) if wanted.standardize else working_unit(backend, spread, wanted.dtype)
    )


def _streamed(
    data: Data, splits: Splits | None, runner: Runner, wanted: _Wanted
) -> tuple[Sample, Spread, float]:
    backend, (means, spread) = runner.backend, spread_of(data, runner)
    root, dtype = _unit(data, spread, backend, wanted)
    factors = spread.variance**-0.5 if wanted.standardize else zeros(backend, data.p) + 1 / root
    source = Source(backend, data, means, factors, dtype, data.p, data.has_gaps)
    return StreamedSample.over(source, splits, runner), spread, root


def _held(
    data: Data, order: np.ndarray | None, backend: Backend, wanted: _Wanted
) -> tuple[Sample, Spread, float]:
    xp, n, p, dtype = backend.xp, data.n, data.p, wanted.dtype
    length, copies = n if order is None else order.size, 5 if data.fill else 1 + data.has_gaps
    backend.memory.require(  # with the copies that the smallest tile takes
        (copies * p + 3 * min(p, 32)) * length * itemsize(xp, dtype),
        f"A centred copy of the {n:,} × {p:,} data",
        "Pass float32 data, or fewer rows or columns.",
    )
    weights = None if data.weights is None else backend.asarray(data.weights)
    roots = None  # for complete data, what each row of z is multiplied by
    if data.weights is not None and not data.has_gaps:
        divisor = n - data.weights @ data.weights / n
        roots = np.sqrt(data.weights * ((n - 1) / divisor))
    index = None if order is None else backend.asarray(np.minimum(order, n - 1))
    if order is not None and (length > n or roots is not None):
        roots = np.append(np.ones(n) if roots is None else roots, 0.0)[order]
    root = None if roots is None else backend.asarray(roots)
    by_columns = data.values.T.tocsr() if is_sparse(data.values) else None
    spreads: dict[int, Spread] = {}

    def read(columns: slice) -> Array:
        if by_columns is None:
            return data.values[:, columns]
        return moved(backend, by_columns[columns, :].toarray()).T

    def centre_columns(columns: slice) -> Array:
        with np.errstate(all="ignore"):  # overflow is found below, where it can be named
            block, _, spread = remove_means(backend, wide(read(columns)), data.has_gaps, weights)
            spreads[columns.start] = spread
            if wanted.standardize:
                block /= xp.sqrt(xp.where(spread.variance > 0, spread.variance, 1.0))
            if index is not None:
                block = xp.take(block, index, axis=0)
            if root is not None:
                block *= root[:, None]
            return cast(block, dtype).T

    chunks = list(slices(backend, p, min(n, backend.chunk_of(n * p) // 16)))
    z = from_rows(backend, (p, length), dtype, chunks, centre_columns)
    spread = Spread(*map(xp.concat, zip(*(spreads[c.start] for c in chunks), strict=True)))
    with np.errstate(all="ignore"):
        unit, dtype = _unit(data, spread, backend, wanted)
    z = cast(z, dtype)
    if unit != 1:
        z *= 1 / unit
    if not data.has_gaps:
        return Sample(backend, z, n, root=None if weights is None else root), spread, unit
    seen = from_rows(backend, (p, n), dtype, chunks, lambda columns: ~xp.isnan(read(columns)).T)
    return PairwiseSample(backend, z, n, seen, weights), spread, unit


def _in_order(sample: Sample, order: np.ndarray) -> Sample:
    xp, index = sample.backend.xp, sample.backend.asarray(order)

    def ordered(array: Array) -> Array:
        padded = xp.concat([array, xp.zeros_like(array[..., :1])], axis=-1)
        return xp.take(padded, index, axis=array.ndim - 1)

    return replace(
        sample, z=ordered(sample.z), root=None if sample.root is None else ordered(sample.root)
    )
