"""Find the columns at the left that label the rows."""

from __future__ import annotations

import re

from fspd_xp.cli._files import signs
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.signs import JUDGED, Suspicion
from fspd_xp.cli._files.table.strays import calendar_width

#: Columns that are looked at as labels.
_LEADING = 8


def _in_matrix(sheet: Sheet, columns: list[int]) -> Suspicion | None:
    extra = len(columns) - len(sheet)
    named = 1 < extra <= _LEADING and sheet.mostly_text(columns[extra - 1])
    return Suspicion("the rest is square", True) if extra == 1 or named else None


def _in_data(sheet: Sheet, columns: list[int], layout: Layout) -> Suspicion | None:
    if len(columns) == len(sheet) and signs.is_symmetric(sheet.block(columns)):
        return None
    first = sheet.values[:JUDGED, columns[0]]
    rest = sheet.block(columns[1:201], JUDGED).T
    name = None if sheet.names is None else sheet.names[columns[0]]
    if name == "" and sheet.names is not None and not sheet.first_is_unnamed:
        name = "" if all(sheet.names[i] for i in columns[1:]) else None
    if signs.is_whole(first):
        cells = sheet.column(columns[0], JUDGED)
        if sum(bool(re.fullmatch(r"0\d+", cell)) for cell in cells) > 1:
            return Suspicion("it has leading zeros", True)
    suspicion = signs.odd_variable(first, rest, name)
    return suspicion or (signs.odd_observation(first, rest) if layout.transpose else None)


def leading(sheet: Sheet, columns: list[int], layout: Layout) -> list[int]:
    """The columns from the left that are not variables."""
    if layout.row_labels is False:
        return []
    if layout.row_labels and len(columns) < 2:
        raise FileError("It has one column, so --row-labels leaves no data. Drop the flag.")
    if not layout.matrix and layout.row_labels is None:
        width = calendar_width(sheet.block(columns[: min(_LEADING, len(columns) - 1) or 1], JUDGED))
        if 0 < width < len(columns):
            dates = " and ".join(map(sheet.name, columns[:width]))
            layout.notes.append(f"Took {dates} as row labels: they spell dates.")
            return columns[:width] + _after(sheet, columns[width:], layout, width)
    return _after(sheet, columns, layout, 0)


def _after(sheet: Sheet, columns: list[int], layout: Layout, found: int) -> list[int]:
    """Find the further columns that label the rows, beyond the `found` leading ones."""
    taken = []
    for place, column in enumerate(columns[: min(_LEADING, len(columns) - 1)], found):
        if sheet.mostly_text(column) or (layout.row_labels and not place):
            role = "row labels" if not place else "labels too"
            layout.notes.append(f"Took {sheet.name(column)} as {role}.")
        else:
            if place and layout.row_labels:
                break
            rest = columns[place - found :]
            suspicion = _in_matrix(sheet, rest) if layout.matrix else _in_data(sheet, rest, layout)
            if place and suspicion and not suspicion.certain:
                raise FileError(
                    f"The {sheet.name(column)} may be labels or data: {suspicion.reason}. Pass "
                    f"--drop {column + 1} to leave it out, or --row-labels to keep it."
                )
            if not signs.act_on(suspicion, sheet.name(column), "row labels", "row-labels", layout):
                break
        taken.append(column)
    return taken
