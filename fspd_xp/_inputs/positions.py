"""Check the places of the variables, and put them in the order of the data."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from fspd_xp._backend import to_host
from fspd_xp._backend.operands import dense_values, stacked
from fspd_xp._errors import name_columns
from fspd_xp._inputs.labels import order_by_labels
from fspd_xp._inputs.tables import Table, as_table_or_column
from fspd_xp._methods import Method
from fspd_xp._sample.places import Places

#: Beyond this, squared distances overflow.
_FARTHEST = 1e150


def as_positions(positions: Any, x: Table, method: Method | None) -> Places | None:
    """Each variable's place. `method` is None for "auto"."""
    if positions is None:
        return None
    if method is not None and not method._goes_by_distance:
        raise ValueError(
            f'positions has no effect on {method}. Use method="taper" or "band" or "auto", or '
            "drop it."
        )
    if isinstance(positions, Places):  # from the command's map of a genome
        return positions
    positions = stacked(positions, "positions")
    if getattr(getattr(positions, "dtype", None), "kind", "") in ("m", "M"):
        raise TypeError("positions must be numbers. Give dates as days since the first.")

    table = as_table_or_column(positions, "positions")
    coordinates = np.array(to_host(dense_values(table.values, "positions")), dtype=np.float64)
    p = x.values.shape[1]
    if len(coordinates) != p:
        raise ValueError(
            f"positions must have a row for each of the {p:,} variables, as shape (p,) or (p, d). "
            f"It has {len(coordinates):,}."
        )
    if (order := order_by_labels(table.row_labels, x.labels, "positions")) is not None:
        coordinates = coordinates[order]
    usable = np.all(np.abs(coordinates) < _FARTHEST, axis=1)
    if not usable.all():
        columns = name_columns(np.flatnonzero(~usable), x.labels)
        raise ValueError(
            f"positions is missing or infinite for {columns}. Give a place, or drop those."
        )
    return Places(p, coordinates)


def repeatable_positions(positions: Any, places: Places) -> Any:
    """A copy of the argument: with its labels if it has any, and otherwise as an array."""
    has_labels = hasattr(positions, "loc")
    return copy.deepcopy(positions) if has_labels else places.coordinates
