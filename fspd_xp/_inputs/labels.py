"""Match the row labels of a square matrix to its column labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._errors import warn
from fspd_xp._inputs.tables import Table, is_counter


def _stem(label: Any) -> str:
    """What is left of a label after R's `make.names`, pandas' renaming, or a cast to float."""
    text = re.sub(r"^(-?\d+)\.0$", r"\1", str(label))
    return re.sub(r"[^0-9a-z]", "", re.sub(r"^X(?![A-Za-z])", "", text).lower())


def _alike(row: Any, column: Any) -> bool:
    stems = [
        {_stem(label), _stem(re.sub(r"(\.+|_)\d+$", "", str(label)))} for label in (row, column)
    ]
    return _stem(row) in stems[1] or _stem(column) in stems[0]


def _by_position(table: Table, name: str, rows: Sequence[Any], columns: Sequence[Any]) -> Table:
    """Keep the side whose labels were not mangled, and warn."""
    plain = [sum(bool(re.fullmatch(r"[\w.]+", str(x))) for x in side) for side in (rows, columns)]
    kept = tuple(rows if plain[0] <= plain[1] else columns)
    row, column = next((r, c) for r, c in zip(rows, columns, strict=True) if r != c)
    warn(
        f"The rows and columns of {name} spell their labels differently, such as {row!r} and "
        f"{column!r}. They were matched by position."
    )
    return replace(table, labels=kept, row_labels=kept)


def aligned(table: Table, name: str, strict: bool = True) -> Table:
    """Put the rows of a labelled square matrix in the order of its columns."""
    rows, columns = table.row_labels, table.labels
    if rows is None or columns is None or rows == columns:
        return table
    keys, wanted = [str(label) for label in rows], [str(label) for label in columns]
    if strict and keys == wanted and not (is_counter(rows) or is_counter(columns)):
        return replace(_by_position(table, name, rows, columns), labels=columns)
    if set(keys) == set(wanted) and len(set(keys)) == len(keys):
        position = {key: i for i, key in enumerate(keys)}
        order = table.backend.asarray([position[key] for key in wanted])
        return replace(
            table, values=table.backend.xp.take(table.values, order, axis=0), row_labels=columns
        )
    if is_counter(columns) and not is_counter(rows):
        return replace(table, labels=rows) if strict else table
    if keys == wanted or is_counter(rows) or not strict:
        return table
    if all(map(_alike, rows, columns)):  # if the matrix is not symmetric, that is found next
        return _by_position(table, name, rows, columns)
    odd = sorted(set(keys) ^ set(wanted))
    finding = f"{odd[0]!r} labels only one of them" if odd else "a label repeats, in another order"
    raise ValueError(
        f"The rows and columns of {name} cannot be matched: {finding}. Give both the same labels, "
        "or pass the values without labels."
    )


def order_by_labels(
    given: Sequence[Any] | None, table: Table, name: str, of: str = "variables"
) -> np.ndarray | None:
    """Where each of a table's variables stands among some labels; None to go by position."""
    wanted = table.labels
    if given is None or wanted is None or tuple(given) == wanted:
        return None
    place, keys = {str(label): i for i, label in enumerate(given)}, [str(label) for label in wanted]
    if len(place) == len(given) and set(place) == set(keys):
        return np.array([place[key] for key in keys])
    if is_counter(given) or is_counter(wanted):
        return None
    odd = sorted(set(place) ^ set(keys))
    finding = f"only one of them has {odd[0]!r}" if odd else "a label repeats, in another order"
    raise ValueError(
        f"The labels of {name} and of the {of} cannot be matched: {finding}. Give both the "
        f"same labels, or pass {name} without labels."
    )
