"""Columns among the data that are no variables. Each function knows one kind, and says why."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from fspd_xp.cli._files import signs
from fspd_xp.cli._files.layout import Layout
from fspd_xp.cli._files.sheet import Sheet

Findings = Iterator[tuple[int, str]]

_CALENDAR = dict.fromkeys(("month", "monat", "mon", "mo"), 12) | {"quarter": 4, "week": 53}
_CALENDAR |= dict.fromkeys(("day", "tag", "dy"), 31) | {"hour": 24, "doy": 366}
_TIME = re.compile(
    r"(.*[ _.-])?(date|dt|datum|time(stamp)?|datetime|ts|epoch|unix|year|yr|jahr|yyyy.*|period)"
    r"|date[ _(].*|caldt|datadate|sasdate"
)
_ID = re.compile(r"(?i:(.*[ _.-])?id|permno|index|unnamed: \d+)|.*[a-z]I[Dd]")


def _counters(values: np.ndarray, names: list[str]) -> Findings:
    if len(values) > 7:
        starts = np.isin(values[0], (0, 1)) & np.all(np.diff(values[:8], axis=0) == 1, axis=0)
        for i in np.flatnonzero(starts).tolist():
            if signs.is_counter(values[:, i]):
                yield i, "only counts the rows"


def _dates(values: np.ndarray, names: list[str]) -> Findings:
    """YYYYMMDD and YYYYMM show themselves, whatever their name, unless the others are alike."""
    if len(values) > 7:
        large = (values[0] > 180_000) & (values[0] < 22_000_000) & signs.is_whole(values[:8].T)
        for i in np.flatnonzero(large).tolist():
            if signs.spells_dates(values[:, i], years=False) and np.ptp(values[:, i]):
                yield i, "holds dates"


def _ticks(column: np.ndarray) -> bool:
    """Whether it moves one way, but for the end of a month or a year."""
    steps = np.diff(column)
    fewer, more = sorted([np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)])
    return bool(steps.size > 7 and 3 * fewer < more)


def _by_name(values: np.ndarray, names: list[str]) -> Findings:
    for i, name in enumerate(names):
        if name[-1:].isdigit() and not name.startswith("Unnamed"):
            continue
        column = values[:, i]
        if (lower := name.lower()) in _CALENDAR:
            within = signs.is_whole(column) and np.all((column >= 0) & (column <= _CALENDAR[lower]))
            if within and (_ticks(column) or "year" in map(str.lower, names)):
                yield i, "is part of a date"
        elif _TIME.fullmatch(lower):
            steps = np.diff(column)
            ordered = len(column) > 4 and steps.any() and (np.all(steps >= 0) or np.all(steps <= 0))
            coded = "dat" in lower and signs.is_whole(column) and np.all(column > 9999)
            if ordered or coded or signs.spells_dates(column):
                yield i, "holds dates or times"
        elif _ID.fullmatch(name) and signs.is_whole(column) and 4 < len({*column}) == len(column):
            yield i, "holds IDs"


def _no_observations(values: np.ndarray, names: list[str]) -> Findings:
    """Where the variables are in rows, the columns must be observations."""
    dated = signs.mostly_dates(names)
    for i, name in enumerate(names):
        if signs.SUMMARY.fullmatch(name) or (dated and not signs.is_date(name)):
            yield i, "is no date among dates" if dated else "looks like a summary"


def refuse_strays(sheet: Sheet, columns: list[int], labelled: bool, layout: Layout) -> None:
    """Ask about all such columns at once."""
    values = sheet.block(columns, signs.JUDGED)
    names = [] if sheet.names is None else [sheet.names[i] for i in columns]
    kinds = (_counters, _dates, _by_name, *[_no_observations] * layout.transpose)
    found = {columns[i]: why for kind in kinds[::-1] for i, why in kind(values, names)}
    if layout.row_labels is False:
        found.pop(columns[0], None)  # the user has said that it is data
    if 0 < len(found) < min(len(columns), 10):
        problem = "; the ".join(f"{sheet.name(i)} {found[i]}" for i in sorted(found))
        way_out = " ".join(f"--drop {i + 1}" for i in sorted(found))
        signs.ask(
            f"The {problem}", way_out, "--row-labels" if labelled else "--no-row-labels", layout
        )
