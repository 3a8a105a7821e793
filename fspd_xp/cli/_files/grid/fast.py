"""Read a large, regular file through pyarrow.

The careful reader still sees the lines at both ends, and decides everything. The lines between are
only split and parsed here, and any irregular one sends the whole file the careful way.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fspd_xp.cli._files import limits
from fspd_xp.cli._files.grid.body import find_sheet
from fspd_xp.cli._files.grid.lines import Bulk, MisfitError
from fspd_xp.cli._files.grid.split import text_rows
from fspd_xp.cli._files.grid.vector import as_numpy, holds, parse_cells
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.numerals import Spelling, decimal_mark
from fspd_xp.cli._files.sheet import Sheet

#: Lines at each end for the careful reader: at most, and at least however long they are.
_EDGE_LINES = 150
_FEWEST_LINES = 6
_EDGE_BYTES = 1 << 18
_CHUNK = 1 << 20
#: A list of pairs is no wider. A wider matrix with missing values may be a printout.
_NARROW = 16
_PREAMBLE = re.compile(rb"(?:[#!^].*+\n|\n)*+")


@dataclass(frozen=True)
class _Middle:
    """Whole lines of a file, in chunks."""

    data: bytes
    delimiter: str
    cuts: list[int]  # where each chunk starts in the data, and where the last ends
    rows: list[int]  # the same in lines

    def _lists(self, k: int, most: int | None = None) -> Any:
        chunk = self.data[self.cuts[k] : self.cuts[k + 1] - 1]
        ends = pa.py_buffer(np.array([0, len(chunk)], np.int32))
        whole = pa.Array.from_buffers(pa.string(), 1, [None, ends, pa.py_buffer(chunk)])
        lines = pc.split_pattern(whole, "\n").flatten()
        if self.delimiter == " ":
            return pc.ascii_split_whitespace(pc.utf8_trim_whitespace(lines), max_splits=most)
        return pc.split_pattern(lines, self.delimiter, max_splits=most)

    def _tidy(self, k: int, cells: Any) -> Any:
        chunk = self.data[self.cuts[k] : self.cuts[k + 1]]
        if b" " in chunk or (self.delimiter != "\t" and b"\t" in chunk) or not chunk.isascii():
            cells = pc.utf8_trim_whitespace(cells)
        if b'"' in chunk:
            quoted = cells.filter(pc.match_substring(cells, '"'))
            if not holds(pc.match_substring_regex(quoted, '^"[^"]*"$')).all():
                raise MisfitError
            cells = pc.utf8_trim_whitespace(pc.ascii_trim(cells, '"'))
        return cells

    def _split(self, k: int, width: int) -> Any:
        chunk = self.data[self.cuts[k] : self.cuts[k + 1]]
        mark = self.delimiter.encode()
        if self.delimiter == " " or len(mark) > 1:
            lists = self._lists(k)
            if np.any(as_numpy(pc.list_value_length(lists), np.int32) != width):
                raise MisfitError
            return lists.flatten()
        # Finding the ends of the cells is quicker than splitting twice.
        codes = np.frombuffer(chunk, np.uint8)
        lines = self.rows[k + 1] - self.rows[k]
        ends = np.flatnonzero((codes == mark[0]) | (codes == 10))
        if ends.size != lines * width or np.any(codes[ends[width - 1 :: width]] != 10):
            raise MisfitError
        offsets = np.zeros(ends.size + 1, np.int32)
        offsets[1:] = ends - np.arange(ends.size)
        parts = [None, pa.py_buffer(offsets), pa.py_buffer(chunk.translate(None, mark + b"\n"))]
        return pa.Array.from_buffers(pa.string(), ends.size, parts)

    def cells(self, k: int, width: int) -> Any:
        """Give all the cells of a chunk, line by line."""
        codes = np.frombuffer(self.data, np.uint8)[self.cuts[k] : self.cuts[k + 1]]
        breaks = self.rows[k + 1] - self.rows[k] + np.count_nonzero(codes == 9)
        if np.count_nonzero(codes < 32) > breaks:
            raise MisfitError
        cells = self._tidy(k, self._split(k, width))
        if as_numpy(pc.binary_length(cells), np.int32).max() > limits.LABEL:
            raise MisfitError
        return cells

    def text(self, index: int, start: int, stop: int) -> list[str]:
        """Give the text of one column, from row `start` up to `stop`."""
        found: list[str] = []
        for k, first in enumerate(self.rows[:-1]):
            if first < stop and start < self.rows[k + 1]:
                lists = self._lists(k, index + 1)[max(start - first, 0) : stop - first]
                found += self._tidy(k, pc.list_slice(lists, index, index + 1).flatten()).to_pylist()
        return found


def _edges(data: bytes, skip_footer: int) -> tuple[int, int]:
    """Find where the lines at the top of a file end, and where those at the bottom start."""
    top = start = _PREAMBLE.match(data).end()  # type: ignore[union-attr]
    bottom = end = len(data) - len(data[-_EDGE_BYTES:]) + len(data[-_EDGE_BYTES:].rstrip())
    for count in range(_EDGE_LINES):
        if count < _FEWEST_LINES or top - start < _EDGE_BYTES:
            top = data.find(b"\n", top) + 1 or len(data)
    for count in range(-skip_footer, max(_EDGE_LINES // 3, _FEWEST_LINES)):
        if bottom and (count < _FEWEST_LINES // 2 or end - bottom < _EDGE_BYTES):
            bottom = data.rfind(b"\n", 0, bottom - 1) + 1
    return top, bottom


def _bulk(middle: _Middle, width: int, spare: int, first_line: int, spelling: Spelling) -> Bulk:
    shape = middle.rows[-1] + 2 * spare, width
    limits.require_cells(middle.rows[-1] * width, shape[0] * (12 * width + 16))
    values = np.empty(shape)
    is_text = np.zeros(shape, bool)
    numbers: Counter[int] = Counter()
    texts: Counter[int] = Counter()
    has_numbers = np.zeros(width, bool)
    ones = np.ones(width, np.float32)
    for k, first in enumerate(middle.rows[:-1]):
        part = slice(spare + first, spare + middle.rows[k + 1])
        found, words = parse_cells(middle.cells(k, width), spelling)
        values[part] = found.reshape(-1, width)
        is_text[part] = words.reshape(-1, width)
        known = (found == found).reshape(-1, width)
        has_numbers |= known.any(axis=0)
        for counter, counts in ((numbers, known @ ones), (texts, is_text[part, 1:] @ ones[1:])):
            tally = np.bincount(counts.astype(int))
            counter.update({int(count): int(tally[count]) for count in np.flatnonzero(tally)})
    if numbers[0]:
        raise MisfitError
    return Bulk(first_line, spare, values, is_text, numbers, texts, has_numbers, middle.text)


def _read(data: bytes, delimiter: str, first_line: int, layout: Layout) -> Sheet:
    top, bottom = _edges(data, layout.skip_footer)
    if top >= bottom or data.count(b'"', 0, top) % 2:
        raise MisfitError
    cuts = [top]
    rows = [0]
    while cuts[-1] < bottom:
        cuts.append(data.find(b"\n", min(cuts[-1] + _CHUNK, bottom - 1)) + 1)
        rows.append(rows[-1] + data.count(b"\n", cuts[-2], cuts[-1]))
    middle_line = first_line + data.count(b"\n", 0, top)
    head = text_rows(data[:top], delimiter, first_line)
    tail = text_rows(data[bottom:], delimiter, middle_line + rows[-1])
    mark, is_open = (layout.decimal, False) if layout.decimal else decimal_mark(head, delimiter)

    def has(text: bytes) -> bool:
        return data.find(text[-1:], top, bottom) >= 0 and data.find(text, top - 1, bottom) >= 0

    if is_open and (b"," in data if delimiter != "," else data.find(b'"', bottom) >= 0):
        mark, is_open = decimal_mark(head + tail, delimiter)
        if is_open and delimiter != "," and has(b","):
            raise MisfitError
    if is_open and delimiter == ";" and data.find(b".", top) >= 0:
        raise MisfitError
    signs = [b"\n#", b'\n"#', b" #", b"\n!", b"\n^", b"\n//", b"\n__"]
    if layout.matrix:
        signs += [b"*", b"(", "†".encode()]
    if not head or any(map(has, signs)):
        raise MisfitError
    middle = _Middle(data, delimiter, cuts, rows)
    width = len(head[-1].cells)
    bulk = _bulk(middle, width, max(len(head), len(tail)), middle_line, Spelling(mark, layout))
    if layout.matrix and width > _NARROW and len(bulk.numbers) > 1:
        raise MisfitError
    return find_sheet(head + tail, mark, layout, bulk)


def fast_sheet(data: bytes, delimiter: str, first_line: int, layout: Layout) -> Sheet | None:
    """The sheet that the careful reader would give, or None if it is needed."""
    trial = replace(layout, notes=[])
    try:
        sheet = _read(data, delimiter, first_line, trial)
    except (MisfitError, FileError):
        return None
    layout.notes.extend(trial.notes)
    return sheet
