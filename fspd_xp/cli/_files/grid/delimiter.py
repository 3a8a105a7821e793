"""Find what parts the cells of a line."""

from __future__ import annotations

import csv
import re
import statistics
from collections.abc import Iterable, Iterator
from typing import Any

from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.numerals import MISSING_WORDS, is_number, undecorated

#: In order of precedence, where two split a file equally well.
_DELIMITERS = "\t;|, "
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_LINES = 100
_JUDGED = 15
_WIDTH = 1000
#: Excel's hint, which is no part of the table.
HINT = re.compile(rb'"?sep=(.)"?\n', re.IGNORECASE)


def split(lines: Iterable[str], delimiter: str) -> Any:
    """Make a `csv.reader`. Where spaces part the cells, any run of them does."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _windows(data: bytes) -> Iterator[list[str]]:
    """The starts of some lines from the top, the middle and the end, less the comments."""
    near_end = len(data)
    for _ in range(2 * _JUDGED):
        near_end = max(data.rfind(b"\n", 0, near_end), 0)
    for start in (0, data.rfind(b"\n", 0, len(data) // 2) + 1, near_end):
        lines = []
        for _ in range(_LINES):
            end = data.find(b"\n", start) + 1 or len(data)
            lines.append(data[start : min(end, start + 4 * _WIDTH)].decode(errors="ignore"))
            start = end
        lines = [line[:_WIDTH] for line in lines if line.strip()]
        yield [line for line in lines if line[0] not in "#!^"] or lines


def _misfit(lines: list[str], delimiter: str) -> float:
    """Count the cells of a usual line that this delimiter leaves as words."""
    counts = []
    for line in lines[-_JUDGED:]:
        cells = [cell.strip() for cell in next(split([line], delimiter), [])]
        cells = cells[:-1] if len(line) == _WIDTH else cells
        numbers = sum(is_number(undecorated(cell)) for cell in cells)
        n_missing = sum(cell.lower() in MISSING_WORDS for cell in cells)
        if numbers or n_missing < len(cells):
            parts = len(cells) > 1 and (numbers or n_missing)
            # A decimal comma would otherwise make one word of all the labels before it.
            merged = line.count(";") + line.count("\t") if delimiter == "," else 0
            counts.append(len(cells) - numbers - n_missing + merged if parts else _WIDTH)
    return statistics.median_low(counts or [_WIDTH])


def _is_one_column(lines: list[str], layout: Layout) -> bool:
    """Whether lines such as 1,5 are single numbers. If that cannot be told, ask."""
    titles = [line for line in lines if not re.fullmatch(r"[-+]?(\d++(,\d++)?)?\s*", line)]
    body = lines[len(titles) :]
    if titles != lines[: len(titles)] or not any("," in line for line in body):
        return False
    if layout.decimal:
        return layout.decimal == ","
    one_name = bool(titles) and "," not in re.sub(r'"[^"]*"', "", titles[-1])
    one_name = one_name and len(titles[-1]) < _WIDTH
    if one_name or (not titles and any(re.search(r",0\d|^-0,|^[^,]*$", line) for line in body)):
        raise FileError(
            f"Lines such as {body[0].strip()!r:.40} may be one number or two. Pass --decimal , "
            "for one, or --delimiter , for two."
        )
    return False


def find_delimiter(data: bytes, layout: Layout) -> str:
    """Take the delimiter that the user or the file names, or else that with the least misfit."""
    if layout.delimiter is not None:
        delimiter = _NAMES.get(layout.delimiter, layout.delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise FileError('--delimiter must be one character, "tab" or "space".')
        return delimiter
    if (hint := HINT.match(data)) and hint[1] != b'"':
        return hint[1].decode()
    best = float(_WIDTH), ""
    windows = list(_windows(data))
    if any(re.fullmatch(r"\s*+-{3,}+\+-{3,}+\s*", line) for line in windows[0]):
        return " "  # Stata's ruler, whose bar only sets off the labels
    if _is_one_column(windows[0], layout):
        return ";"
    for lines in windows:
        fits = ((_misfit(lines, delimiter), delimiter) for delimiter in _DELIMITERS)
        if (best := min([best, *fits], key=lambda fit: fit[0]))[0] <= 1:
            break
    return best[1] or max(_DELIMITERS[:-1], key="".join(windows[0]).count)
