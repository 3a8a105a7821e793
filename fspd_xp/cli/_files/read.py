"""Tell a file's format by its contents, and read it as a table."""

from __future__ import annotations

import contextlib
import gzip
import io
import sys
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO

from fspd_xp._errors import TooLargeError
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp.cli._files import typed
from fspd_xp.cli._files.body import find_sheet
from fspd_xp.cli._files.labels import to_table
from fspd_xp.cli._files.layout import FileError, Layout, require_memory
from fspd_xp.cli._files.text import text_rows

_CHUNK = 1 << 24
#: Memory for each byte of text: the bytes, a trial decoding, the rows and the numbers.
_TEXT_COPIES = 4
#: Bytes to unpack before their rate of expansion stands for the whole file's.
_FAIR_SAMPLE = 1 << 27
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook. Save it as .xlsx or CSV",
    b"\x89HDF": "an HDF5 file. Save the array as .npy",
    b"BZh9": "packed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz. Unpack it, or use gzip",
}


def read_table(path: Path, layout: Layout) -> tuple[Table, list[str]]:
    """The numbers in a file, and notes on how it was read. "-" is standard input."""
    with contextlib.ExitStack() as stack:
        stream = (
            sys.stdin.buffer if str(path) == "-" else stack.enter_context(open(str(path), "rb"))
        )
        try:
            whole = stream if stream.seekable() and str(path) != "-" else _gathered(stream)
            table = _read(whole, layout)
            table = replace(table, values=as_table(table.values, "It").values)
        except (FileError, TooLargeError) as error:
            raise FileError(f"{path}: {error}") from error
        except MemoryError:
            raise
        except Exception as error:  # each format's library has its own errors for damage
            raise FileError(
                f"{path}: It cannot be read. {str(error) or repr(error):.300}"
            ) from error
    if layout.transpose:
        table = Table(table.values.T, table.row_labels, table.labels)
    if layout.matrix and table.labels is None:
        table = replace(table, labels=table.row_labels)
    return table, layout.notes


def _gathered(stream: IO[bytes], share_read: Callable[[], float] = lambda: 1.0) -> io.BytesIO:
    """All of a stream of unknown length, unless it is heading for more than memory holds."""
    gathered = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        size = gathered.tell() + gathered.write(chunk)
        require_memory(_TEXT_COPIES * size / (share_read() if size >= _FAIR_SAMPLE else 1) - size)
    return gathered


def _read(stream: IO[bytes], layout: Layout, packed: bool = True) -> Table:
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    head = stream.read(32)
    stream.seek(0)
    if head.startswith(b"\x1f\x8b") and packed:
        with gzip.open(stream) as unpacking:
            unpacked = _gathered(unpacking, lambda: stream.tell() / size)  # type: ignore[arg-type]
        return _read(unpacked, layout, packed=False)
    for magic, finding in _OTHER_FORMATS.items():
        if head.startswith(magic):
            raise FileError(f"It is {finding}.")
    if head.startswith(b"PAR1") and b"\x15" in head[4:5]:
        return to_table(typed.read_parquet(stream), layout)
    if head.startswith(b"\x93NUMPY"):
        return _as_stored(typed.read_npy(stream), layout)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(stream) as archive:
            is_workbook = "[Content_Types].xml" in archive.namelist()
        stream.seek(0)
        if not is_workbook:
            return _as_stored(typed.read_npz(stream, layout), layout)
        return to_table(find_sheet(typed.workbook_rows(stream, layout), None, layout), layout)
    require_memory(_TEXT_COPIES * size)
    if b"%%matrixmarket" in head.lower():
        data = stream.read().removeprefix(b"\xef\xbb\xbf")
        return _as_stored(typed.read_matrix_market(data), layout)
    return to_table(find_sheet(*text_rows(stream.read(), layout), layout), layout)


def _as_stored(table: Table, layout: Layout) -> Table:
    """An array's file has no layout, so a flag that would change the data must not be ignored."""
    for name in ("header", "row_labels", "drop", "skip_rows", "skip_footer", "na"):
        if getattr(layout, name):
            raise FileError(
                f"--{name.replace('_', '-')} applies to tables, not to arrays. Drop it."
            )
    return table
