"""Take the numbers and the labels out of pandas, polars, pyarrow, cuDF and xarray objects."""

from __future__ import annotations

import numbers
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array
from fspd_xp._errors import Labels, name_columns

if TYPE_CHECKING:
    import narwhals as nw

_LIBRARIES = ("pandas", "polars", "pyarrow", "modin")
_DROP_TEXT = "Drop text and date columns, or make them the index."


class FrameParts(NamedTuple):
    """A frame's contents. Missing values have become NaN."""

    values: Array | np.ndarray
    labels: Labels
    row_labels: Labels | None
    library: str = "pandas"  # of the frames that are given back


def frame_parts(x: Any, name: str) -> FrameParts | None:
    """The parts of a data frame; None for anything else."""
    if hasattr(x, "to_cupy") and hasattr(x, "columns"):
        return _from_cudf(x, name)
    if isinstance(x, np.ndarray) or not any(library in sys.modules for library in _LIBRARIES):
        return None
    import narwhals as nw

    if nw.dependencies.is_pandas_like_dataframe(x):
        return _from_pandas(x, name)
    frame = nw.from_native(x, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect it first.")
    return _from_arrow_or_polars(frame, name) if isinstance(frame, nw.DataFrame) else None


def _from_cudf(frame: Any, name: str) -> FrameParts:
    """Take a cuDF frame apart. The values stay on the device, and the labels come to the host."""

    def labels_of(index: Any) -> Labels:
        return tuple(index.to_pandas() if hasattr(index, "to_pandas") else index)

    labels = labels_of(frame.columns)
    dtypes = list(frame.dtypes)
    rejected = [i for i, dtype in enumerate(dtypes) if getattr(dtype, "kind", "O") not in "biuf"]
    if rejected:
        raise TypeError(
            f"{name} is not numeric in {name_columns(rejected, labels)} (of dtype "
            f"{dtypes[rejected[0]]}). {_DROP_TEXT}"
        )
    dtype = np.float32 if all(dtype == np.float32 for dtype in dtypes) else np.float64
    return FrameParts(frame.to_cupy(dtype=dtype, na_value=np.nan), labels, labels_of(frame.index))


def _from_pandas(native: Any, name: str) -> FrameParts:
    import narwhals as nw

    labels = tuple(native.columns)
    kinds = list(native.dtypes)
    if any(getattr(kind, "kind", "") == "c" for kind in set(kinds)):
        values = native.to_numpy(dtype=complex)  # to be refused, as a complex array is
        return FrameParts(values, labels, tuple(native.index))
    if native.columns.has_duplicates:  # gene tables have such, and narwhals refuses them
        native = native.set_axis(range(len(labels)), axis=1)
    is_single = _check_columns(nw.from_native(native, eager_only=True), kinds, labels, name)
    values = native.to_numpy(dtype=np.float32 if is_single else np.float64, na_value=np.nan)
    return FrameParts(values, labels, tuple(native.index))


def _from_arrow_or_polars(frame: nw.DataFrame[Any], name: str) -> FrameParts:
    import narwhals as nw

    # Arrow keeps a pandas index as columns, which are no variables.
    metadata = getattr(frame.to_native().schema, "pandas_metadata", None) or {}
    index = metadata.get("index_columns", [])
    frame = frame.drop([c for c in frame.columns if c in index or c.startswith("__index_level_")])
    labels = tuple(frame.columns)
    is_single = _check_columns(frame, frame.schema.dtypes(), labels, name)
    values = frame.select(nw.all().cast(nw.Float32 if is_single else nw.Float64)).to_numpy()
    library = "polars" if frame.implementation.is_polars() else "pandas"
    return FrameParts(values, labels, None, library)


def _check_columns(
    frame: nw.DataFrame[Any], kinds: Sequence[Any], labels: Labels, name: str
) -> bool:
    """Refuse columns that hold other things than numbers. True if all are float32.

    `kinds` are the columns' native dtypes. Translating one is slow, so each is translated once.
    """
    import narwhals as nw

    example_of = {kind: position for position, kind in enumerate(kinds)}
    dtypes = {kind: frame[:, position].dtype for kind, position in example_of.items()}
    doubtful = {k for k, dtype in dtypes.items() if not (dtype.is_numeric() or dtype == nw.Boolean)}

    def cells(position: int) -> list[Any]:
        return frame[:, position].drop_nulls().to_list()

    rejected = [
        position
        for position, kind in enumerate(kinds)
        if kind in doubtful and not all(isinstance(cell, numbers.Real) for cell in cells(position))
    ]
    if rejected:
        example = next(cell for cell in cells(rejected[0]) if not isinstance(cell, numbers.Real))
        columns = name_columns(rejected, labels)
        if isinstance(example, complex):
            raise TypeError(f"{name} is complex in {columns}, and only real values are supported.")
        raise TypeError(f"{name} is not numeric in {columns} (such as {example!r}). {_DROP_TEXT}")
    return bool(dtypes) and all(dtype == nw.Float32 for dtype in dtypes.values())


class Labelled(NamedTuple):
    """An array, which may be lazy, and the labels along each of its axes."""

    values: Any
    labels: list[Labels | None]


def from_xarray(x: Any, name: str) -> Labelled | None:
    """The parts of a DataArray, or of a Dataset whose variables are columns; otherwise None."""
    xarray = sys.modules.get("xarray")
    if xarray is None or not isinstance(x, xarray.DataArray | xarray.Dataset):
        return None
    if isinstance(x, xarray.Dataset):
        if len(x.dims) != 1:
            raise ValueError(
                f"{name} is a Dataset over {tuple(x.dims)}. Pick one of its variables, and stack "
                "its dimensions into (observations, variables)."
            )
        x = x.to_dataarray().T
    indexes = (x.indexes.get(dimension) for dimension in x.dims)
    return Labelled(x.data, [None if index is None else tuple(index) for index in indexes])


def index_of(vector: Any) -> Labels | None:
    """The labels of a series or a 1-D DataArray."""
    if (parts := from_xarray(vector, "A vector")) is not None:
        return parts.labels[0]
    return tuple(vector.index) if hasattr(vector, "loc") else None
