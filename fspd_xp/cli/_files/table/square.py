"""The labels on the two sides of a matrix."""

from __future__ import annotations

import re
from dataclasses import replace

from fspd_xp._inputs.labels import aligned
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.sheet import Sheet


def is_labelled(sheet: Sheet, columns: list[int]) -> bool:
    """Whether the first column repeats the names of the others, which leaves nothing in doubt."""
    if sheet.names is None or len(columns) != len(sheet) + 1:
        return False
    return sheet.column(columns[0]) == [sheet.names[i] for i in columns[1:]]


def _are_numbers(labels: tuple[str, ...]) -> bool:
    """Whether they only count, as 1, 2, 3 or (1), (2), (3) or V1, V2, V3."""
    found = [re.fullmatch(r"[(\[VXv]?(\d{1,9})[)\].]?", label) for label in labels]
    counted = [int(number[1]) for number in found if number]
    return counted in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def matched(table: Table, label_columns: list[int], layout: Layout) -> Table:
    """A matrix with its rows in the order of its columns."""
    rows = table.row_labels
    names = table.labels
    if rows is None or names is None or len(rows) != len(names) or rows == names:
        return table
    if set(rows).isdisjoint(names) and _are_numbers(names) and not _are_numbers(rows):
        layout.notes.append("The columns are only numbered, so they take the labels of the rows.")
        return replace(table, labels=rows)
    if len(rows) > 1 and {*rows} != {*names} and (rows[:-1] == names[1:] or rows[1:] == names[:-1]):
        raise FileError("It is a triangle without its diagonal. Add that, with 1 for correlations.")
    try:
        return aligned(table, "the matrix")
    except ValueError as error:
        cause = str(error).partition(". Give")[0]
        drop = " ".join(f"--drop {i + 1}" for i in label_columns)
        raise FileError(f"{cause}. Mend them, or pass {drop} to go by position.") from None
