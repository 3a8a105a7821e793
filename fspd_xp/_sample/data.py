"""Observations that have been checked, and where they are held."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, backend_of, float_type, is_sparse, itemsize
from fspd_xp._backend.chunked import Chunked
from fspd_xp._backend.operands import moved
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.places import Places


@dataclass(frozen=True)
class Data:
    """Observations, finite except for NaN in the gaps if `has_gaps`.

    `values` is dense, chunked or CSR, perhaps still on the host, and perhaps with the dropped rows.
    """

    values: Any
    labels: tuple[Any, ...] | None = None
    gaps: int = 0
    kept: np.ndarray | None = None  # which of the user's rows count, if some are dropped
    fill: bool = False  # whether to fill the gaps, or else to work by pairs
    positions: Places | None = None
    weights: np.ndarray | None = None  # of the rows that count; positive, with a mean of 1
    streamed: bool = False  # whether to read it in chunks, and never copy it

    @functools.cached_property
    def n(self) -> int:
        """The number of rows that count."""
        return int(self.values.shape[0] if self.kept is None else np.count_nonzero(self.kept))

    @property
    def p(self) -> int:
        """The number of variables."""
        return int(self.values.shape[1])

    @property
    def has_gaps(self) -> bool:
        """Whether any value is missing."""
        return self.gaps > 0

    @property
    def rows_dropped(self) -> int:
        """How many of the user's rows were dropped."""
        return 0 if self.kept is None else self.kept.size - self.n

    def dtype(self, backend: Backend) -> Any:
        """That of the results."""
        own = backend_of(self.values).xp
        narrow = float_type(own, self.values.dtype) == own.float32
        return backend.xp.float32 if narrow else backend.xp.float64

    def placed(self, runner: Runner) -> Data:
        """Ready for `runner`: to be streamed, or else on its device and without dropped rows."""
        backend, n, p, values = runner.backend, self.n, self.p, self.values
        size = n * p * itemsize(backend.xp, self.dtype(backend))
        if runner.cluster is None and n >= _limits.STREAM_FROM_ROWS:
            tall = (
                n
                >= (
                    1
                    if is_sparse(values) or isinstance(values, Chunked)
                    else _limits.STREAM_FROM_RATIO
                )
                * p
            )
            copies = 14 if self.has_gaps else 3
            if (tall and n * p >= _limits.STREAM_FROM) or not backend.memory.fits(copies * size):
                return replace(self, streamed=True)
        if isinstance(values, Chunked):
            values = values.whole()
        if self.kept is not None and values.shape[0] > n:
            own = backend_of(values)
            own.memory.require(size * (not is_sparse(values)), "Dropping rows", "Drop them first.")
            values = take_rows(values, np.flatnonzero(self.kept))
        if not is_sparse(values) and backend_of(values) != backend:
            backend.memory.require(size, "A copy of the input on the GPU", 'Use backend="numpy".')
            values = moved(backend, values)
        return replace(self, values=values)

    def windows(self, length: int) -> Iterator[Window]:
        """The rows that count, from `length` of the user's rows at a time."""
        first, total = 0, self.values.shape[0]
        for start in range(0, total, length):
            stop = min(start + length, total)
            rows = np.arange(start, stop)
            if self.kept is not None and self.kept.size == total:
                rows = rows[self.kept[start:stop]]
            if rows.size:
                yield Window(first, rows)
            first += rows.size


@dataclass(frozen=True)
class Window:
    """Neighbouring rows of `Data.values`, and the first one's number among those that count."""

    first: int
    rows: np.ndarray

    @property
    def span(self) -> slice:
        """Their numbers among the rows that count."""
        return slice(self.first, self.first + self.rows.size)


def take_rows(values: Any, rows: np.ndarray) -> Any:
    """Some rows of a dense or CSR array, where it lives."""
    own = backend_of(values)
    index = own.asarray(rows)
    return values[index] if is_sparse(values) else own.xp.take(values, index, axis=0)


def dense_rows(values: Any, rows: np.ndarray, columns: slice | None = None) -> Array:
    """Some rows, in rising order, as a dense block that may be a view."""
    start, stop = int(rows[0]), int(rows[-1]) + 1
    whole = columns is None or (columns.start, columns.stop) == (0, values.shape[1])
    block = values[start:stop, :] if whole else values[start:stop, columns]
    if rows.size != stop - start or np.any(np.diff(rows) != 1):
        block = (
            block[rows - start] if isinstance(block, np.ndarray) else take_rows(block, rows - start)
        )
    return block.toarray() if is_sparse(block) else block
