"""Tell whether a first line of numbers names the columns. Each function knows one sign."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp.cli._files import signs
from fspd_xp.cli._files.layout import Layout
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.signs import JUDGED, Suspicion, is_counter

#: What heads a column of words, besides the names that may head one of numbers.
_KINDS = re.compile(
    r"(?i)(.*[ _])?(name|label|country|region|state|city|site|station|ticker|symbol|asset|species"
    r"|item|variable|series|group|company|firm|category|feature|marker|snp|tenor|maturity)s?"
)
_PADDED = re.compile(r"0\d+")


@dataclass(frozen=True)
class _Top:
    """The first rows of a sheet."""

    sheet: Sheet
    layout: Layout
    labels: list[str]  # the first column, as written
    first: np.ndarray  # the same as numbers
    columns: list[int]  # those of numbers, less a first one that holds labels
    values: np.ndarray  # theirs
    labelled: bool

    @property
    def distinct(self) -> bool:
        """Whether the cells of the first row could be names."""
        cells = [cell for i in self.columns if (cell := self.cells[i])]
        return 3 * len(cells) > 2 * len(self.columns) and len(set(cells)) >= 0.9 * len(cells)

    @functools.cached_property
    def cells(self) -> list[str]:
        """The first row, as written."""
        return self.sheet.top[0].cells + [""] * self.sheet.values.shape[1]


def _corner(top: _Top) -> Suspicion | None:
    """The first cell is empty, or names the labels below it."""
    corner, below = top.labels[0], top.labels[1:]
    if not top.labelled or top.first[0] == top.first[0]:
        return None
    if is_counter(top.first[1:]):
        return Suspicion("it starts with no number", True)
    if not corner:
        if np.array_equal(top.values[0], top.first[1:]):
            return Suspicion("it repeats the first column", True)
        if np.isnan(top.first[1]) or signs.mostly_dates(below):
            return Suspicion("its first cell is empty", True)
    elif top.distinct and signs.mostly_dates(below) and not signs.is_date(corner):
        return Suspicion("its first cell is no date, and those below are", True)
    elif signs.LABEL_NAME.fullmatch(corner) or _KINDS.fullmatch(corner):
        own = top.distinct and corner not in below and not re.search(r"\d", corner)
        return (
            Suspicion("its first cell names the labels below", " " not in corner) if own else None
        )
    return None


def _square(top: _Top) -> Suspicion | None:
    fits = top.layout.matrix and len(top.sheet) == len(top.columns) + 1
    return Suspicion("the rest is square", True) if fits else None


def _spelling(top: _Top) -> Suspicion | None:
    """Codes have leading zeros, or stand between words, and the data does neither."""
    if top.layout.matrix:
        return None
    rows = [row.cells for row in top.sheet.top]
    first, *rest = ([cells[i] for i in top.columns[:200] if i < len(cells)] for cells in rows)
    below = [cell for cells in rest for cell in cells if re.search(r"\d", cell)]
    if not (top.distinct and below):
        return None
    if any(map(_PADDED.fullmatch, first)) and not any(map(_PADDED.fullmatch, below)):
        return Suspicion("it alone has leading zeros", True)
    plain = [cell for cell in first if cell.isdecimal()]
    words = np.count_nonzero(top.sheet.is_text[0, top.columns[:200]])
    if len(first) > 1 and len(plain) + words == len(first) and not any(map(str.isdecimal, below)):
        return Suspicion("it alone has no decimals", bool(words))
    return None


def _values(top: _Top) -> Suspicion | None:
    if top.layout.matrix or not top.values.size or signs.is_symmetric(top.values):
        return None
    if not top.layout.transpose:
        return signs.odd_observation(top.values[0], top.values[1:])
    name = top.labels[0] if np.isnan(top.first[0]) else None
    return signs.odd_variable(top.values[0], top.values[1:], name)


def _odd_corner(top: _Top) -> Suspicion | None:
    """A word above IDs, beside whole numbers."""
    if top.layout.matrix or not (top.labelled and top.distinct and signs.is_whole(top.values[0])):
        return None
    numbered = [bool(re.search(r"\d", label)) for label in top.labels[:100]]
    odd = len(numbered) > 5 and all(numbered[1:]) and not numbered[0] and top.labels[0]
    return Suspicion("its first cell is unlike those below", False) if odd else None


_SIGNS = (_corner, _square, _values, _spelling, _odd_corner)


def _top(sheet: Sheet, columns: list[int], layout: Layout) -> _Top:
    words = sheet.is_text[:JUDGED].sum(axis=0) > np.sum(~np.isnan(sheet.values[:JUDGED]), axis=0)
    numeric, first = [i for i in columns if not words[i]], sheet.values[:JUDGED, columns[0]]
    labelled = bool(words[columns[0]])
    if not labelled:
        no_number = np.isnan(first[0]) and not np.isnan(first[1:]).any()
        if labelled := bool(no_number or (is_counter(first[1:]) and not is_counter(first))):
            numeric = numeric[1:]
    labels = sheet.column(columns[0], JUDGED)
    return _Top(sheet, layout, labels, first, numeric, sheet.block(numeric, JUDGED), labelled)


def with_header(sheet: Sheet, columns: list[int], layout: Layout) -> Sheet:
    """The sheet with its first row as names, if it has none and they are."""
    if sheet.names is not None or not sheet.top or layout.header is False:
        return sheet
    if layout.header is None:
        if len(sheet) < 2 or not columns or not (top := _top(sheet, columns, layout)).columns:
            return sheet
        found = list(filter(None, (sign(top) for sign in _SIGNS)))
        suspicion = max(found, key=lambda each: each.certain, default=None)
        if not signs.act_on(suspicion, sheet.place(0), "the header", "header", layout):
            return sheet
    width = sheet.values.shape[1]
    return replace(sheet.without([0]), names=(sheet.top[0].cells + [""] * width)[:width])
