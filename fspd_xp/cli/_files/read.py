"""Open a file, unpack it, and hand it to the reader of its format."""

from __future__ import annotations

import contextlib
import gzip
import io
import os
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from fspd_xp._backend.memory import describe
from fspd_xp._errors import TooLargeError, warn
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.formats import format_of
from fspd_xp.cli._files.formats.text import COPIES
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.table import to_table
from fspd_xp.cli._files.table.listed import SQUARED
from fspd_xp.cli._files.table.sentinels import with_gaps

_CHUNK = 1 << 24
#: Bytes to unpack before their rate of expansion stands for the whole file's.
_FAIR_SAMPLE = 1 << 27


@contextlib.contextmanager
def opened(path: Path, layout: Layout) -> Iterator[Sheet | Table]:
    """A file's contents. Any fault, also of the work done on them, is named with the file."""
    # pyarrow's own allocator reserves a gigabyte, which counts against ulimit -v.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    piped = str(path) == "-"
    with contextlib.nullcontext(sys.stdin.buffer) if piped else open(str(path), "rb") as stream:
        try:
            with np.errstate(all="ignore"):  # the checks meet infinities before they refuse them
                yield _contents(
                    _gathered(stream) if piped or not stream.seekable() else stream, layout
                )
        except (FileError, TooLargeError) as error:
            own = " No flag applies to this file." * (layout.beside and " --" in str(error))
            raise FileError(f"{path}: {error}{own}") from error
        except MemoryError as error:
            size = "" if piped else f"Its {describe(path.stat().st_size)} "
            raise FileError(
                f"{path}: {size or 'Its bytes '}unpack to more than the memory holds. Take a part."
            ) from error
        except ImportError:
            raise
        except Exception as error:  # each format's library has its own errors for damage
            raise FileError(
                f"{path}: It cannot be read. {str(error) or repr(error):.300}"
            ) from error


def table_of(contents: Sheet | Table, layout: Layout) -> Table:
    """The numbers and their labels, checked."""
    if isinstance(contents, Sheet):
        table = to_table(contents, layout)
    else:
        if 0 in contents.values.shape:
            raise FileError("It is empty.")
        column = layout.beside and contents.values.ndim == 1
        values = as_table(contents.values[:, None] if column else contents.values, "It").values
        table = replace(contents, values=with_gaps(values, ".", layout))
    limits.check_label(max(map(len, table.labels or [""])))
    limits.check_label(max(map(len, table.row_labels or [""])))
    if layout.transpose:
        table = Table(table.values.T, table.row_labels, table.labels)
    if layout.matrix and not layout.beside and table.labels is None:
        table = replace(table, labels=table.row_labels)
    return table


def read_table(path: Path, layout: Layout) -> tuple[Table, list[str]]:
    """The numbers in a file, and notes on how it was read. "-" is standard input."""
    if ".vcor2" in path.suffixes:  # a bare matrix, which only its name gives away
        raise FileError(f"{path}: {SQUARED}")
    with opened(path, layout) as contents:
        table = table_of(contents, layout)
    for token in layout.na:
        if token.lower() not in layout.matched:
            warn(f"--na {token} matches no cell of {path}. Check its spelling.")
    return table, layout.notes


def _gathered(stream: IO[bytes], share_read: Callable[[], float] = lambda: 1.0) -> io.BytesIO:
    """All of a stream of unknown length, unless it is heading for more than memory holds."""
    gathered = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        size = gathered.tell() + gathered.write(chunk)
        whole = size / (share_read() if size >= _FAIR_SAMPLE else 1)
        limits.require_unpacked(whole, COPIES - size / whole)
    return io.BytesIO(gathered.getvalue())  # which reads back without a copy


def _contents(stream: IO[bytes], layout: Layout) -> Sheet | Table:
    packed, size = stream.read(2) == b"\x1f\x8b", stream.seek(0, io.SEEK_END)
    stream.seek(0)
    if packed:
        with gzip.open(source := stream) as unpacking:
            stream = _gathered(unpacking, lambda: source.tell() / size)  # type: ignore[arg-type]
    kind = format_of(stream)
    kind.check(layout)
    stream.seek(0)
    return kind.read(stream, layout)
