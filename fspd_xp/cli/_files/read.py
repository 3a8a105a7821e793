"""Open a file, unpack it, and hand it to the reader of its format."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from fspd_xp._backend.memory import describe
from fspd_xp._errors import TooLargeError, warn
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.formats import bare_format_of, format_of
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.table import to_table
from fspd_xp.cli._files.table.listed import SQUARED
from fspd_xp.cli._files.table.sentinels import with_codes_as_nan
from fspd_xp.cli._files.unpack import decompressed, from_zip, gathered


@contextlib.contextmanager
def opened(path: Path, layout: Layout) -> Iterator[Sheet | Table]:
    """A file's contents. Any fault, also of the work done on them, is named with the file."""
    # pyarrow's own allocator reserves a gigabyte, which counts against ulimit -v.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    piped = str(path) == "-"
    with contextlib.nullcontext(sys.stdin.buffer) if piped else open(str(path), "rb") as stream:
        try:
            with np.errstate(all="ignore"):  # the checks meet infinities before they refuse them
                whole = gathered(stream) if piped or not stream.seekable() else stream
                yield _contents(whole, path, layout)
        except (FileError, TooLargeError) as error:
            names_a_flag = " --" in str(error)
            own = " No flag applies to this file." if layout.beside and names_a_flag else ""
            raise FileError(f"{path}: {error}{own}") from error
        except MemoryError as error:
            size = "" if piped else f"Its {describe(path.stat().st_size)} "
            raise FileError(
                f"{path}: {size or 'Its bytes '}unpack to more than the memory holds. Take a part."
            ) from error
        except ImportError:
            raise
        except Exception as error:  # each format's library has its own errors for damage
            cause = f"{str(error) or repr(error):.300}"
            raise FileError(
                f"{path}: It cannot be read, and may be cut short or damaged. {cause}"
            ) from error


def _stack(contents: Table, layout: Layout) -> Table:
    if not layout.stack:
        raise FileError(
            f"It is 3-D, with shape {contents.values.shape}. For a stack of matrices, run repair; "
            "for one of data sets, run fit."
        )
    if layout.na or layout.transpose:
        raise FileError("--na and --transpose do not apply to a stack. Drop them.")
    return contents


def _checked_array(table: Table, layout: Layout) -> Table:
    if 0 in table.values.shape:
        raise FileError("It is empty.")
    column = layout.beside and table.values.ndim == 1
    try:
        values = as_table(table.values[:, None] if column else table.values, "It").values
    except (TypeError, ValueError) as error:  # the file is sound, but holds no table of numbers
        raise FileError(str(error)) from error
    for labels, size in zip((table.row_labels, table.labels), values.shape, strict=True):
        if labels is not None and len(labels) != size:
            raise FileError(
                f"It has {len(labels):,} labels for {size:,} rows or columns. It is damaged."
            )
    return replace(table, values=with_codes_as_nan(values, ".", layout))


def table_of(contents: Sheet | Table, layout: Layout) -> Table:
    """The numbers and their labels, checked."""
    if isinstance(contents, Sheet):
        table = to_table(contents, layout)
    elif contents.values.ndim == 3:
        return _stack(contents, layout)
    else:
        table = _checked_array(contents, layout)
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


def _contents(stream: IO[bytes], path: Path, layout: Layout) -> Sheet | Table:
    kind = bare_format_of(path)
    if kind is None or path.suffix == ".gz":
        stream = decompressed(stream)
    kind = kind or format_of(stream, path)
    if kind is None:
        stream, name = from_zip(stream, layout)
        if layout.key and layout.key.endswith(name):
            layout = replace(layout, key=None)
        member = path.with_name(name)
        kind = bare_format_of(member) or format_of(stream, member)
    if kind is None:
        raise FileError("It is a zip archive within another. Unpack it once.")
    stream.seek(0)
    contents = kind.read(stream, layout)
    kind.check(layout, has_cells=isinstance(contents, Sheet))
    return contents
