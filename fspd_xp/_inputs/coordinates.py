"""The labels of xarray's objects, and of a vector of any library."""

from __future__ import annotations

import sys
from typing import Any, NamedTuple

from fspd_xp._errors import Labels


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
