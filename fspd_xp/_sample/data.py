"""Observations that have been checked, and where they are held."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import (
    Array,
    Backend,
    DType,
    backend_of,
    float_type,
    is_sparse,
    itemsize,
    to_host,
)
from fspd_xp._backend.chunked import Chunked
from fspd_xp._backend.operands import moved
from fspd_xp._errors import Labels, name_of
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.cleaning import Cleaning
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.places import Places
from fspd_xp._sample.splits import Splits

#: A dense array, a sparse array or `Chunked`.
Values: TypeAlias = Any

#: Copies of the data that a fit holds at its peak, without missing values and with them.
_COPIES = 3
_COPIES_IF_INCOMPLETE = 14


@dataclass(frozen=True)
class Window:
    """Neighbouring rows of `Data.values`, and the first one's number among those that count."""

    first: int
    rows: np.ndarray

    @property
    def span(self) -> slice:
        """The rows' numbers among all the rows that count."""
        return slice(self.first, self.first + self.rows.size)


@dataclass(frozen=True)
class Data:
    """Observations that are finite, except for NaN in the missing values.

    `values` is the user's own array: dense, CSR or chunked, and perhaps still on the host. It may
    have rows and columns that do not count. Every other field describes those that do.
    """

    values: Values
    columns: Columns
    row_labels: Labels | None = None
    #: Whether each of the user's rows counts. None if all do.
    kept_rows: np.ndarray | None = None
    n_missing: int = 0
    #: Whether to fill the missing values in. Otherwise each pair of columns uses the rows that it
    #: has.
    fill: bool = False
    places: Places | None = None
    #: The folds, if anything is to be tuned.
    splits: Splits | None = None
    #: Positive, with a mean of 1.
    weights: np.ndarray | None = None
    #: Whether to read the rows in chunks, and never copy them.
    streamed: bool = False
    #: With ``robust``, what becomes of each block as it is read.
    cleaning: Cleaning | None = None
    #: Where the rows are gone, the fields of the `FarValues` that was kept of them.
    far_values: Sequence[np.ndarray] | None = None
    #: So many of the last rows are not the user's; see `_inputs/zero_mean.py`.
    made_up_rows: int = 0

    @functools.cached_property
    def n(self) -> int:
        """The number of rows that count."""
        if self.kept_rows is None:
            return int(self.values.shape[0])
        return int(np.count_nonzero(self.kept_rows))

    @property
    def p(self) -> int:
        """The number of columns that count."""
        return self.columns.fitted.size

    @property
    def kept_columns(self) -> np.ndarray | None:
        """The columns of `values` that count, in rising order. None if all do."""
        return self.columns.fitted if self.values.shape[1] > self.p else None

    def cell(self, row: int, column: int) -> str:
        """Refer to a cell that counts by its place in the user's input."""
        if self.kept_rows is not None:
            row = int(np.flatnonzero(self.kept_rows)[row])
        name = name_of(column, self.columns.fitted_labels)
        return f"row {name_of(row, self.row_labels)}, column {name}"

    @property
    def has_missing(self) -> bool:
        """Whether any value is missing."""
        return self.n_missing > 0

    @property
    def is_weighted(self) -> bool:
        """Whether the rows differ in weight."""
        return self.weights is not None

    @property
    def has_rows(self) -> bool:
        """Whether the rows can be read. If not, only their sums are left."""
        return True

    @property
    def rows_dropped(self) -> int:
        """How many of the user's rows do not count."""
        return 0 if self.kept_rows is None else self.kept_rows.size - self.n

    def dtype(self, backend: Backend) -> DType:
        """The dtype of the results, in the namespace of `backend`."""
        own = backend_of(self.values).xp
        is_single = float_type(own, self.values.dtype) == own.float32
        return backend.xp.float32 if is_single else backend.xp.float64

    def placed(self, runner: Runner) -> Data:
        """Get the data ready for `runner`.

        It is either marked to be streamed, or moved to the device without what does not count.
        """
        backend = runner.backend
        size = self.n * self.p * itemsize(backend.xp, self.dtype(backend))
        if runner.cluster is None and self._suits_streaming(backend, size):
            return replace(self, streamed=True)

        values = self.values.whole() if isinstance(self.values, Chunked) else self.values
        drops_rows = values.shape[0] > self.n
        if (drops_rows or self.kept_columns is not None) and not is_sparse(values):
            advice = "Drop them before the call."
            backend_of(values).memory.require(size, "Leaving out rows or columns", advice)
        if drops_rows and self.kept_rows is not None:
            values = _take_rows(values, np.flatnonzero(self.kept_rows))
        if self.kept_columns is not None:
            values = _take_columns(values, self.kept_columns)
        if not is_sparse(values) and backend_of(values) != backend:
            backend.memory.require(size, "A copy of the input on the GPU", 'Use backend="numpy".')
            values = moved(backend, values)
        return replace(self, values=values)

    def _suits_streaming(self, backend: Backend, size: int) -> bool:
        if self.n < _limits.STREAM_FROM_ROWS:
            return False
        is_plain_array = not (is_sparse(self.values) or isinstance(self.values, Chunked))
        rows_per_column = _limits.STREAM_FROM_RATIO if is_plain_array else 1
        if self.n >= rows_per_column * self.p and self.n * self.p >= _limits.STREAM_FROM:
            return True
        copies = _COPIES_IF_INCOMPLETE if self.has_missing else _COPIES
        return not backend.memory.fits(copies * size)

    def windows(self, length: int) -> Iterator[Window]:
        """The rows that count, from `length` rows of `values` at a time."""
        total = self.values.shape[0]
        first = 0
        for start in range(0, total, length):
            stop = min(start + length, total)
            rows = np.arange(start, stop)
            if self.kept_rows is not None and total > self.n:
                rows = rows[self.kept_rows[start:stop]]
            if rows.size:
                yield Window(first, rows)
            first += rows.size

    def read(self, rows: np.ndarray, columns: slice | None = None) -> Array:
        """Some rows of `values`, in rising order, as a dense block that may be a view.

        `columns` is a range of those that count.
        """
        if self.kept_columns is None:
            return _dense_block(self.values, rows, columns)
        wanted = self.kept_columns[columns or slice(None)]
        block = _dense_block(self.values, rows, slice(int(wanted[0]), int(wanted[-1]) + 1))
        return _take_columns(block, wanted - wanted[0])

    def block(self, backend: Backend, rows: np.ndarray, columns: slice | None = None) -> Array:
        """Read a (rows, columns) block onto a device, with any outliers cleaned."""
        block = moved(backend, self.read(rows, columns))
        return (
            block if self.cleaning is None else self.cleaning(block, rows, columns or slice(None))
        )

    def columns_on_host(self, columns: np.ndarray) -> np.ndarray:
        """Read some of the columns that count, as float64 on the host."""
        windows = self.windows(max(1, 16 * _limits.STREAM_CHUNK // self.p))
        blocks = [to_host(_take_columns(self.read(window.rows), columns)) for window in windows]
        return np.concatenate(blocks, dtype=np.float64)

    def excerpt(self, most_rows: int, most_columns: int) -> np.ndarray:
        """Read a run of the rows that count, in evenly spread columns, as float64 on the host.

        The run is the one that starts first, or with weights the heaviest.
        """
        count = min(most_rows, self.n)
        first = 0
        if self.weights is not None:
            totals = np.cumulative_sum(self.weights, include_initial=True)
            first = int(np.argmax(totals[count:] - totals[: totals.size - count]))
        rows = np.arange(first, first + count)
        if self.kept_rows is not None and self.values.shape[0] > self.n:
            rows = np.flatnonzero(self.kept_rows)[rows]
        chosen = np.arange(0, self.p, -(-self.p // most_columns))
        chosen = chosen if self.kept_columns is None else self.kept_columns[chosen]

        block = _take_columns(self.values[int(rows[0]) : int(rows[-1]) + 1, :], chosen)
        block = to_host(block).toarray() if is_sparse(block) else to_host(block)
        return np.asarray(block[rows - rows[0]], np.float64)


def _take_rows(values: Values, rows: np.ndarray) -> Values:
    own = backend_of(values)
    index = own.asarray(rows)
    # NumPy's `take` would first copy an array that is not in C order.
    if is_sparse(values) or isinstance(values, np.ndarray):
        return values[index]
    return own.xp.take(values, index, axis=0)


def _take_columns(values: Values, columns: np.ndarray) -> Values:
    own = backend_of(values)
    index = own.asarray(columns)
    if is_sparse(values):
        return values.T.tocsr()[index].T.tocsr()
    return (
        values[:, index] if isinstance(values, np.ndarray) else own.xp.take(values, index, axis=1)
    )


def _dense_block(values: Values, rows: np.ndarray, columns: slice | None) -> Array:
    span = slice(int(rows[0]), int(rows[-1]) + 1)
    if columns is None or columns == slice(0, values.shape[1]):
        columns = slice(None)  # a sparse array then spares itself a search
    block = values[span, columns]
    # A user's training rows may name a row twice, so the count alone does not tell.
    if rows.size != span.stop - span.start or np.any(np.diff(rows) != 1):
        block = _take_rows(block, rows - span.start)
    return block.toarray() if is_sparse(block) else block
