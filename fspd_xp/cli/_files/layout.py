"""What the user says about a file, and what is found out on the way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from fspd_xp._errors import warn


class FileError(ValueError):
    """A file cannot be read or written. The message is for the user as it stands."""


@dataclass(frozen=True)
class Layout:
    """The flags that describe a file. None means "find out"."""

    matrix: bool = False  # a square matrix is expected, and not data
    stack: bool = False  # or a stack of them
    beside: bool = False  # it goes with the input, and no flag describes it
    transpose: bool = False
    header: bool | None = None
    row_labels: bool | None = None
    drop: Sequence[str] = ()
    skip_rows: int = 0
    skip_footer: int = 0
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    na: Sequence[str] = ()
    sheet: str | None = None
    key: str | None = None
    missing: str | None = None
    symmetrize: str | None = None
    #: What was inferred, for the user to see.
    notes: list[str] = field(default_factory=list)
    #: The marks of `na` that some cell has held, in lower case.
    matched: set[str] = field(default_factory=set)


def flag(name: str) -> str:
    """The flag that sets an option."""
    return "--" + name.replace("_", "-")


def some(items: Sequence[object], most: int = 5) -> str:
    """The first few of a list."""
    listed = ", ".join(f"{item!s:.60}" for item in items[:most])
    return f"{listed}, ..." if len(items) > most else listed


def chosen(names: Sequence[str], kind: str, layout: Layout) -> str:
    """The only one of a file's contents, or the one that --key names."""
    if not names:
        raise FileError(f"It holds no {kind} of numbers that can be read. Save one as .npy or CSV.")
    if layout.key is not None and layout.key in names:
        return layout.key
    if layout.key is None and len(names) == 1:
        return names[0]
    raise FileError(f"It holds the {kind}s {', '.join(names):.300}. Choose one with --key.")


def warn_of_genes_in_rows(source: str, layout: Layout) -> None:
    """Warn that a single-cell format, read as it is stored, gives a matrix of cells by cells."""
    if not (layout.transpose or layout.matrix):
        warn(
            f"The input is {source}, with a gene in each row, so the result is cells by cells. "
            "For genes by genes, pass --transpose."
        )
