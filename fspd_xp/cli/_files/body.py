"""Find the table among a file's rows: below titles and a header, and above a footer."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fspd_xp.cli._files.layout import JOINT, FileError, Layout, Row, Sheet, require_memory
from fspd_xp.cli._files.numerals import GAPS, decimal_mark, parse_row

_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum(me)?|mean|average|median|std|stdev|sd|gesamt", re.IGNORECASE
)


class _Parsed(NamedTuple):
    row: Row
    values: np.ndarray
    is_text: np.ndarray
    numbers: int
    texts: int  # beyond the first cell
    extent: int  # the cells up to the last that is filled


def _parsed(row: Row, mark: str, gaps: frozenset[str]) -> _Parsed:
    values, is_text = parse_row(row, mark, gaps)
    extent = row.joined.rstrip(JOINT).count(JOINT) + 1
    return _Parsed(row, values, is_text, int(np.sum(values == values)), is_text[1:].sum(), extent)


def _usual(counts: Sequence[int]) -> int:
    """The commonest count, and of equals the one that comes last."""
    return Counter(counts[::-1]).most_common(1)[0][0]


def find_sheet(rows: list[Row], delimiter: str | None, layout: Layout) -> Sheet:
    """Parse the rows, and keep those of the table."""
    rows = rows[: max(len(rows) - layout.skip_footer, 0)]
    require_memory(26 * sum(row.joined.count(JOINT) + 16 for row in rows))
    mark = layout.decimal or decimal_mark(rows, delimiter)
    gaps = GAPS | {token.lower() for token in layout.na} if layout.na else GAPS
    parsed = [_parsed(row, mark, gaps) for row in rows]
    numeric = [line for line in parsed if line.numbers]
    if not numeric:
        hint = f"Line {rows[-1].line} starts with {rows[-1].cells[0]!r:.40}." if rows else ""
        raise FileError(
            f"It holds no numbers. {hint} Check --delimiter." if rows else "It is empty."
        )
    ragged = layout.symmetrize == "lower"
    width = (max if ragged else _usual)([line.values.size for line in numeric])
    usual_numbers = int(np.median([line.numbers for line in numeric]))
    usual_texts = _usual([line.texts for line in numeric])

    start = next(i for i, line in enumerate(parsed) if 2 * line.numbers > usual_numbers)
    named = [i for i in range(start) if _may_be_header(parsed[i], width, usual_texts)]
    header = max(reversed(named), key=lambda i: _distinct_texts(parsed[i]), default=None)
    if header is None and parsed[start].values.size == width - 1 and not ragged:
        header, start = start, start + 1  # names that are numbers, with none for the row labels

    def belongs(i: int, line: _Parsed) -> bool:
        """Whether a row is data. One that is mostly gaps may stand above the first full one."""
        if line.row.joined.startswith("#") and line.is_text[0] and 2 * line.numbers < width:
            return False
        if i >= start or (header is not None and i > header and line.numbers):
            return True
        plain = line.texts <= usual_texts and (ragged or line.values.size == width)
        return plain and (line.numbers > 0 if header is None else i > header)

    body = [line for i, line in enumerate(parsed) if belongs(i, line)]
    while body and _is_footer(body[-1], width):
        body.pop()
    if not body:
        raise FileError("It holds no table of numbers. Check --delimiter.")
    title = None if header is None or layout.header is False else parsed[header]
    if header is not None and title is None:
        raise FileError(f"Line {rows[header].line} is text. Drop --no-header, or pass --skip-rows.")
    used = {line.row.line for line in body} | ({title.row.line} if title else set())
    if skipped := [row for row in rows if row.line not in used]:
        shown = ", ".join(str(row.line) for row in skipped[:5]) + ", ..." * (len(skipped) > 5)
        first = skipped[0].joined.strip(JOINT).replace(JOINT, " ")
        layout.notes.append(f"Skipped as titles or comments: line {shown} ({first!r:.60}).")
    return _rectangle(title, body, width, ragged, layout)


def _may_be_header(line: _Parsed, width: int, usual_texts: int) -> bool:
    """A header names most columns. A title padded with empty cells names one."""
    filled = sum(map(bool, line.row.cells))
    text = line.texts > usual_texts or (line.is_text[0] and not line.numbers)
    if line.row.joined.startswith("#") and filled != width:
        return False
    return bool(text and 2 * filled > width and line.extent <= width + 1) or (
        width == 2 and line.texts == 1 and filled == 1
    )


def _distinct_texts(line: _Parsed) -> int:
    return len(set(itertools.compress(line.row.cells, line.is_text)))


def _is_footer(line: _Parsed, width: int) -> bool:
    return not line.numbers and bool(line.is_text.any()) and 2 * line.is_text.sum() <= width


def _rectangle(
    header: _Parsed | None, body: list[_Parsed], width: int, ragged: bool, layout: Layout
) -> Sheet:
    extent = min(max(line.extent for line in [*body, header or body[0]]), width)
    require_memory(17 * len(body) * extent)
    values, is_text = np.full((len(body), extent), np.nan), np.zeros((len(body), extent), bool)
    for i, line in enumerate(body):
        size = line.values.size
        if line.extent > width or (size < extent and not ragged):
            raise FileError(
                f"Line {line.row.line} has {size} cells, and most lines have {width}. Mend it, or "
                "pass --delimiter, --skip-rows or --skip-footer; for a triangle, --symmetrize "
                "lower."
            )
        values[i, :size], is_text[i, :size] = line.values[:extent], line.is_text[:extent]
    last = body[-1].row
    if not (layout.matrix or layout.transpose or layout.row_labels) and _SUMMARY.fullmatch(
        last.joined.strip(JOINT).partition(JOINT)[0].rstrip(":")
    ):
        raise FileError(
            f"Line {last.line} looks like a summary, not an observation. Pass --skip-footer 1 to "
            "leave it out, or --row-labels to keep it."
        )
    rows = [line.row for line in body]
    if header is None:
        return Sheet(values, is_text, None, rows)
    names = header.row.cells
    names[0] = re.sub(r"^# +", "", names[0])  # as numpy.savetxt writes it
    names = names[1:] if names[0] == "#" and len(names) > width else names
    unnamed = header.extent == extent - 1 and len(names) < width
    names = [""] * unnamed + names
    if len(names) < extent or any(names[extent:]):
        raise FileError(
            f"The header on line {header.row.line} has {header.extent} names for {extent} columns. "
            f"Mend it, or pass --skip-rows {header.row.line}."
        )
    return Sheet(values, is_text, names[:extent], rows, first_is_unnamed=unnamed)
