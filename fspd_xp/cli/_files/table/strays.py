"""Columns of numbers that are no variables: they count the rows, or spell a calendar."""

from __future__ import annotations

import re

import numpy as np

from fspd_xp.cli._files import signs
from fspd_xp.cli._files.layout import Layout, some
from fspd_xp.cli._files.sheet import Sheet

#: The largest value of each part that may follow a date of so many digits. A year is followed by
#: a month, a week or a day of the year, and a day by the hour, HHMM or HHMMSS.
_LATER_PARTS = {4: (366, 31, 24, 59, 59), 6: (31, 24, 59, 59), 8: (240_000, 59, 59)}
_TIME_OR_ID = re.compile(
    r"(.*[ _.-])?(date|dt|datum|time(stamp)?|datetime|ts|epoch|unix|year|month|period|id)"
    r"|date[ _(].*|caldt|datadate|permno|unnamed: \d+",
    re.IGNORECASE,
)


def _ticks(column: np.ndarray) -> bool:
    """Whether most of its changes are of one size, as a clock's are."""
    steps = np.diff(column)
    counts = np.unique_counts(steps[steps != 0]).counts
    return 2 * counts.max(initial=0) >= counts.sum()


def calendar_width(values: np.ndarray) -> int:
    """How many columns from the left spell the times of the rows, as 1998 12 20 does."""
    stamps = values[:, 0]
    digits = signs.date_digits(stamps)
    if not digits or len(stamps) < 5:
        return 0
    width = 1
    for part, largest in zip(values.T[1:], _LATER_PARTS[digits], strict=False):
        if signs.is_ordered(stamps):
            break  # the rows are told apart already
        stamps = stamps * (largest + 1) + part
        in_range = signs.is_whole(part) and np.all((part >= 0) & (part <= largest))
        if not (in_range and signs.is_sorted(stamps)):
            break
        width += 1
    if digits == 4:  # years alone may be data, and so may a score that was sorted within them
        return width if width > 1 and _ticks(values[:, 1]) and np.ptp(values[:, 1:width]) else 0
    return width if np.ptp(values[:, :width], axis=0).any() and digits + len(values) > 13 else 0


def _findings(values: np.ndarray, hinted: list[int]) -> dict[int, str]:
    """Say why each column is no variable. The `hinted` ones are named like times or IDs."""
    found = {}
    if len(values) > 7:
        for i in hinted:
            if signs.is_ordered(values[:, i]) and _ticks(values[:, i]):
                found[i] = "ticks like a clock"
        rises_by_one = np.all(np.diff(values[:8], axis=0) == 1, axis=0)
        for i in np.flatnonzero(rises_by_one).tolist():
            if signs.is_counter(values[:, i]):
                found[i] = "only counts the rows"
    # Few columns of a wide table pass this first, cheap test.
    top = values[:8].T
    sorted_years = (top[:, 0] >= 1800) & signs.is_sorted(top)
    for i in np.flatnonzero(signs.is_whole(top) & (sorted_years | (top[:, 0] > 180_000)))[:200]:
        found |= dict.fromkeys(range(i, i + calendar_width(values[:, i:])), "holds dates")
    return found


def refuse_strays(sheet: Sheet, columns: list[int], labelled: bool, layout: Layout) -> None:
    """Ask about all such columns at once."""
    values = sheet.block(columns, signs.JUDGED)
    names = [] if sheet.names is None else [sheet.names[i] for i in columns]
    hinted = [i for i, name in enumerate(names) if _TIME_OR_ID.fullmatch(name)]
    found = {columns[i]: why for i, why in _findings(values, hinted).items()}
    if layout.row_labels is False:
        found.pop(columns[0], None)  # the user has said that it is data
    if 0 < len(found) < min(len(columns), 10):
        problem = "; the ".join(f"{sheet.name(i)} {found[i]}" for i in sorted(found))
        way_out = " ".join(f"--drop {i + 1}" for i in sorted(found))
        signs.ask(f"The {problem}", way_out, labelled, layout)
    elif whole := [sheet.name(columns[i]) for i in hinted if signs.is_whole(values[:, i])]:
        layout.notes.append(f"Kept {some(whole)} as data. --drop leaves out a date or an ID.")
