"""The forms in which a file's cells are passed on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

#: Joins a row's cells, since a string for each cell would take many times the file's size.
JOINT = "\x1f"


class Row(NamedTuple):
    """A line of a file, with its cells trimmed."""

    line: int
    joined: str

    @property
    def cells(self) -> list[str]:
        """The text of each cell."""
        return self.joined.split(JOINT)

    @property
    def words(self) -> str:
        """The filled cells, between spaces."""
        return " ".join(filter(None, self.cells))

    def cell(self, index: int) -> str:
        """The text of one cell, which is empty beyond the last."""
        cells = self.joined.split(JOINT, index + 1)
        return cells[index] if index < len(cells) else ""

    def holding(self, cells: Iterable[str]) -> Row:
        """Copy the row with other cells, and the same line number."""
        return Row(self.line, JOINT.join(cells))


@dataclass(frozen=True)
class Sheet:
    """A rectangle of cells, in which it is still open which columns are labels."""

    values: np.ndarray  # NaN for a missing value and for text
    is_text: np.ndarray
    names: list[str] | None
    lines: np.ndarray  # where each row stands in the file
    text: Callable[[int, int, int], list[str]]  # a column as written, from one row up to another
    footer: Callable[[int], int]  # the --skip-footer that leaves out a line and all below it
    top: Sequence[Row] = ()  # the first few rows, if they may hold the header
    mark: str = "."
    leading: int = 0  # the columns that the file itself declares to be labels
    first_is_unnamed: bool = False  # the header left the first column out, as R's does
    typed: bool = False  # it has rows and not lines, and no label is escaped

    def __len__(self) -> int:
        return len(self.lines)

    def column(self, index: int, most: int | None = None) -> list[str]:
        """The text of one column."""
        return self.text(index, 0, len(self) if most is None else min(most, len(self)))

    def mostly_text(self, index: int) -> bool:
        """Whether a column has more words than numbers."""
        texts = np.count_nonzero(self.is_text[:, index])
        return bool(texts and texts > np.count_nonzero(~np.isnan(self.values[:, index])))

    def numeric(self, columns: Sequence[int]) -> list[int]:
        """Keep those of some columns that are not mostly words, as far as the first rows show."""
        texts = np.count_nonzero(self.is_text[:2000], axis=0)
        numbers = np.count_nonzero(~np.isnan(self.values[:2000]), axis=0)
        return [i for i in columns if texts[i] <= numbers[i]]

    def block(self, columns: Sequence[int], most: int | None = None) -> np.ndarray:
        """The values of some columns, without a copy if they are neighbours."""
        if columns and columns[-1] - columns[0] == len(columns) - 1:
            return self.values[:most, columns[0] : columns[-1] + 1]
        return self.values[:most, columns]

    def without(self, rows: Sequence[int] | np.ndarray) -> Sheet:
        """The sheet less some rows."""
        kept = np.delete(np.arange(len(self)), rows)
        whole = kept.size and kept[-1] - kept[0] == kept.size - 1
        part = slice(kept[0], kept[-1] + 1) if whole else kept
        source = self.text

        def text(index: int, start: int, stop: int) -> list[str]:
            if not (wanted := kept[start:stop]).size:
                return []
            cells = source(index, int(wanted[0]), int(wanted[-1]) + 1)
            return cells if whole else [cells[i] for i in wanted - wanted[0]]

        values = self.values[part]
        is_text = self.is_text[part]
        lines = self.lines[part]
        return replace(self, values=values, is_text=is_text, lines=lines, text=text, top=())

    def name(self, index: int) -> str:
        """Name one column for a message."""
        named = self.names is not None and self.names[index]
        return f"column {index + 1}" + (f" ({named!r:.60})" if named else "")

    def place(self, row: int) -> str:
        """Name one row for a message."""
        return f"{'row' if self.typed else 'line'} {self.lines[row]}"

    def cell(self, row: int, index: int) -> str:
        """Name one cell for a message."""
        return f"{self.place(row)}, {self.name(index)}"
