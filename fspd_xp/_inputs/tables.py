"""Turn frames, lists, masked and sparse arrays into a 2-D real array with labels."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import array_api_compat
import numpy as np

from fspd_xp._backend import Backend, backend_of, choose_backend, is_sparse, slices
from fspd_xp._backend.choose import is_on_host, to_host
from fspd_xp._backend.chunked import Chunked, is_chunked
from fspd_xp._backend.operands import is_device_array, stacked
from fspd_xp._errors import name_columns, name_of
from fspd_xp._inputs.coordinates import from_xarray
from fspd_xp._matrix import FactorMatrix
from fspd_xp._result import Result

_FRAME_LIBRARIES = ("pandas", "polars", "pyarrow", "modin")


@dataclass(frozen=True)
class Table:
    """A dense or sparse 2-D array of real numbers, in which NaN marks a gap."""

    values: Any  # an `Array` or a `SparseArray`
    labels: tuple[Any, ...] | None = None
    row_labels: tuple[Any, ...] | None = None
    library: str = "pandas"  # of the frames that are given back

    @property
    def backend(self) -> Backend:
        """Where the values live."""
        return backend_of(self.values)

    def on(self, backend: str | None) -> Table:
        """The table on the backend that the user asked for."""
        return replace(self, values=choose_backend(backend, self.values)[1])

    def beside(self, other: Table) -> Table:
        """The table on the device of another."""
        if self.backend == other.backend:
            return self
        host = to_host(self.values)
        return replace(
            self, values=other.backend.asarray(host.toarray() if is_sparse(host) else host)
        )

    def cell(self, row: int, column: int) -> str:
        """Refer to one cell."""
        return f"row {name_of(row, self.row_labels)}, column {name_of(column, self.labels)}"


def as_table(x: Any, name: str, lazy: bool = False) -> Table:
    """Read the argument called `name`, without changing it and if possible without a copy.

    With `lazy`, a Dask array that is taller than wide stays `Chunked`.
    """
    if isinstance(x, Table):
        table = x
    elif (parts := from_xarray(x, name)) is not None:
        table = as_table(parts.values, name, lazy)
        table = replace(table, labels=parts.labels[-1], row_labels=parts.labels[0])
    elif lazy and is_chunked(x) and x.ndim == 2 and x.dtype.kind in "biuf":
        rows = Chunked(x)
        table = Table(rows if rows.shape[0] > rows.shape[1] else rows.whole())
    elif isinstance(x, Result):
        table = replace(as_table(x.matrix, name), labels=x.labels, library=x._library)
    elif isinstance(x, FactorMatrix):
        table = Table(x.toarray())
    elif hasattr(x, "to_cupy") and not hasattr(x, "columns"):  # a cuDF Series, refused below
        table = Table(x.to_cupy())
    elif hasattr(x, "to_cupy") and hasattr(x, "columns"):
        table = _from_cudf(x, name)
    elif (frame := _as_frame(x, name)) is not None:
        table = _from_frame(frame, name)
    elif is_sparse(x := stacked(x, name)) or is_device_array(x):
        table = Table(x)
    else:
        table = Table(_from_host_values(x, name))

    values = table.values
    if values.ndim != 2:
        hint = " For one variable, use x.reshape(-1, 1)." if values.ndim == 1 else ""
        if values.ndim == 3 and values.shape[1] == values.shape[2]:
            hint = " For a stack of matrices, call repair_stack or nearest_stack."
        raise ValueError(
            f"{name} must be 2-D, with a column for each variable, but it is {values.ndim}-D with "
            f"shape {tuple(values.shape)}.{hint}"
        )
    if 0 in values.shape:
        raise ValueError(f"{name} is empty: its shape is {tuple(values.shape)}.")
    xp = np if is_sparse(values) or is_on_host(values) else array_api_compat.array_namespace(values)
    if xp.isdtype(values.dtype, "complex floating"):
        raise TypeError(
            f"{name} is complex, and only real values are supported. For data, pass "
            "np.hstack([x.real, x.imag]); for a Hermitian matrix, np.block([[a.real, -a.imag], "
            "[a.imag, a.real]]), which has the same eigenvalues."
        )
    return table


def _from_cudf(frame: Any, name: str) -> Table:
    """The values stay on the device. Only the labels come to the host."""

    def labels_of(index: Any) -> tuple[Any, ...]:
        return tuple(index.to_pandas() if hasattr(index, "to_pandas") else index)

    labels, dtypes = labels_of(frame.columns), list(frame.dtypes)
    if rejected := [
        i for i, dtype in enumerate(dtypes) if getattr(dtype, "kind", "O") not in "biuf"
    ]:
        raise TypeError(
            f"{name} is not numeric in {name_columns(rejected, labels)} (of dtype "
            f"{dtypes[rejected[0]]}). Drop text and date columns, or make them the index."
        )
    dtype = np.float32 if all(dtype == np.float32 for dtype in dtypes) else np.float64
    return Table(frame.to_cupy(dtype=dtype, na_value=np.nan), labels, labels_of(frame.index))


def _as_frame(x: Any, name: str) -> Any:
    if isinstance(x, np.ndarray) or not any(library in sys.modules for library in _FRAME_LIBRARIES):
        return None
    import narwhals as nw

    if nw.dependencies.is_pandas_like_dataframe(x) and x.columns.has_duplicates:
        return _DuplicateLabels(x)
    frame = nw.from_native(x, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


@dataclass(frozen=True)
class _DuplicateLabels:
    """A pandas frame with repeated column names, which gene tables have and narwhals refuses."""

    native: Any


def _from_frame(frame: Any, name: str) -> Table:
    import narwhals as nw

    if not isinstance(frame, _DuplicateLabels) and not frame.implementation.is_pandas_like():
        # Arrow keeps a pandas index as columns, which are no variables.
        notes = getattr(frame.to_native().schema, "pandas_metadata", None) or {}
        index = notes.get("index_columns", [])
        frame = frame.drop(
            [c for c in frame.columns if c in index or c.startswith("__index_level_")]
        )
    if isinstance(frame, _DuplicateLabels):
        labels = tuple(frame.native.columns)
        frame = nw.from_native(frame.native.set_axis(range(len(labels)), axis=1))
    else:
        labels = tuple(frame.columns)
    native = frame.to_native()
    pandas_like = frame.implementation.is_pandas_like()
    # Reading a pandas frame's schema is slow for each column, so read each dtype once.
    kinds = list(native.dtypes) if pandas_like else frame.schema.dtypes()
    examples = {kind: position for position, kind in enumerate(kinds)}
    dtypes = {kind: frame[:, position].dtype for kind, position in examples.items()}

    rejected = []
    for position, kind in enumerate(kinds):
        if not (dtypes[kind].is_numeric() or dtypes[kind] == nw.Boolean):
            column = frame[:, position].drop_nulls()
            if not all(isinstance(value, numbers.Real) for value in column.to_list()):
                rejected.append(position)
    if rejected:
        example = frame[:, rejected[0]].drop_nulls().to_list()[0]
        raise TypeError(
            f"{name} is not numeric in {name_columns(rejected, labels)} (such as {example!r}). "
            "Drop text and date columns, or make them the index."
        )

    narrow = bool(dtypes) and all(dtype == nw.Float32 for dtype in dtypes.values())
    if not pandas_like:
        values = frame.select(nw.all().cast(nw.Float32 if narrow else nw.Float64)).to_numpy()
        return Table(
            values, labels, None, "polars" if frame.implementation.is_polars() else "pandas"
        )
    values = native.to_numpy(dtype=np.float32 if narrow else np.float64, na_value=np.nan)
    return Table(values, labels, tuple(native.index))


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
        kind = (
            "text" if values.dtype.kind in "US" else f"{type(x).__name__} of dtype {values.dtype}"
        )
        raise TypeError(f"{name} must be a 2-D array, frame or list of numbers, not {kind}.")
    if values.dtype.itemsize > 8 and values.dtype.kind == "f":
        values = values.astype(np.float64)
    elif not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if np.ma.is_masked(x):
        values = np.where(np.ma.getmaskarray(x), np.nan, values)
    return values


def _from_objects(cells: np.ndarray, name: str) -> np.ndarray:
    """Python objects as floats, with None as a gap. Text is refused, even if it spells a number."""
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


def first_bad_cell(table: Table, test: Any) -> tuple[int, int, float] | None:
    """Row, column and value of the first entry for which the ufunc `test` is false."""
    backend, values = table.backend, table.values
    xp = backend.xp
    if is_sparse(values):
        if values.format == "csr" and all(
            xp.all(test(values.data[part])) for part in slices(backend, values.nnz, 1)
        ):
            return None
        entries = values.tocoo()
        bad = xp.nonzero(~test(entries.data))[0]
        return (
            (int(entries.row[bad[0]]), int(entries.col[bad[0]]), float(entries.data[bad[0]]))
            if bad.size
            else None
        )
    if not xp.isdtype(values.dtype, "real floating"):
        return None
    for rows in slices(backend, *values.shape):
        good = test(values[rows, :])
        if not xp.all(good):
            row, column = (int(index[0]) for index in xp.nonzero(~good))
            return rows.start + row, column, float(values[rows.start + row, column])
    return None


def is_counter(labels: Sequence[Any]) -> bool:
    """Whether labels are only the positions 0, 1, 2, ..."""
    return all(type(label) is int and label == i for i, label in enumerate(labels))
