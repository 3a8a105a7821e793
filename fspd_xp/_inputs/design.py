"""Check the rows' weights and the variables' positions, and put them in the data's order."""

from __future__ import annotations

from typing import Any

import numpy as np

from fspd_xp._backend import to_host
from fspd_xp._backend.operands import dense_values, stacked
from fspd_xp._errors import name_columns, name_of
from fspd_xp._inputs.frames import index_of
from fspd_xp._inputs.labels import order_by_labels
from fspd_xp._inputs.tables import Table, as_table_or_column
from fspd_xp._methods import Method
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.places import Places
from fspd_xp._sample.rows import LEAST_FREEDOM, effective_rows
from fspd_xp._sample.splits import Splits

#: Beside the largest weight, less than this counts as zero, since its square would underflow.
_NEGLIGIBLE = 1e-140


def checked_weights(weights: Any, x: Table, name: str) -> np.ndarray:
    """A weight for each of the user's rows, on the host. A series is aligned by its index."""
    n = x.values.shape[0]
    values = np.asarray(to_host(dense_values(weights, name)))
    if np.ma.is_masked(weights):
        values = np.ma.filled(weights.astype(float), np.nan)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}.")
    if values.shape != (n,):
        raise ValueError(
            f"{name} must have one number for each of the {n:,} rows, and its shape is "
            f"{values.shape}."
        )
    if x.row_labels is not None:
        order = order_by_labels(index_of(weights), x.row_labels, name, "rows")
        values = values if order is None else values[order]
    values = values.astype(np.float64, copy=False)
    if (bad := np.flatnonzero(~((values >= 0) & (values < np.inf)))).size:
        raise ValueError(
            f"{name} must be finite and not negative, but is {values[bad[0]]:g} in row "
            f"{name_of(bad[0], x.row_labels)}. To leave a row out, give it a weight of zero."
        )
    return values


def as_weights(weights: Any, x: Table, name: str = "weights") -> np.ndarray:
    """Check the rows' weights as `checked_weights` does, and that two rows or more count."""
    values = checked_weights(weights, x, name)
    counted = values > _NEGLIGIBLE * values.max()
    if np.count_nonzero(counted) < 2:
        rows = "all rows but one" if counted.any() else "all rows"
        raise ValueError(
            f"{name} is zero in {rows}. A covariance needs two with a positive weight."
        )
    return values if counted.all() else np.where(counted, values, 0.0)


def relative_weights(weights: np.ndarray) -> np.ndarray | None:
    """Positive weights over their mean; None if they are all equal."""
    if weights.min() == weights.max():
        return None
    if effective_rows(weights) < 1 + LEAST_FREEDOM:
        raise ValueError(
            "One row has nearly all the weight, so there is no covariance. Even out the weights."
        )
    weights = weights / weights.max()
    weights /= weights.mean()
    return weights


def check_folds(splits: Splits, weights: np.ndarray) -> None:
    """Refuse folds with a side that is in effect one row."""
    for fold in range(splits.count):
        if min(map(effective_rows, splits.divide(fold, weights))) < 1 + LEAST_FREEDOM:
            raise ValueError(
                f"One row has nearly all the weight of one side of fold {fold}, so that has no "
                "covariance. Even out the weights, use fewer folds, or give the tuning value."
            )


#: Beyond this, squared distances overflow.
_FARTHEST = 1e150


def as_positions(positions: Any, columns: Columns, method: Method | None) -> Places | None:
    """Check `positions`, and give each variable's place. `method` is None for "auto"."""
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
