"""The columns that are no part of the table: spacers, remarks, and those that the user drops."""

from __future__ import annotations

import itertools

import numpy as np

from fspd_xp.cli._files.layout import FileError, Layout, some
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.signs import JUDGED


def _holds(sheet: Sheet, rows: slice, columns: list[int] | int | slice) -> np.ndarray:
    return np.asarray(sheet.is_text[rows, columns] | ~np.isnan(sheet.values[rows, columns]))


def filled(sheet: Sheet) -> list[int]:
    """List all columns but the margins and spacers, which have neither a name nor a cell."""
    used = np.asarray(_holds(sheet, slice(JUDGED), slice(None)).any(axis=0))
    if sheet.names is not None:
        used |= np.array([name != "" for name in sheet.names], bool)
    empty = np.flatnonzero(~used).tolist()
    used[empty] = _holds(sheet, slice(JUDGED, None), empty).any(axis=0)
    return np.flatnonzero(used).tolist()


def without_remarks(sheet: Sheet, layout: Layout) -> tuple[Sheet, list[int]]:
    """Leave out the few cells that stand to the right of the table, and rows with nothing else."""
    columns = filled(sheet)
    remarks: list[int] = []
    # A number next to the table may be a row that has slipped, so it must stand apart.
    apart = min((b for a, b in itertools.pairwise(columns) if b - a > 1), default=np.inf)
    while len(columns) > 1:
        last = columns[-1]
        named = sheet.names is not None and sheet.names[columns[-1]]
        count = np.count_nonzero(_holds(sheet, slice(None), last))
        words = count == np.count_nonzero(sheet.is_text[:, last])
        aside = last >= apart and (not count if named else words or sheet.names is not None)
        if 2 * count >= len(sheet) or not (aside or (words and not named)):
            break
        remarks.insert(0, columns.pop())
    if not remarks:
        return sheet, columns
    layout.notes.append(
        f"Skipped as remarks beside the table: column {some([i + 1 for i in remarks])}."
    )
    empty = np.flatnonzero(~_holds(sheet, slice(None), columns).any(axis=1))
    return (sheet.without(empty) if empty.size else sheet), columns


def without_dropped(sheet: Sheet, columns: list[int], layout: Layout) -> tuple[Sheet, list[int]]:
    """Apply --drop. A matrix loses a variable's row with its column."""
    dropped: set[int] = set()
    for wanted in layout.drop:
        found = {i for i, name in enumerate(sheet.names or ()) if name == wanted}
        if not found and wanted.isdecimal() and 1 <= int(wanted) <= sheet.values.shape[1]:
            found = {int(wanted) - 1}
        if not found:
            raise FileError(f"--drop {wanted} names no column. Give a name, or a number from 1.")
        dropped |= found
    kept = [i for i in columns if i not in dropped]
    if layout.matrix and dropped and sheet.names and kept and len(kept) <= len(sheet):
        names = {sheet.names[i] for i in dropped}
        sheet = sheet.without(
            [i for i, label in enumerate(sheet.column(kept[0])) if label in names]
        )
    return sheet, kept


def without_empty(
    sheet: Sheet, columns: list[int], values: np.ndarray, layout: Layout
) -> tuple[list[int], np.ndarray]:
    """Leave out the columns of data that have no value, or of which --na has left none."""
    if not np.isnan(values[0]).any():
        return columns, values
    kept = ~np.isnan(values).all(axis=0)
    if kept.all() or not kept.any():
        return columns, values
    empty = [sheet.name(i) for i in np.compress(~kept, columns).tolist()]
    layout.notes.append(f"Left out as empty: {some(empty)}.")
    return np.compress(kept, columns).tolist(), values[:, kept]
