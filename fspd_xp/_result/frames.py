"""Give host arrays back with their labels, in the user's data frame library."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from fspd_xp._errors import Labels


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"A labelled result needs {name}: pip install {name}") from error


def labelled_frame(
    values: np.ndarray, columns: Sequence[Any] | None, rows: Sequence[Any] | None, library: str
) -> Any:
    """A data frame. Polars has no row labels."""
    module = _library(library)
    if library == "polars":
        return module.DataFrame(values, schema=columns and list(columns), orient="row")
    index, header = (None if side is None else module.Index(list(side)) for side in (rows, columns))
    return module.DataFrame(values, index=index, columns=header)


def labelled_vector(values: np.ndarray, labels: Sequence[Any], library: str) -> Any:
    """A pandas Series, or a polars frame of one row."""
    if library == "polars":
        return labelled_frame(values[None, :], labels, None, library)
    module = _library(library)
    return module.Series(values, index=module.Index(list(labels)))


def stacked_frame(stack: np.ndarray, labels: Labels | None, index: Any) -> Any:
    """A pandas frame of matrices. `index` is that of the frame, or labels the matrices."""
    pandas = _library("pandas")
    count, p, _ = stack.shape
    columns = pandas.Index(range(p) if labels is None else list(labels))
    if index is None or len(index) != count * p or getattr(index, "nlevels", 1) == 1:
        matrices = range(count) if index is None else list(index)
        rows = columns.to_flat_index()
        index = pandas.MultiIndex.from_product([matrices, rows], names=["matrix", None])
    return pandas.DataFrame(stack.reshape(-1, p), index=index, columns=columns)
