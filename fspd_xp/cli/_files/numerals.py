"""Numbers as people and spreadsheets spell them."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Sequence

import numpy as np

from fspd_xp.cli._files.layout import JOINT, FileError, Row

GAPS = frozenset(
    {"", ".", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none"}
    | {"\\n", "#n/a", "#n/a n/a", "#na", "#nv", "#n/d", "#div/0!", "#value!", "#num!", "#ref!"}
)
_BOOLEANS = {"true": 1.0, "false": 0.0}
_TIDY = str.maketrans("−–\u00a0\u202f\u2009’dD", "--   'ee", "$€£¥\u200b\ufeff")


def _grammar(mark: str, groupers: str) -> re.Pattern[str]:
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:[{groupers}]\d{{3}})+)"
    return re.compile(rf"[-+]?(?=[{mark}]?\d){whole}(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ", '"), ",": _grammar(",", ". '")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def parse(cell: str, mark: str) -> float | None:
    """The value of a cell under a decimal mark, or None if it is no number."""
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return float(cell)
    text, factor = cell.translate(_TIDY).strip().removeprefix("'"), 1.0
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text, factor = text[1:-1].strip(), -1.0
    if text.endswith("%"):
        text, factor = text[:-1].strip(), factor * 100
    if not _GRAMMARS[mark].fullmatch(text):
        return _BOOLEANS.get(cell.lower())
    return float(text.translate(_TO_PYTHON[mark])) / factor


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def parse_row(row: Row, mark: str, gaps: frozenset[str]) -> tuple[np.ndarray, np.ndarray]:
    """A row's values, with NaN for gaps and for text, and which of its cells are text."""
    cells = row.cells
    values, is_text = np.full(len(cells), math.nan), np.zeros(len(cells), bool)
    rest = row.joined.partition(JOINT)[2]
    slow = range(len(cells))
    # Python would read "1_2" as 12, and a point as the decimal mark.
    if "_" not in rest and (mark == "." or "." not in rest) and gaps is GAPS:
        with contextlib.suppress(ValueError):
            values[1:] = (rest if mark == "." else rest.replace(",", ".")).split(JOINT)
            slow = range(1)
    for index in slow:
        value = math.nan if cells[index].lower() in gaps else parse(cells[index], mark)
        values[index], is_text[index] = math.nan if value is None else value, value is None
    return values, is_text


def decimal_mark(rows: Sequence[Row], delimiter: str | None) -> str:
    """The mark that the numbers themselves show. Only a cell such as 1,234 leaves it open."""
    if delimiter != ";" and not any("," in row.joined for row in rows):
        return "."
    votes, doubt = {".": 0, ",": 0}, None
    # Rows vote, since a header or a title may spell a number in its own way.
    for row in rows:
        for cell in row.cells[::-1]:
            if "." not in cell and "," not in cell:
                continue
            marks = [mark for mark in votes if parse(cell, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
                break
            if marks and (doubt is None or ("," in cell and "," not in doubt[1])):
                doubt = row.line, cell
        if max(votes.values()) >= min(votes.values()) + 5:
            break
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubt is None or (delimiter == ";" and "," in doubt[1]):
        return "," if doubt else "."
    raise FileError(
        f"In {doubt[1]!r} on line {doubt[0]}, the mark may be decimal or may group thousands. "
        "Pass --decimal . or --decimal ,"
    )
