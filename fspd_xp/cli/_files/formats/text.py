"""Delimited text, by the quickest way that is safe."""

from __future__ import annotations

import io
from pathlib import Path
from typing import IO

from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.formats.decode import decoded
from fspd_xp.cli._files.formats.market import parse_market
from fspd_xp.cli._files.formats.own import own_output
from fspd_xp.cli._files.grid.body import find_sheet
from fspd_xp.cli._files.grid.delimiter import HINT, find_delimiter
from fspd_xp.cli._files.grid.split import text_rows
from fspd_xp.cli._files.layout import Layout, warn_of_genes_in_rows
from fspd_xp.cli._files.numerals import decimal_mark
from fspd_xp.cli._files.sheet import Sheet

#: Memory for each byte of text: the bytes, a trial decoding, and the numbers.
COPIES = 4
#: The bytes from which pyarrow repays its import.
FAST_FROM = 1 << 18


def _contents(stream: IO[bytes]) -> bytes:
    size = stream.seek(0, io.SEEK_END)
    is_in_memory = isinstance(stream, io.BytesIO)  # which is one of the copies
    limits.require_unpacked(size, COPIES - 1 if is_in_memory else COPIES)
    stream.seek(0)
    return stream.read()


def read_market(path: Path, stream: IO[bytes], layout: Layout) -> Table:
    """Read a Matrix Market file. Cell Ranger's shows by its comment, or by the file beside it."""
    data = decoded(_contents(stream), layout)
    barcodes = path.name.partition("matrix.mtx")[0] + "barcodes.tsv"
    has_barcodes = any((path.parent / (barcodes + end)).is_file() for end in ("", ".gz"))
    if b"metadata_json" in data[:500] or ("matrix.mtx" in path.name and has_barcodes):
        warn_of_genes_in_rows("Cell Ranger's matrix", layout)
    return parse_market(data, layout)


def read_text(stream: IO[bytes], layout: Layout) -> Sheet | Table:
    """Read a table between delimiters, by pyarrow if it is large and regular."""
    data = _contents(stream)
    if (table := own_output(data, layout)) is not None:
        return table
    data = decoded(data, layout)
    start = 0
    for _ in range(min(layout.skip_rows, data.count(b"\n") + 1) if layout.skip_rows else 0):
        start = data.find(b"\n", start) + 1 or len(data)
    data = data[start:]
    first_line = layout.skip_rows + 1
    delimiter = find_delimiter(data, layout)
    if hint := HINT.match(data):
        data = data[hint.end() :]
        first_line = first_line + 1
    if len(data) >= FAST_FROM:
        from fspd_xp.cli._files.grid.fast import fast_sheet

        if (sheet := fast_sheet(data, delimiter, first_line, layout)) is not None:
            return sheet
    rows = text_rows(data, delimiter, first_line)
    return find_sheet(rows, layout.decimal or decimal_mark(rows, delimiter)[0], layout)
