"""Check the places of the variables, and put them in the order of the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from fspd_xp._backend import to_host
from fspd_xp._backend.operands import dense_values, stacked
from fspd_xp._errors import name_columns
from fspd_xp._inputs.labels import order_by_labels
from fspd_xp._inputs.tables import as_table_or_column
from fspd_xp._methods import Method
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.places import Places

#: Beyond this, squared distances overflow.
_FARTHEST = 1e150


def as_positions(positions: Any, columns: Columns, method: Method | None) -> Places | None:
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
    p = columns.count
    if len(coordinates) != p:
        raise ValueError(
            f"positions must have a row for each of the {p:,} variables, as shape (p,) or (p, d). "
            f"It has {len(coordinates):,}."
        )
    if (order := order_by_labels(table.row_labels, columns.labels, "positions")) is not None:
        coordinates = coordinates[order]
    usable = np.all(np.abs(coordinates) < _FARTHEST, axis=1)
    if not usable.all():
        names = name_columns(np.flatnonzero(~usable), columns.labels)
        raise ValueError(
            f"positions is missing or infinite for {names}. Give a place, or drop those."
        )
    return Places(p, coordinates)
