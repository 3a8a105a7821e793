"""Split delimited text into rows of cells."""

from __future__ import annotations

import csv
import io

from fspd_xp.cli._files import limits
from fspd_xp.cli._files.grid.delimiter import split
from fspd_xp.cli._files.layout import FileError
from fspd_xp.cli._files.numerals import is_number
from fspd_xp.cli._files.sheet import JOINT, Row

#: Bytes that the careful reader holds for each line and each cell, and for a cell of the line that
#: it is splitting.
_PER_LINE = 700
_PER_CELL = 20
_PER_OPEN_CELL = 150


def _swallows_rows(cell: str, delimiter: str) -> bool:
    """Whether a cell with line breaks holds lines of the table, as it does after a stray quote."""
    lines = [line.split(delimiter) for line in cell.split("\n")[:50]]
    numbers = [sum(is_number(part.strip()) for part in line[:50]) for line in lines]
    return sum(numbers) > 2 or any(n and line[1:] for n, line in zip(numbers, lines, strict=True))


def text_rows(data: bytes, delimiter: str, first_line: int) -> list[Row]:
    """The rows that are not blank."""
    lines = data.count(b"\n") + 1
    cells = lines + data.count(delimiter.encode()) // (4 if delimiter == " " else 1)
    held = len(data) + _PER_LINE * lines + (_PER_CELL + _PER_OPEN_CELL / lines) * cells
    limits.require_cells(cells, held)
    reader = split(io.TextIOWrapper(io.BytesIO(data), "utf-8"), delimiter)
    rows = []
    line = first_line
    try:
        for parts in reader:
            joined = JOINT.join(map(str.strip, parts))
            if joined.count(JOINT) >= max(len(parts), 1):
                raise csv.Error("a cell holds control characters")
            if "\n" in joined and any(_swallows_rows(c, delimiter) for c in parts if "\n" in c):
                raise csv.Error("a quote is never closed")
            if joined.strip(JOINT):
                rows.append(Row(line, joined))
            line = first_line + reader.line_num
    except csv.Error as error:
        cause = str(error)
        if "field limit" in cause:
            cause = f"a quote is never closed, or a label has over {limits.LABEL:,} characters"
        raise FileError(f"Line {line} cannot be split: {cause}. Mend it.") from None
    return rows
