"""What a method is tuned on: the data, centred and scaled once, with its folds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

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
)
from fspd_xp._backend.operands import moved
from fspd_xp._parallel.runner import Runner
from fspd_xp._parallel.threads import from_rows
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.data import Data
from fspd_xp._sample.folds import Folds, Partition, SeparateFolds
from fspd_xp._sample.missing.fill import filled
from fspd_xp._sample.missing.histories import with_short_histories_completed
from fspd_xp._sample.missing.overlap import is_risky_to_fill, thin_pairs, warn_if_weakened
from fspd_xp._sample.missing.pairwise import PairwiseSample
from fspd_xp._sample.moments import Moments, is_incomplete
from fspd_xp._sample.places import Places
from fspd_xp._sample.rows import Rows, effective_rows
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.spread import Spread, check_spread, remove_means, working_unit
from fspd_xp._sample.tall.store import Source, spread_of
from fspd_xp._sample.tall.streamed import StreamedSample
from fspd_xp._sample.tall.summed import SummedData


@dataclass
class Problem:
    """Covariances of `sample` times `unit` are on the working scale.

    That is the correlation scale if `scale` holds standard deviations, and otherwise the data's
    own. `unit` is a power of two, which keeps fourth powers in range and changes no digit. A
    method may replace `sample`, so that the old one leaves memory.
    """

    sample: Sample
    runner: Runner
    dtype: DType  # of the result
    columns: Columns
    places: Places
    #: Of the data in the user's units, on the host. A precomputed matrix has none.
    spread: Spread | None = None
    unit: float = 1.0
    scale: Array | None = None
    splits: Splits | None = None
    in_fold_order: bool = False  # whether the rows follow ``splits.layout()``
    sparse: bool = False
    keep_diagonal: bool = False
    #: The sample before its missing values were filled, while there may be something to say about
    #: that.
    unfilled: Moments | None = None
    thin_pairs: int = 0
    has_noted_thin_pairs: bool = False
    fill: bool = False  # whether missing values are to be filled in, and not taken by pairs
    has_short_histories: bool = False  # that have been completed

    def folds(self, *, adaptive: bool = False) -> Folds:
        """The folds, in the form that costs least."""
        assert self.splits is not None
        self.sample.prepare(adaptive)
        if self.in_fold_order and isinstance(self.sample, CompleteSample):
            return Partition.of(self.sample, self.splits, adaptive)
        return SeparateFolds.of(self.sample, self.splits, adaptive)

    def compact(self) -> Problem:
        """The problem with its variables in an order that keeps neighbours together."""
        if self.places.coordinates is None:
            return self
        order = self.places.compact_order()
        labels = self.columns.fitted_labels or range(order.size)
        columns = Columns.all_fitted(order.size, tuple(labels[i] for i in order.tolist()))
        sample = self.sample.in_order(order)
        return replace(self, sample=sample, places=self.places.take(order), columns=columns)

    def note_thin_pairs(self, reach: float = math.inf, will_be_filled: bool = False) -> None:
        """Count the pairs within `reach` that share too few rows, and warn of them, once."""
        incomplete = self.unfilled or self.sample
        was_filled = will_be_filled or self.unfilled is not None
        self.unfilled = None
        if self.has_noted_thin_pairs or not incomplete.has_missing:
            return
        self.has_noted_thin_pairs = True
        near = replace(self, sample=incomplete).compact()
        assert is_incomplete(near.sample)
        self.thin_pairs = thin_pairs(
            near.sample, near.places, reach, near.columns.fitted_labels, self.runner, was_filled
        )

    def warn_if_filling_weakens(self, allows_pairwise: bool) -> None:
        """Compare the filled sample's correlations with those of the shared rows."""
        if self.unfilled is not None:
            warn_if_weakened(self.unfilled, self.sample, allows_pairwise)


#: Training = total − fold loses digits unless this share of the weight is left.
_LEAST_TRAINING = 0.01


def centre(
    data: Data,
    runner: Runner,
    *,
    standardize: bool = False,
    sparse: bool = False,
    keep_diagonal: bool = False,
    in_fold_order: bool = True,
    leave_missing: bool = False,
) -> Problem:
    """Centre `data`, with its rows in fold order if one Gram product can then serve all folds.

    With `leave_missing`, only short histories are filled, for a method that fills the rest itself.
    """
    backend = runner.backend
    layout = _layout(data) if in_fold_order and not data.streamed else None
    if data.streamed:
        sample, spread, unit = _streamed(data, runner, standardize)
    else:
        sample, spread, unit = _held(
            data, None if data.has_missing else layout, backend, standardize
        )

    unfilled = borrowed = None
    if data.fill and is_incomplete(sample):
        unfilled = sample if is_risky_to_fill(sample) else None
        if (borrowed := with_short_histories_completed(sample, spread)) is not None:
            sample, factors = borrowed
            spread = spread._replace(squares=spread.squares * factors)
            if not standardize:
                sample = sample.scaled(backend.asarray(factors[:, None] ** 0.5, sample.dtype))
        if is_incomplete(sample) and not leave_missing:
            sample = filled(sample)
        if layout is not None:
            sample = _in_fold_order(sample, layout)
    return Problem(
        sample,
        runner,
        data.dtype(backend),
        data.columns,
        data.places or Places(data.p),
        spread=spread,
        unit=unit * unit,
        scale=backend.asarray(np.sqrt(spread.variance)) if standardize else None,
        splits=data.splits,
        in_fold_order=layout is not None,
        sparse=sparse,
        keep_diagonal=keep_diagonal,
        unfilled=unfilled,
        fill=data.fill,
        has_short_histories=borrowed is not None,
    )


def _layout(data: Data) -> np.ndarray | None:
    """The rows in fold order, where the index n stands for a row of zeros."""
    splits = data.splits
    if splits is None or (data.has_missing and not data.fill):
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


def _working_dtype(data: Data, backend: Backend) -> DType:
    """Choose the dtype of the centred data. Weights may span more than float32 can bear."""
    return backend.xp.float64 if data.is_weighted else data.dtype(backend)


def _unit(data: Data, spread: Spread, backend: Backend, standardize: bool) -> tuple[float, DType]:
    """Choose what to divide the data by, and the dtype that then holds its fourth powers."""
    dtype = _working_dtype(data, backend)
    with np.errstate(all="ignore"):
        check_spread(data, spread, backend)
        return (1.0, dtype) if standardize else working_unit(backend, spread, dtype)


def _streamed(data: Data, runner: Runner, standardize: bool) -> tuple[Sample, Spread, float]:
    """Make a sample that reads its rows in chunks. Also give its spread, and its unit."""
    backend = runner.backend
    if isinstance(data, SummedData):
        spread = data.spread()
    else:
        spread = spread_of(data, runner).on_host(backend)
    unit, dtype = _unit(data, spread, backend, standardize)
    factors = np.asarray(spread.variance) ** -0.5 if standardize else np.full(data.p, 1 / unit)
    means = backend.asarray(spread.mean)
    source = Source(backend, data, means, backend.asarray(factors), dtype, data.p, data.has_missing)
    if isinstance(data, SummedData):
        sums = data.power_sums(backend, factors)
        return StreamedSample.of_sums(source, data.masses, sums, runner), spread, unit
    return StreamedSample.over(source, data.splits, runner), spread, unit


def _row_factors(data: Data, order: np.ndarray | None) -> np.ndarray | None:
    """Give each row of complete data its factor: its weight's root, or 0 if it pads a fold."""
    n = data.n
    roots = None
    if data.weights is not None and not data.has_missing:
        divisor = n - data.weights @ data.weights / n
        roots = np.sqrt(data.weights * ((n - 1) / divisor))
    if order is None or (order.size == n and roots is None):
        return roots
    return np.append(np.ones(n) if roots is None else roots, 0.0)[order]


def _held(
    data: Data, order: np.ndarray | None, backend: Backend, standardize: bool
) -> tuple[Sample, Spread, float]:
    """Centre a few columns at a time, so that only the result is as large as the data."""
    xp = backend.xp
    n = data.n
    p = data.p
    working = _working_dtype(data, backend)
    length = n if order is None else order.size
    copies = 2 if data.has_missing else 1
    if data.fill:
        copies = 5
    backend.memory.require(  # with the copies that the smallest tile takes
        (copies * p + 3 * min(p, 32)) * length * itemsize(xp, working),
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
            block, spread = remove_means(
                backend, as_float64(read(columns)), data.has_missing, weights
            )
            spreads[columns.start] = spread
            if standardize:
                block /= xp.sqrt(xp.where(spread.variance > 0, spread.variance, 1.0))
            if index is not None:
                block = xp.take(block, index, axis=0)
            if root is not None:
                block *= root[:, None]
            return cast(block, working).T

    # At least 16 columns, however long they are, so that each row is read in whole cache lines.
    chunks = list(slices(backend, p, min(n, backend.chunk_of(n * p) // 16), temporaries=8))
    z = from_rows(backend, (p, length), working, chunks, centre_columns)
    in_order = [spreads[columns.start] for columns in chunks]
    spread = Spread(*map(xp.concat, zip(*in_order, strict=True))).on_host(backend)
    unit, dtype = _unit(data, spread, backend, standardize)
    z = cast(z, dtype)
    if unit != 1:
        z *= 1 / unit

    sample: Sample
    if data.has_missing:
        seen = from_rows(backend, (p, n), dtype, chunks, lambda columns: ~xp.isnan(read(columns)).T)
        sample = PairwiseSample(backend, n, Rows(z, seen, weights))
    else:
        sample = CompleteSample(backend, n, z, root=None if weights is None else root)
    return sample, spread, unit


def _in_fold_order(sample: Sample, order: np.ndarray) -> Sample:
    assert isinstance(sample, CompleteSample)
    xp = sample.backend.xp
    index = sample.backend.asarray(order)

    def ordered(array: Array) -> Array:
        padded = xp.concat([array, xp.zeros_like(array[..., :1])], axis=-1)
        return xp.take(padded, index, axis=array.ndim - 1)

    root = None if sample.root is None else ordered(sample.root)
    return replace(sample, z=ordered(sample.z), root=root)
