"""The sizes past which a file is refused. docs/cli.md states them."""

from __future__ import annotations

from fspd_xp._backend import HOST
from fspd_xp._backend.memory import describe
from fspd_xp.cli._files.layout import FileError

#: Bytes in a line: a million variables in full precision take 25 MB.
LINE = 32_000_000
#: Characters in a label. Twice that, as escaping can make it, still passes the csv module.
LABEL = 65_000
UNPACKED = 64e9
CELLS = 4e9
#: Excel's own.
SHEET_ROWS = 1_048_576
SHEET_COLUMNS = 16_384

#: Bytes for each row of a sparse matrix, whatever it holds: pointers, diagonals, LOBPCG's basis.
PER_SPARSE_ROW = 200

_ADVICE = "Check that it is the right file, or take a part."


def require_memory(size: float, what: str = "it") -> None:
    """Refuse a file whose contents would take `size` bytes."""
    HOST.memory.require(size, f"Reading {what}", _ADVICE)


def require_unpacked(size: float, copies: float) -> None:
    """Refuse a file that unpacks to `size` bytes, of which several `copies` will be made."""
    require_memory(copies * size, f"the {describe(size)} that it unpacks to")
    if size > UNPACKED:
        raise FileError(f"It unpacks to over {describe(UNPACKED)}, which is the limit. {_ADVICE}")


def require_cells(count: float, size: float) -> None:
    """Refuse a table of `count` cells, which take `size` bytes in all."""
    require_memory(size, f"its {count:,.0f} cells")
    if count > CELLS:
        raise FileError(f"It has over {CELLS:,.0f} cells, which is the limit. Save it as .npy.")


def check_label(length: int) -> None:
    """Refuse a text that is too long to be a name."""
    if length > LABEL:
        raise FileError(f"It has a label of {length:,} characters. The limit is {LABEL:,}.")


def check_lines(data: bytes) -> None:
    """Refuse text with too long a line. Each step of the search passes over most of a limit."""
    start = 0
    while len(data) - start > LINE:
        if (end := data.rfind(b"\n", start, start + LINE + 1)) < 0:
            line = data.count(b"\n", 0, start) + 1
            raise FileError(
                f"Line {line} is longer than {LINE // 10**6} MB, which is the limit. Save a table "
                "that is so wide as .npy."
            )
        start = end + 1
