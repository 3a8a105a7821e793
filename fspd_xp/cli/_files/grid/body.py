"""Find the table among a file's rows: below titles and a header, and above a footer."""

from __future__ import annotations

import bisect
import functools
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fspd_xp.cli._files.grid.dialects import tidied
from fspd_xp.cli._files.grid.header import Header, find_header, may_be_header
from fspd_xp.cli._files.grid.lines import Bulk, Line, MisfitError, Usual, parsed, usual_of
from fspd_xp.cli._files.grid.rectangle import named, rectangle
from fspd_xp.cli._files.layout import FileError, Layout, some
from fspd_xp.cli._files.numerals import Spelling
from fspd_xp.cli._files.sheet import Row, Sheet
from fspd_xp.cli._files.signs import has_digit


def find_sheet(rows: list[Row], mark: str, layout: Layout, bulk: Bulk | None = None) -> Sheet:
    """Parse the rows, and keep those of the table. The lines of `bulk` stand among them."""
    footer = functools.partial(_rows_from, [row.line for row in rows], bulk)
    given = rows[: max(len(rows) - layout.skip_footer, 0)]
    rows, leading = tidied(given, layout)
    spelling = Spelling(mark, layout)
    lines = _with_hash_labels([parsed(row, spelling) for row in rows], layout)
    numeric = [line for line in lines if line.numbers and not line.is_comment]
    if not (numeric := numeric or [line for line in lines if line.numbers]):
        hint = f"Line {rows[-1].line} starts with {rows[-1].cell(0)!r:.40}." if rows else ""
        raise FileError(
            f"It holds no numbers. {hint} Check --delimiter." if rows else "It is empty."
        )
    usual = usual_of(numeric, bulk)
    first = next(line for line in numeric if 2 * line.numbers > usual.numbers)
    start = next(i for i, line in enumerate(lines) if line is first)
    while start > 1 and _alike(lines[start - 1], first):
        start -= 1
    header = find_header(lines, start, usual, layout)
    title = None if header is None else lines[header.indices[0]].row.line
    if title is not None and layout.header is False:
        raise FileError(f"Line {title} is text. Drop --no-header, or pass --skip-rows {title}.")

    body = _body(lines, start, header, usual)
    if header is not None:
        body = _without_repeats(body, lines[: max(start, header.indices[-1] + 1)])
    _refuse_second_table(body, usual, footer)
    used = {line.row.line for line in body}
    if bulk is not None:
        around = [row for row in given if row.line - bulk.first_line in (-1, bulk.size)]
        if len(around) < 2 or not {line.row for line in body}.issuperset(around):
            raise MisfitError
    used |= {lines[i].row.line for i in header.indices} if header else set()
    if skipped := [row for row in rows if row.line not in used]:
        shown = f"{some([row.line for row in skipped])} ({skipped[0].words!r:.60})"
        layout.notes.append(f"Skipped as titles, comments or repeated headers: line {shown}.")
    sheet = rectangle(body, header.names if header else [], usual, bulk, footer)
    sheet = replace(sheet, mark=mark, leading=leading)
    return sheet if header is None else named(sheet, header.names, usual, title)


def _alike(line: Line, first: Line) -> bool:
    """Whether a line has a label like that of the first row, and so is no header or title."""
    own, other = (re.sub(r"\d+", "0", each.row.cell(0)) for each in (line, first))
    return own == other and "0" in own and bool(line.is_text[0]) and line.extent == first.extent


def _rows_from(lines: list[int], bulk: Bulk | None, line: int) -> int:
    """The rows that are not blank, from a line to the end."""
    within = 0 if bulk is None else np.clip(bulk.first_line + bulk.size - line, 0, bulk.size)
    return len(lines) - bisect.bisect_left(lines, line) + int(within)


def _with_hash_labels(lines: list[Line], layout: Layout) -> list[Line]:
    """Mark no line as a comment whose # starts a label: of most rows, or of a column too."""
    numeric = [line for line in lines if line.numbers > line.texts]
    if not (marked := [line for line in numeric if line.is_comment]):
        return lines
    names = {cell for line in lines[:100] if not line.numbers for cell in line.row.cells[1:]}
    full = [line for line in marked if line.values.size == numeric[-1].values.size]
    labels = {line.row.line for line in full if line.row.cell(0) in names}
    if 2 * len(full) > len(numeric) and all(line.row.cell(0) != "#" for line in full):
        labels = {line.row.line for line in full}
    elif layout.row_labels and (kept := [line.row.line for line in full]):
        layout.notes.append(f"With --row-labels, # starts no comment on line {some(kept)}.")
        labels = set(kept)
    return [line._replace(labelled=line.row.line in labels) for line in lines]


def _body(lines: list[Line], start: int, header: Header | None, usual: Usual) -> list[Line]:
    below = -1 if header is None else header.indices[-1]

    def belongs(i: int, line: Line) -> bool:
        """Whether a row is data. One that is mostly empty may stand above the first full one."""
        if line.is_comment or i <= below:
            return False
        if i >= start or (header is not None and line.numbers):
            return True
        plain = line.texts <= usual.texts and line.values.size == usual.width
        return plain and (header is not None or line.numbers > 0)

    def is_footer(line: Line) -> bool:
        if line.numbers:  # such as "Copyright 2020", between spaces
            return line.numbers == 1 and line.texts > usual.texts and line.extent != usual.width
        variable = header is not None and line.row.cell(0) in header.names[1:]
        return bool(line.is_text.any()) and not (variable or may_be_header(line, usual))

    body = [line for i, line in enumerate(lines) if belongs(i, line)]
    while body and (is_footer(body[-1]) or not (body[-1].numbers or _is_row(body[-1], usual))):
        body.pop()
    if not body:
        raise FileError("It holds no table of numbers. Check --delimiter.")
    return body


def _without_repeats(body: list[Line], top: list[Line]) -> list[Line]:
    """Drop the repeats of the header, which files that were joined end to end have."""
    repeats = {line.row.joined for line in top if line.is_text.any()} - {body[0].row.joined}
    return [line for line in body if line.row.joined not in repeats]


def _is_row(line: Line, usual: Usual) -> bool:
    return line.values.size == usual.width


def _refuse_second_table(body: list[Line], usual: Usual, footer: Callable[[int], int]) -> None:
    """Refuse a title or a header between rows of numbers, since it starts another table."""
    for i, line in enumerate(body):
        if not i or line.numbers > line.texts or not line.is_text.any():
            continue
        if _is_row(line, usual) and has_digit(line.row.cell(0)):
            continue
        heads = not line.numbers and line.texts > usual.texts and may_be_header(line, usual)
        if not (heads or (not _is_row(line, usual) and line.numbers < max(usual.numbers, 1))):
            continue
        while i > 1 and not body[i - 1].numbers and body[i - 1].extent == 1:  # a padded title
            i -= 1
        if any(later.numbers for later in body[i + 1 :]):
            first = body[i].row
            raise FileError(
                f"A second table seems to start on line {first.line} ({first.words!r:.50}). Pass "
                f"--skip-footer {footer(first.line)} to read the first, or --skip-rows "
                f"{first.line - 1} for the rest. If that line is a remark, start it with #."
            )
