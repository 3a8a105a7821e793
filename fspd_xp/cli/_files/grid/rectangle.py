"""Put the lines of a table into one array."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fspd_xp.cli._files import limits
from fspd_xp.cli._files.grid.lines import Bulk, Line, MisfitError, Usual
from fspd_xp.cli._files.layout import FileError
from fspd_xp.cli._files.sheet import Sheet

#: The rows that are kept as written, to tell whether the first is a header.
_TOP = 4


def _extent(names: list[str]) -> int:
    return max((i + 1 for i, name in enumerate(names) if name), default=0)


def rectangle(
    body: list[Line],
    names: list[str],
    usual: Usual,
    bulk: Bulk | None,
    footer: Callable[[int], int],
) -> Sheet:
    """The cells of `body` and `bulk`, up to the last column that is filled or has a name."""
    extent = min(max(_extent(names), *(line.extent for line in body)), usual.width)
    above = len(body)
    if bulk is None:
        limits.require_cells(len(body) * extent, 18 * len(body) * extent)
        values = np.empty((above, extent))
        is_text = np.empty((above, extent), bool)
        within = 0
        numbers = np.array([line.row.line for line in body])
    else:
        if bulk.values.shape[1] != usual.width:
            raise MisfitError
        above = sum(line.row.line < bulk.first_line for line in body)
        within = bulk.size
        rows = slice(bulk.spare - above, bulk.spare + within + len(body) - above)
        values = bulk.values[rows]
        is_text = bulk.is_text[rows]
        beyond = slice(above, above + within), slice(extent, None)
        if above < _TOP or is_text[beyond].any() or bulk.has_numbers[extent:].any():
            raise MisfitError
        values = values[:, :extent]
        is_text = is_text[:, :extent]
        numbers = np.arange(len(values), dtype=np.uint32) + (bulk.first_line - above)
    for i, line in enumerate(body):
        if line.extent > usual.width or line.values.size < extent:
            way_out = f", or pass --skip-footer {footer(line.row.line)} to stop above it"
            if i == 0:
                way_out = f", or pass --skip-rows {line.row.line} to start below it"
            raise FileError(
                f"Line {line.row.line} has {line.values.size} cells, and most lines have "
                f"{usual.width}. Mend it{way_out}."
            )
        at = i + within if i >= above else i
        values[at] = line.values[:extent]
        is_text[at] = line.is_text[:extent]
        numbers[at] = line.row.line
    written = [line.row for line in body]

    @functools.lru_cache(2)
    def text(index: int, start: int, stop: int) -> list[str]:
        cells = [row.cell(index) for row in written[start : min(stop, above)]]
        if bulk is not None:
            cells += bulk.text(index, max(start - above, 0), min(stop - above, within))
            rest = written[max(start - within, above) : max(stop - within, above)]
            cells += [row.cell(index) for row in rest]
        return cells

    return Sheet(values, is_text, None, numbers, text, footer, written[: min(above, _TOP)])


def named(sheet: Sheet, names: list[str], usual: Usual, line: int | None) -> Sheet:
    """The sheet with the names of the header on a line."""
    extent = sheet.values.shape[1]
    unnamed = _extent(names) == extent - 1 and len(names) < usual.width
    given = _extent(names)
    names = [""] * unnamed + names
    if len(names) < extent or any(names[extent:]):
        raise FileError(
            f"The header on line {line} has {given} names for {extent} columns. Mend it, or pass "
            f"--skip-rows {line}."
        )
    return replace(sheet, names=names[:extent], first_is_unnamed=unnamed)
