"""Tell whether a first line of numbers names the columns."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from fspd_xp._errors import warn
from fspd_xp.cli._files import signs
from fspd_xp.cli._files.layout import Layout, some
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.signs import JUDGED, Suspicion, has_digit, is_counter

#: What heads a column of words, besides the names that may head one of numbers.
_KINDS = re.compile(
    r"(?i)(.*_)?(name|label|country|region|state|city|site|station|ticker|symbol|asset|species"
    r"|item|variable|series|group|company|firm|category|feature|marker|snp|tenor|maturity)s?"
)


def _decimals(cells: list[str]) -> int:
    return max(
        (len(digits) for cell in cells for digits in re.findall(r"[.,](\d+)", cell)), default=0
    )


def _has_leading_zero(cells: list[str]) -> bool:
    return any(re.fullmatch(r"0\d+", cell) for cell in cells)


def _by_values(values: np.ndarray, name: str | None, layout: Layout) -> Suspicion | None:
    if layout.matrix or signs.is_symmetric(values):
        return None
    if layout.transpose:
        return signs.odd_variable(values[0], values[1:], name)
    return signs.odd_observation(values[0], values[1:])


def _is_faintly_odd(values: np.ndarray) -> bool:
    """Whether the first row alone holds quarters, as tenors do, or the data jumps only after it."""
    if len(values) < 11:
        return False
    quarters = signs.is_whole(4 * values)
    steps = np.abs(np.diff(values, axis=0))
    jumps = np.mean(steps[0] > 3 * np.fmax.reduce(steps[1:])) > 0.6
    return bool(jumps or (quarters[0] and not quarters[1:].any()))


def _repeats(sheet: Sheet) -> np.ndarray:
    """Find the later rows that repeat the first, unless data would do so by chance."""
    first = sheet.values[0]
    numeric = np.flatnonzero(~np.isnan(first))
    if numeric.size < 2:
        return numeric[:0]
    rows = np.flatnonzero(sheet.values[:, numeric[-1]] == first[numeric[-1]])[1:]
    rows = rows[np.all(sheet.values[np.ix_(rows, numeric)] == first[numeric], axis=1)]
    if not rows.size:
        return rows
    if np.isnan(first[0]):  # a label, which must come again too
        labels = sheet.column(0)
        rows = rows[[labels[i] == labels[0] for i in rows]]
    others = np.delete(sheet.values[:JUDGED], [0, *rows[rows < JUDGED]], axis=0)[:, numeric]
    # The names 0, 1, 2 are also a likely row of genotypes.
    is_likely = (
        len(others) and len(sheet) * np.prod(np.mean(others == first[numeric], axis=0)) > 0.001
    )
    return rows[:0] if is_likely else rows


def _suspicion(sheet: Sheet, columns: list[int], layout: Layout) -> Suspicion | None:
    """Why the first row may be the header."""
    corner, *below = sheet.column(columns[0], JUDGED)
    first = sheet.values[:JUDGED, columns[0]]
    no_number = np.isnan(first[0])
    heads_counter = is_counter(first[1:]) and not is_counter(first)
    labelled = sheet.mostly_text(columns[0]) or heads_counter
    labelled = labelled or (no_number and not np.isnan(first[1:]).any())
    numeric = sheet.numeric(columns[1:] if labelled else columns)
    if not numeric:
        return None
    values = sheet.block(numeric, JUDGED)

    if no_number and heads_counter:
        return Suspicion("it starts with no number", True)
    is_complete = (
        np.isnan(first[1]) or signs.date_digits(first[1:]) or np.array_equal(values[0], first[1:])
    )
    if labelled and not corner and is_complete:
        return Suspicion("its first cell is empty", True)
    if layout.matrix and len(sheet) == len(numeric) + 1:
        return Suspicion("the rest is square", True)

    # The cells as they are written: names differ from each other, and in spelling from the data.
    own, *others = ([row.cell(i) for i in numeric[:200]] for row in sheet.top)
    data = [cell for cells in others for cell in cells if has_digit(cell)]
    by_values = _by_values(values, corner if no_number else None, layout)
    if len(set(filter(None, own))) < 0.9 * len(own) or not data:
        return by_values
    if _has_leading_zero(own) and not _has_leading_zero(data):
        return Suspicion("it alone has leading zeros", True)
    shorter = _decimals(own) < min(5, *map(_decimals, others))
    if shorter and sheet.is_text[0, numeric].any() and not _decimals(own):
        return Suspicion("it has words, and no decimals", True)

    unlike_data = by_values is not None or shorter or _is_faintly_odd(values)
    outside = (values[0] < np.fmin.reduce(values[1:])) | (values[0] > np.fmax.reduce(values[1:]))
    in_order = is_counter(values[0]) or (len(own) > 5 and signs.is_ordered(values[0]))
    may_be_names = unlike_data or in_order or np.mean(outside) > 0.7
    is_word = labelled and no_number and corner and corner not in below and not has_digit(corner)
    if (
        is_word
        and may_be_names
        and (signs.LABEL_NAME.fullmatch(corner) or _KINDS.fullmatch(corner))
    ):
        return Suspicion("its first cell names the labels below", True)
    if is_word and unlike_data and all(map(has_digit, below[:100])):
        return Suspicion("it is unlike the data, and its first cell unlike the labels", True)
    if unlike_data and _repeats(sheet).size:
        return Suspicion(
            "it is unlike the data, and comes again as in joined files", bool(labelled)
        )
    if by_values is None and unlike_data and len(own) > 2 and not layout.matrix:
        warn("The first row is unlike the data. If it names the columns, pass --header.")
    return by_values


def with_header(sheet: Sheet, columns: list[int], layout: Layout) -> Sheet:
    """The sheet with its first row as names, if it has none and they are."""
    if sheet.names is not None or not sheet.top or layout.header is False:
        return sheet
    if layout.header is None:
        suspicion = _suspicion(sheet, columns, layout) if len(sheet) > 1 and columns else None
        if not signs.act_on(suspicion, sheet.place(0), "the header", "header", layout):
            return sheet
    if repeats := _repeats(sheet).tolist():
        lines = some(sheet.lines[repeats].tolist())
        layout.notes.append(f"Skipped as repeated headers: line {lines}.")
    width = sheet.values.shape[1]
    return replace(sheet.without([0, *repeats]), names=(sheet.top[0].cells + [""] * width)[:width])
