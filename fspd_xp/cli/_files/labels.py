"""Part a sheet's labels from its numbers. What cannot be told is asked, never guessed."""

from __future__ import annotations

import re

import numpy as np

from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.layout import FileError, Layout, Sheet
from fspd_xp.cli._files.suspects import Suspicion, is_counter, odd_observation, odd_variable
from fspd_xp.cli._files.write import unescaped

#: Columns that are looked at as labels, from the left.
LEADING = 8


def to_table(sheet: Sheet, layout: Layout) -> Table:
    """The numbers, with the labels of their columns and rows."""
    columns = _filled_columns(sheet, layout)
    if sheet.names is None and _has_numeric_header(sheet, columns, layout):
        sheet = _first_row_as_header(sheet)
    columns = _without_dropped(sheet, columns, layout)
    if not (sheet.rows and columns):
        raise FileError("It holds no numbers besides its labels.")
    label_columns = _label_columns(sheet, columns, layout)
    columns = columns[len(label_columns) :]
    _check_cells(sheet, columns, layout)

    names = None if sheet.names is None else tuple(unescaped(sheet.names[i]) for i in columns)
    row_names = None
    if label_columns:
        texts = [i for i in label_columns if not is_counter(sheet.values[:, i])]
        row_names = tuple(map(unescaped, sheet.column((texts or label_columns)[0])))
        if not (texts or layout.transpose or set(row_names) == set(names or ())):
            row_names = None  # R numbers the rows of a matrix whose columns it names
    return Table(sheet.values[:, columns], names, row_names)


def _first_row_as_header(sheet: Sheet) -> Sheet:
    width, (first, *rest) = sheet.values.shape[1], sheet.rows
    names = [re.sub(r"^# +", "", name) for name in (first.cells + [""] * width)[:width]]
    return Sheet(sheet.values[1:], sheet.is_text[1:], names, rest, sheet.unit)


def _filled_columns(sheet: Sheet, layout: Layout) -> list[int]:
    """All but the margins and spacers, which have neither a name nor a cell."""
    filled = np.any(sheet.is_text | ~np.isnan(sheet.values), axis=0)
    if sheet.names is not None:
        filled |= np.array(sheet.names) != ""
    return np.flatnonzero(filled).tolist()


def _without_dropped(sheet: Sheet, columns: list[int], layout: Layout) -> list[int]:
    dropped: set[int] = set()
    for wanted in layout.drop:
        found = {i for i, name in enumerate(sheet.names or ()) if name == wanted}
        if not found and wanted.isdecimal() and 1 <= int(wanted) <= sheet.values.shape[1]:
            found = {int(wanted) - 1}
        if not found:
            raise FileError(f"--drop {wanted} names no column. Give a name, or a number from 1.")
        dropped |= found
    return [i for i in columns if i not in dropped]


def _mostly_text(sheet: Sheet, column: int) -> bool:
    return bool(sheet.is_text[:, column].sum() > np.sum(~np.isnan(sheet.values[:, column])))


def _is_matrix(values: np.ndarray) -> bool:
    """Whether numbers are a symmetric matrix as they stand, whose first row may look ordered."""
    square = values.shape[0] == values.shape[1]
    return square and np.allclose(values[0], values[:, 0], rtol=1e-2) and values[0, 0] > 0


def _act_on(suspicion: Suspicion | None, what: str, role: str, flag: str, layout: Layout) -> bool:
    if suspicion is None:
        return False
    if not suspicion.certain:
        raise FileError(
            f"{what[0].upper()}{what[1:]} may be {role} or data: {suspicion.reason}. "
            f"Pass --{flag} or --no-{flag}."
        )
    layout.notes.append(f"Took {what} as {role}: {suspicion.reason}. --no-{flag} keeps it as data.")
    return True


def _has_numeric_header(sheet: Sheet, columns: list[int], layout: Layout) -> bool:
    if layout.header is not None:
        return layout.header
    numeric = [i for i in columns if not _mostly_text(sheet, i)]
    if not numeric or len(sheet.rows) < 2:
        return False
    values, corner = sheet.values[:, numeric], sheet.column(columns[0])[0]
    what, suspicion = f"line {sheet.rows[0].line}", None
    below = sheet.values[1:, columns[0]]
    if numeric[0] == columns[0] and np.isnan(values[0, 0]) and not np.isnan(below).any():
        # An ID column's name or an empty corner; or else only a gap or a slip in the data.
        values = values[:, 1:]
        if is_counter(below) or (layout.matrix and len(values) - 1 == values.shape[1]):
            suspicion = Suspicion("it starts with no number", True)
        elif not corner and np.array_equal(values[0], below):
            suspicion = Suspicion("it repeats the first column", True)
    elif numeric[0] != columns[0] and not corner:
        suspicion = Suspicion("its first cell is empty", True)
    elif numeric[0] == columns[0] and is_counter(below) and not is_counter(values[:, 0]):
        values = values[:, 1:]
    if suspicion is None and layout.matrix:
        if len(values) == values.shape[1] + 1:
            suspicion = Suspicion("the rest is square", True)
    elif suspicion is None and values.size and not _is_matrix(values):
        suspicion = odd_observation(values[0], values[1:])
        if layout.transpose:
            name = corner if np.isnan(sheet.values[0, columns[0]]) else None
            suspicion = odd_variable(values[0], values[1:], name)
    return _act_on(suspicion, what, "the header", "header", layout)


def _label_columns(sheet: Sheet, columns: list[int], layout: Layout) -> list[int]:
    """The columns from the left that are not variables."""
    if layout.row_labels is False:
        return []
    taken = []
    for place, column in enumerate(columns[: min(LEADING, len(columns) - 1)]):
        if _mostly_text(sheet, column) or (layout.row_labels and not place):
            role = "row labels" if not place else "labels too"
            layout.notes.append(f"Took {sheet.name(column)} as {role}.")
        else:
            suspicion = _judge_column(sheet, columns[place:], layout)
            if place and suspicion and not suspicion.certain:
                if layout.row_labels:
                    break
                raise FileError(
                    f"The {sheet.name(column)} may be labels or data: {suspicion.reason}. Pass "
                    f"--drop {column + 1} to leave it out, or --row-labels to keep it."
                )
            if place and layout.row_labels:
                break
            if not _act_on(suspicion, sheet.name(column), "row labels", "row-labels", layout):
                break
        taken.append(column)
    return taken


def _judge_column(sheet: Sheet, columns: list[int], layout: Layout) -> Suspicion | None:
    first, rest = sheet.values[:, columns[0]], sheet.values[:, columns[1:201]].T
    if layout.matrix:
        return Suspicion("the rest is square", True) if len(columns) == first.size + 1 else None
    if len(columns) == first.size and _is_matrix(sheet.values[:, columns]):
        return None
    name = None if sheet.names is None else sheet.names[columns[0]]
    if name == "" and sheet.names is not None and not sheet.first_is_unnamed:
        name = "" if all(sheet.names[i] for i in columns[1:]) else None
    if sum(bool(re.fullmatch(r"0\d+", cell)) for cell in sheet.column(columns[0])) > 1:
        return Suspicion("it has leading zeros", True)
    suspicion = odd_variable(first, rest, name)
    return suspicion or (odd_observation(first, rest) if layout.transpose else None)


def _check_cells(sheet: Sheet, columns: list[int], layout: Layout) -> None:
    """Name the first cell that is text, or a gap where none is allowed, and any stray counter."""
    values = sheet.values[:, columns]
    if (texts := np.argwhere(sheet.is_text[:, columns])).size:
        row, column = int(texts[0, 0]), columns[texts[0, 1]]
        cell = sheet.column(column)[row]
        way_out = "Mend it, or pass --na for a mark of gaps, or --decimal"
        if _mostly_text(sheet, column):
            way_out = f"Pass --drop {column + 1} to leave the column out"
        elif column == columns[0] or (row == 0 and sheet.names is None):
            flag = "--header" if row == 0 and sheet.names is None else "--row-labels"
            way_out = f"Mend it, or pass {flag} if it is a label"
        shown = f": {cell!r:.40}" if cell else ""
        raise FileError(f"The cell at {sheet.cell(row, column)} is not a number{shown}. {way_out}.")
    if layout.symmetrize in ("upper", "lower"):
        return
    bad = np.isinf(values) if layout.missing not in (None, "raise") else ~np.isfinite(values)
    if bad.any():
        row, place = (int(index) for index in np.unravel_index(bad.argmax(), bad.shape))
        finding = "is missing. Pass --missing pairwise or --missing drop or --missing fill"
        if np.isinf(values[row, place]):
            finding = "is infinite. Mend it, or leave it empty"
        elif layout.matrix:
            finding = (
                "is missing. If one triangle is filled in, pass --symmetrize upper or lower; if it "
                "is unknown, run repair --nearest --missing free"
            )
        raise FileError(f"The value at {sheet.cell(row, columns[place])} {finding}.")
    if layout.row_labels is None and not layout.matrix and len(values) > 7:
        counts = np.isin(values[0], (0, 1)) & np.all(np.diff(values[:8], axis=0) == 1, axis=0)
        for place in np.flatnonzero(counts).tolist():
            if is_counter(values[:, place]):
                raise FileError(
                    f"The {sheet.name(columns[place])} only counts the rows. Pass --drop "
                    f"{columns[place] + 1} to leave it out; --row-labels or --no-row-labels keeps "
                    "it."
                )
