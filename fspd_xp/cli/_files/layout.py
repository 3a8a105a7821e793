"""What the user says about a file, and the forms in which its contents are passed on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import HOST

#: Joins a row's cells, since a string for each cell would take many times the file's size.
JOINT = "\x1f"


class FileError(ValueError):
    """A file cannot be read or written. The message is for the user as it stands."""


def require_memory(size: float) -> None:
    """Refuse a file whose contents would take `size` bytes."""
    HOST.memory.require(size, "Reading it", "Check that it is the right file, or take a part.")


@dataclass(frozen=True)
class Layout:
    """The flags that describe a file. None means "find out"."""

    matrix: bool = False  # a square matrix is expected, and not data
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


class Row(NamedTuple):
    """A line of a file, with its cells trimmed."""

    line: int
    joined: str

    @property
    def cells(self) -> list[str]:
        """The text of each cell."""
        return self.joined.split(JOINT)


@dataclass(frozen=True)
class Sheet:
    """A rectangle of cells, in which it is still open which columns are labels."""

    values: np.ndarray  # NaN for a gap and for text
    is_text: np.ndarray
    names: list[str] | None
    rows: list[Row]  # the cells as written; for a typed file, only the first few of each row
    unit: str = "line"  # what `Row.line` counts
    first_is_unnamed: bool = False  # the header left the first column out, as R's does

    def column(self, index: int) -> list[str]:
        """The text of one column."""
        cells = (row.joined.split(JOINT, index + 1) for row in self.rows)
        return [row[index] if index < len(row) else "" for row in cells]

    def name(self, index: int) -> str:
        """Refer to one column."""
        named = self.names is not None and self.names[index]
        return f"column {index + 1}" + (f" ({named!r:.60})" if named else "")

    def cell(self, row: int, index: int) -> str:
        """Refer to one cell."""
        return f"{self.unit} {self.rows[row].line}, {self.name(index)}"
