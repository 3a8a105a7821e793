"""Match labels: a matrix's rows to its columns, and an argument's to the data's."""

from __future__ import annotations

import collections
import numbers
import re
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._backend import to_host
from fspd_xp._backend.operands import is_device_array
from fspd_xp._errors import Labels, warn
from fspd_xp._inputs.frames import index_of
from fspd_xp._inputs.tables import Table, is_counter


def _stem(label: Hashable) -> str:
    """Strip from a label what a cast to float, R's `make.names` or pandas' renaming may change."""
    text = re.sub(r"^(-?\d+)\.0$", r"\1", str(label))
    text = re.sub(r"^X(?![A-Za-z])", "", text)
    return re.sub(r"[^0-9a-z]", "", text.lower())


def _stems(label: Hashable) -> set[str]:
    """Give a label's stem with and without the number that tells a repeat from the first."""
    return {_stem(label), _stem(re.sub(r"(\.+|_)\d+$", "", str(label)))}


def _are_spellings_of_one(row: Hashable, column: Hashable) -> bool:
    return _stem(row) in _stems(column) or _stem(column) in _stems(row)


def _matched_by_position(table: Table, name: str, rows: Labels, columns: Labels) -> Table:
    """Keep the side whose labels were not mangled, and warn."""

    def count_plain(labels: Labels) -> int:
        return sum(bool(re.fullmatch(r"[\w.]+", str(label))) for label in labels)

    original = rows if count_plain(rows) <= count_plain(columns) else columns
    row, column = next((r, c) for r, c in zip(rows, columns, strict=True) if r != c)
    warn(
        f"The rows and columns of {name} spell their labels differently, such as {row!r} and "
        f"{column!r}. They were matched by position."
    )
    return replace(table, labels=original, row_labels=original)


def _permutation(given: Labels, wanted: Labels) -> np.ndarray | None:
    """Find each wanted label among the given ones. None unless they are the same and distinct."""
    place = {str(label): i for i, label in enumerate(given)}
    keys = [str(label) for label in wanted]
    if len(place) < len(given) or set(place) != set(keys):
        return None
    return np.array([place[key] for key in keys])


def _odd_one(first: Labels, second: Labels) -> str | None:
    """A label that only one side has."""
    return min(set(map(str, first)) ^ set(map(str, second)), default=None)


def aligned(table: Table, name: str, strict: bool = True) -> Table:
    """Put the rows of a labelled square matrix in the order of its columns.

    Without `strict` the table may be data, so labels that do not match are left alone.
    """
    rows = table.row_labels
    columns = table.labels
    if rows is None or columns is None or rows == columns:
        return table
    same_text = list(map(str, rows)) == list(map(str, columns))
    if strict and same_text and not (is_counter(rows) or is_counter(columns)):
        return replace(_matched_by_position(table, name, rows, columns), labels=columns)
    if (order := _permutation(rows, columns)) is not None:
        backend = table.backend
        values = backend.xp.take(table.values, backend.asarray(order), axis=0)
        return replace(table, values=values, row_labels=columns)
    if not strict or same_text or is_counter(rows):
        return table
    if is_counter(columns):
        return replace(table, labels=rows)
    if all(map(_are_spellings_of_one, rows, columns)):
        return _matched_by_position(table, name, rows, columns)
    odd = _odd_one(rows, columns)
    finding = "a label repeats, in another order"
    if odd is not None:
        finding = f"{odd!r} labels only one of them"
    raise ValueError(
        f"The rows and columns of {name} cannot be matched: {finding}. Give both the same labels, "
        "or pass the values without labels."
    )


def order_by_labels(
    given: Labels | None, wanted: Labels | None, name: str, of: str = "variables"
) -> np.ndarray | None:
    """Find each wanted label among those of the argument `name`. None means to go by position."""
    if given is None or wanted is None or given == wanted:
        return None
    if (order := _permutation(given, wanted)) is not None:
        return order
    if is_counter(given) or is_counter(wanted):
        return None
    odd = _odd_one(given, wanted)
    finding = "a label repeats, in another order"
    if odd is not None:
        finding = f"only one of them has {odd!r}"
    raise ValueError(
        f"The labels of {name} and of the {of} cannot be matched: {finding}. Give both the "
        f"same labels, or pass {name} without labels."
    )


def positions_of(variables: Any, p: int, labels: Labels | None) -> np.ndarray:
    """Find some of `p` variables, given by a slice, a mask, their labels or their positions."""
    if isinstance(variables, slice):
        chosen = list(range(p)[variables])
    else:
        on_host = to_host(variables) if is_device_array(variables) else variables
        is_one = isinstance(on_host, str) or not hasattr(on_host, "__iter__")
        items = [on_host] if is_one else list(on_host)
        if items and all(isinstance(item, bool | np.bool_) for item in items):
            if len(items) != p:
                raise ValueError(
                    f"A mask of the variables must have {p} entries, not {len(items)}."
                )
            order = order_by_labels(index_of(variables), labels, "variables")
            chosen = np.flatnonzero(items if order is None else np.array(items)[order]).tolist()
        else:
            chosen = _places(items, p, labels)
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError("variables must name at least one variable, and none twice.")
    return np.array(chosen)


def _places(items: list[Any], p: int, labels: Labels | None) -> list[int]:
    """Look up labels. Integers are positions, unless the labels are integers too."""
    are_numbered = labels is not None and any(isinstance(one, numbers.Integral) for one in labels)
    if not are_numbered and all(isinstance(item, numbers.Integral) for item in items):
        if beyond := [item for item in items if not -p <= item < p]:
            raise ValueError(f"There is no variable {beyond[0]}: the positions end at {p - 1}.")
        return [int(item) % p for item in items]
    places = collections.defaultdict(list)
    for place, label in enumerate(labels or ()):
        places[label].append(place)
    if unknown := [item for item in items if item not in places]:
        known = f"They begin {labels[:3]}" if labels else "It has none, so give positions"
        raise ValueError(f"{unknown[0]!r} is not among the covariance's labels. {known}.")
    return [place for item in items for place in places[item]]
