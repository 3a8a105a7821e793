"""Check the places of the variables, and put them in the order of the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from fspd_xp._backend import to_host
from fspd_xp._backend.operands import dense_values, stacked
from fspd_xp._errors import name_columns
from fspd_xp._inputs.coordinates import index_of
from fspd_xp._inputs.labels import order_by_labels
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._methods import Method
from fspd_xp._sample.places import Places


def as_positions(positions: Any, x: Table, method: Method | None) -> Places | None:
    """Each variable's place. `method` is None for "auto"."""
    if positions is None:
        return None
    if method is not None and not method._goes_by_distance:
        raise ValueError(
            f'positions has no effect on {method}. Use method="taper" or "band" or "auto", or '
            "drop it."
        )
    if isinstance(positions, Places):  # from a map of a genome
        return positions
    p, labels, positions = x.values.shape[1], None, stacked(positions, "positions")
    if getattr(getattr(positions, "dtype", None), "kind", "") in ("m", "M"):
        raise TypeError("positions must be numbers. Give dates as days since the first.")
    if (positions.ndim if hasattr(positions, "ndim") else len(np.shape(positions))) == 1:
        labels = index_of(positions)
        positions = to_host(dense_values(positions, "positions"))[:, None]
    table = as_table(positions, "positions")
    values = np.array(to_host(dense_values(table.values, "positions")), dtype=np.float64)
    if len(values) != p:
        raise ValueError(
            f"positions must have a row for each of the {p:,} variables, as shape (p,) or (p, d). "
            f"It has {len(values):,}."
        )
    if (order := order_by_labels(labels or table.row_labels, x, "positions")) is not None:
        values = values[order]
    if (bad := np.flatnonzero(~(np.abs(values) < 1e150).all(axis=1))).size:
        raise ValueError(
            f"positions is missing or infinite for {name_columns(bad, x.labels)}. Give a place, or "
            "drop those."
        )
    return Places(p, values)
