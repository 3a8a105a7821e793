"""Turn frames, lists, masked and sparse arrays into a 2-D real array with labels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import array_api_compat
import numpy as np

from fspd_xp._backend import (
    Array,
    Backend,
    SparseArray,
    backend_of,
    choose_backend,
    is_sparse,
    slices,
)
from fspd_xp._backend.choose import is_on_host, to_host
from fspd_xp._backend.chunked import Chunked, is_chunked
from fspd_xp._backend.operands import dense_values, is_device_array, stacked
from fspd_xp._errors import Labels, name_of
from fspd_xp._inputs.frames import frame_parts, from_xarray, index_of
from fspd_xp._matrix import FactorMatrix
from fspd_xp._result import Result
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.data import Values


@dataclass(frozen=True)
class Table:
    """A dense or sparse 2-D array of real numbers, in which NaN marks a missing value."""

    values: Values
    labels: Labels | None = None
    row_labels: Labels | None = None
    library: str = "pandas"  # of the frames that are given back
    #: So many of the last rows are not the user's; see zero_mean.py.
    made_up_rows: int = 0

    @property
    def backend(self) -> Backend:
        """The backend that holds the values."""
        return backend_of(self.values)

    @property
    def columns(self) -> Columns:
        """The table's columns, with none set aside."""
        return Columns.all_fitted(self.values.shape[1], self.labels, self.library)

    def on(self, backend: str | None) -> Table:
        """The table on the backend that the user asked for."""
        return replace(self, values=choose_backend(backend, self.values)[1])

    def beside(self, other: Table) -> Table:
        """The table on the device of another."""
        if self.backend == other.backend:
            return self
        host = to_host(self.values)
        dense = host.toarray() if is_sparse(host) else host
        return replace(self, values=other.backend.asarray(dense))

    def cell(self, row: int, column: int) -> str:
        """Name one cell for a message."""
        return f"row {name_of(row, self.row_labels)}, column {name_of(column, self.labels)}"


class BadCell(NamedTuple):
    """An entry that failed a test."""

    row: int
    column: int
    value: float


def as_table(x: Any, name: str, lazy: bool = False) -> Table:
    """Read the argument called `name`, without changing it and if possible without a copy.

    With `lazy`, a Dask array that is taller than wide stays `Chunked`.
    """
    table = _unchecked_table(x, name, lazy)
    values = table.values
    shape = tuple(values.shape)
    if len(shape) != 2:
        hint = ""
        if len(shape) == 1:
            hint = " For one variable, use x.reshape(-1, 1)."
        elif len(shape) > 2:
            hint = " For a stack of data sets, call fspd_stack"
            is_square = shape[-2] == shape[-1]
            hint += "; for one of matrices, repair_stack or nearest_stack." if is_square else "."
        raise ValueError(
            f"{name} must be 2-D, with a column for each variable, but it is {len(shape)}-D with "
            f"shape {shape}.{hint}"
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {shape}.")
    xp = np if is_sparse(values) or is_on_host(values) else array_api_compat.array_namespace(values)
    if xp.isdtype(values.dtype, "complex floating"):
        raise TypeError(
            f"{name} is complex, and only real values are supported. For data in an array, pass "
            "np.hstack([x.real, x.imag]); for a Hermitian matrix, np.block([[a.real, -a.imag], "
            "[a.imag, a.real]]), which has the same eigenvalues."
        )
    return table


def as_table_or_column(x: Any, name: str) -> Table:
    """As `as_table`, but a vector becomes one column on the host, with its index as row labels."""
    x = stacked(x, name)
    if (x.ndim if hasattr(x, "ndim") else len(np.shape(x))) != 1:
        return as_table(x, name)
    column = to_host(dense_values(x, name))[:, None]
    return replace(as_table(column, name), row_labels=index_of(x))


def _unchecked_table(x: Any, name: str, lazy: bool) -> Table:
    if isinstance(x, Table):
        return x
    if (labelled := from_xarray(x, name)) is not None:
        table = as_table(labelled.values, name, lazy)
        return replace(table, labels=labelled.labels[-1], row_labels=labelled.labels[0])
    if lazy and is_chunked(x) and x.ndim == 2 and x.dtype.kind in "biuf":
        rows = Chunked(x)
        return Table(rows if rows.shape[0] > rows.shape[1] else rows.whole())
    if isinstance(x, Result):
        return replace(as_table(x.matrix, name), labels=x.labels, library=x._library)
    if isinstance(x, FactorMatrix):
        return Table(x.toarray())
    if (parts := frame_parts(x, name)) is not None:
        return Table(*parts)
    if hasattr(x, "to_cupy"):  # a cuDF Series
        return Table(x.to_cupy())
    x = stacked(x, name)
    return Table(x if is_sparse(x) or is_device_array(x) else _from_host_values(x, name))


def _from_host_values(x: Any, name: str) -> np.ndarray:
    if isinstance(x, str | bytes) or hasattr(x, "__fspath__"):
        raise TypeError(
            f"{name} is text, not numbers. To read a file, load it first or run `fspd-xp fit`."
        )
    try:
        values = np.asarray(x)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular. Give every row the same length.") from error
    if values.dtype.kind in "OUS" and values.ndim == 2:
        values = _from_objects(np.array(x, dtype=object), name)
    if values.dtype.kind not in "biufc":
        is_text = values.dtype.kind in "US"
        kind = "text" if is_text else f"{type(x).__name__} of dtype {values.dtype}"
        raise TypeError(f"{name} must be a 2-D array, frame or list of numbers, not {kind}.")
    if values.dtype.kind == "f" and values.dtype.itemsize > 8:
        values = values.astype(np.float64)
    elif not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if np.ma.is_masked(x):
        values = np.where(np.ma.getmaskarray(x), np.nan, values)
    return values


def _from_objects(cells: np.ndarray, name: str) -> np.ndarray:
    """Convert Python objects to floats, and None to NaN. Text is refused, even if it is "1"."""
    values = np.full(cells.shape, np.nan)
    for (row, column), cell in np.ndenumerate(cells):
        if cell is None or type(cell).__name__ == "NAType":
            continue
        if isinstance(cell, str | bytes | complex) or not hasattr(cell, "__float__"):
            kind = "text" if isinstance(cell, str | bytes) else type(cell).__name__
            raise TypeError(
                f"{name} must hold real numbers, but row {row}, column {column} is {kind}: "
                f"{cell!r}. Convert or drop that column."
            )
        values[row, column] = float(cell)
    return values


def first_bad_cell(table: Table, is_good: Callable[[Array], Array]) -> BadCell | None:
    """The first floating-point entry for which the entrywise test `is_good` fails."""
    backend = table.backend
    xp = backend.xp
    values = table.values
    if is_sparse(values):
        return _first_bad_stored_entry(backend, values, is_good)
    if not xp.isdtype(values.dtype, "real floating"):
        return None
    for rows in slices(backend, *values.shape):
        block = values[rows, :]
        good = is_good(block)
        if not xp.all(good):
            row, column = (int(index[0]) for index in xp.nonzero(~good))
            return BadCell(rows.start + row, column, float(block[row, column]))
    return None


def _first_bad_stored_entry(
    backend: Backend, values: SparseArray, is_good: Callable[[Array], Array]
) -> BadCell | None:
    xp = backend.xp
    if values.format == "csr":  # look first, which spares good data the coordinates
        chunks = slices(backend, values.nnz, 1)
        if all(xp.all(is_good(values.data[chunk])) for chunk in chunks):
            return None
    entries = values.tocoo()
    bad = xp.nonzero(~is_good(entries.data))[0]
    if not bad.size:
        return None
    first = bad[0]
    return BadCell(int(entries.row[first]), int(entries.col[first]), float(entries.data[first]))


def is_counter(labels: Labels) -> bool:
    """Whether labels are only the positions 0, 1, 2, ..."""
    return all(type(label) is int and label == i for i, label in enumerate(labels))
