"""Numbers as people and spreadsheets spell them."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterable

import numpy as np

from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.sheet import JOINT, Row

MISSING_WORDS = frozenset(
    {"", ".", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none"}
    | {"\\n", "#n/a", "#n/a n/a", "#na", "#nv", "#n/d", "#div/0!", "#value!", "#num!", "#ref!"}
)
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE | re.ASCII)
_BOOLEANS = {"true": 1.0, "false": 0.0}
_TIDY = str.maketrans("−–－．，\u00a0\u202f\u2009’dD", "---.,   'ee", "$€£¥\u200b\ufeff")


def _grammar(mark: str, groupers: str) -> re.Pattern[str]:
    whole = rf"(?:\d*+|[1-9]\d{{0,2}}(?:[{groupers}]\d{{3}})++)"
    return re.compile(rf"[-+]?(?=[{mark}]?\d){whole}(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ", '"), ",": _grammar(",", ". '")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def parse(cell: str, mark: str) -> float | None:
    """The value of a cell under a decimal mark, or None if it is no number."""
    if _INFINITY.fullmatch(cell):
        return float(cell)
    text = cell.translate(_TIDY).strip().removeprefix("'")
    factor = 1.0
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = text[1:-1].strip()
        factor = -1.0
    elif text.endswith("-") and text[0].isdigit():  # and SAP's
        text = text[:-1]
        factor = -1.0
    if text.endswith("%"):
        text = text[:-1].strip()
        factor = factor * 100
    if not _GRAMMARS[mark].fullmatch(text):
        return _BOOLEANS.get(cell.lower())
    return float(text.translate(_TO_PYTHON[mark])) / factor


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def undecorated(cell: str) -> str:
    """Strip the stars and the square brackets that a printed table puts around a number."""
    return cell.strip("*†[] ")


def as_code(token: str, mark: str) -> float | None:
    """Parse a code for missing values, by the file's decimal mark or else the other."""
    values = (parse(token, each) for each in (mark, ".", ",") if re.search(r"\d", token))
    return next((value for value in values if value is not None), None)


class Spelling:
    """How one file writes its numbers and its missing values."""

    def __init__(self, mark: str, layout: Layout) -> None:
        self.mark = mark
        self._matched = layout.matched
        # Marks that are numbers are compared as numbers, once the labels are known.
        self._given = {token.lower() for token in layout.na if as_code(token, mark) is None}
        self.missing_words = MISSING_WORDS | self._given

    def cell(self, cell: str) -> float | None:
        """Parse one cell: NaN for a missing value, and None for text."""
        if (lower := cell.lower()) not in self.missing_words:
            return parse(cell, self.mark)
        if lower in self._given:
            self._matched.add(lower)
        return math.nan

    def row(self, row: Row) -> tuple[np.ndarray, np.ndarray]:
        """Parse a row, with NaN for all but numbers. Also say which of its cells are text."""
        cells = row.cells
        values = np.full(len(cells), math.nan)
        is_text = np.zeros(len(cells), bool)
        rest = row.joined.partition(JOINT)[2]
        slow: Iterable[int] = range(len(cells))
        # Python would read "1_2" as 12, and a point as the decimal mark.
        if rest and "_" not in rest and (self.mark == "." or "." not in rest):
            with contextlib.suppress(ValueError):
                values[1:] = cells[1:] if self.mark == "." else rest.replace(",", ".").split(JOINT)
                slow = np.flatnonzero(~np.isfinite(values)).tolist()
        for index in slow:
            value = self.cell(cells[index])
            values[index] = math.nan if value is None else value
            is_text[index] = value is None
        return values, is_text


def decimal_mark(rows: Iterable[Row], delimiter: str | None) -> tuple[str, bool]:
    """The mark that the numbers themselves show, and whether further rows could change it.

    Only a cell such as 1,234 leaves it open.
    """
    votes = {".": 0, ",": 0}
    doubt = None
    commas = delimiter == ";"
    # Rows vote, since a header or a title may spell a number in its own way.
    for row in rows:
        commas = commas or "," in row.joined
        for cell in row.cells[::-1] if "." in row.joined or "," in row.joined else ():
            if "." not in cell and "," not in cell:
                continue
            marks = [mark for mark in votes if parse(undecorated(cell), mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
                break
            if marks and (doubt is None or ("," in cell and "," not in doubt[1])):
                doubt = row.line, cell
        if max(votes.values()) >= min(votes.values()) + 5:
            return max(votes, key=votes.__getitem__), False
    if any(votes.values()):
        return max(votes, key=votes.__getitem__), True
    if doubt is None or not commas:
        return ".", True
    if delimiter == ";" and "," in doubt[1]:
        return ",", True
    raise FileError(
        f"In {doubt[1]!r} on line {doubt[0]}, the mark may be decimal or may group thousands. "
        "Pass --decimal . or --decimal ,"
    )
