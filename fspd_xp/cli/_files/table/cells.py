"""Name the first cell that cannot be used, and its likeliest cause."""

from __future__ import annotations

import numpy as np

from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.numerals import parse
from fspd_xp.cli._files.sheet import Sheet


def _first(mask: np.ndarray) -> tuple[int, int]:
    row, column = np.unravel_index(mask.argmax(), mask.shape)
    return int(row), int(column)


def refuse_text(sheet: Sheet, columns: list[int], layout: Layout) -> None:
    """Refuse words among the numbers."""
    if not sheet.is_text.any() or not (words := sheet.is_text[:, columns]).any():
        return
    row, place = _first(words)
    column = columns[place]
    (cell,) = sheet.text(column, row, row + 1)
    shown = f"{cell!r:.40}"
    other = "," if sheet.mark == "." else "."
    way_out = (
        f"Mend it, or pass --na={shown} if it marks a missing value"
        if len(cell) < 30
        else "Mend it"
    )
    if layout.decimal and parse(cell, other) is not None:
        way_out = f"Pass --decimal {other} if that is the decimal mark"
    elif sheet.mostly_text(column):
        way_out = f"Pass --drop {column + 1} to leave the column out"
        if len(every := [i for i in columns[:50] if sheet.mostly_text(i)]) in range(2, 10):
            way_out = f"Pass {' '.join(f'--drop {i + 1}' for i in every)} to leave out all text"
    elif row == 0 and sheet.names is None and layout.header is None:
        way_out = "Mend it, or pass --header if it is a label"
    elif place == 0 and layout.row_labels is None and column == 0:
        way_out += ", or --row-labels if it is a label"
    raise FileError(f"The cell at {sheet.cell(row, column)} is not a number: {shown}. {way_out}.")


def _filled_triangle(is_missing: np.ndarray) -> str | None:
    """The side that has values, if the other is empty."""
    if is_missing.shape[0] != is_missing.shape[1] or len(is_missing) < 2:
        return None
    below = np.tri(len(is_missing), k=-1, dtype=bool)
    lower = is_missing[below].all()
    upper = is_missing.T[below].all()
    if lower == upper:
        return None
    return "upper" if lower else "lower"


def _in_matrix(sheet: Sheet, columns: list[int], is_missing: np.ndarray, layout: Layout) -> str:
    if is_missing.shape[0] != is_missing.shape[1]:
        extra = columns[: max(len(columns) - len(is_missing), 0)]
        drop = " ".join(f"--drop {i + 1}" for i in extra)
        way_out = f"; for means or the like in front, pass {drop}" if 0 < len(extra) < 5 else ""
        shape = f"{len(is_missing):,} x {len(columns):,}"
        return f"It is {shape}, so no matrix. For data, run fit{way_out}"
    if np.diagonal(is_missing).all():
        return "So is all the diagonal. Fill it in, with 1 for correlations"
    if (empty := np.flatnonzero(is_missing.all(axis=0) & is_missing.all(axis=1))).size:
        named = "; ".join(sheet.name(columns[i]) for i in empty[:5])
        way_out = "Delete its row and its column"
        if sheet.names is not None and columns[0] and empty.size <= 20:
            way_out = "Pass " + " ".join(f"--drop {columns[i] + 1}" for i in empty)
        return f"The variable of {named} is empty, as for a constant. {way_out}"
    if np.diagonal(is_missing).any():
        return "Fill it in, and each empty cell on the diagonal"
    return "Fill it in; or if it is unknown, run repair --nearest --missing free"


def refuse_missing(sheet: Sheet, columns: list[int], values: np.ndarray, layout: Layout) -> None:
    """Refuse an infinity, and a missing value unless a flag allows it."""
    if np.isfinite(values).all():
        return
    is_missing = np.isnan(values)
    read = np.ones((1, 1), bool)
    filled = (
        None
        if layout.beside
        else _filled_triangle(is_missing.T if layout.transpose else is_missing)
    )
    refused = layout.missing in (None, "raise")
    if filled and layout.symmetrize != filled and (refused or layout.symmetrize):
        call = "Pass" if layout.matrix else "If it is a matrix, run repair with"
        raise FileError(f"Only its {filled} triangle is filled. {call} --symmetrize {filled}.")
    if layout.symmetrize in ("upper", "lower") and len(is_missing) == len(columns):
        read = np.tri(len(is_missing), dtype=bool)
        read = read if (layout.symmetrize == "lower") != layout.transpose else read.T
    if (infinite := np.isinf(values) & read).any():
        row, place = _first(infinite)
        where = sheet.cell(row, columns[place])
        raise FileError(f"The value at {where} is infinite. Mend it, or leave it empty.")
    if refused and (is_missing & read).any():
        row, place = _first(is_missing & read)
        way_out = "Pass --missing pairwise or --missing drop or --missing fill"
        if layout.matrix:
            way_out = (
                "Fill it in" if layout.beside else _in_matrix(sheet, columns, is_missing, layout)
            )
        raise FileError(f"The value at {sheet.cell(row, columns[place])} is missing. {way_out}.")
