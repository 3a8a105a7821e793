"""Rows as numbers, and what is usual among them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fspd_xp.cli._files.numerals import Spelling
from fspd_xp.cli._files.sheet import JOINT, Row


class Line(NamedTuple):
    """A row of a file, with its cells parsed as numbers."""

    row: Row
    values: np.ndarray
    is_text: np.ndarray
    numbers: int
    texts: int  # beyond the first cell
    extent: int  # the cells up to the last that is filled
    labelled: bool = False  # a # at its start belongs to a label

    @property
    def is_comment(self) -> bool:
        """Whether it starts with the sign of a comment, and not with a code such as #N/A."""
        return self.row.joined.startswith(("#", "//")) and self.is_text[0] and not self.labelled


def parsed(row: Row, spelling: Spelling) -> Line:
    """Read the numbers of a row."""
    values, is_text = spelling.row(row)
    numbers = np.count_nonzero(values == values)
    texts = np.count_nonzero(is_text[1:])
    extent = row.joined.rstrip(JOINT).count(JOINT) + 1
    return Line(row, values, is_text, int(numbers), int(texts), extent)


class Bulk(NamedTuple):
    """Consecutive lines of one width that were parsed together. Each holds some numbers."""

    first_line: int
    spare: int  # empty rows at each end of the arrays, for the lines around these
    values: np.ndarray
    is_text: np.ndarray
    numbers: Counter[int]  # how many lines have each count
    texts: Counter[int]
    has_numbers: np.ndarray  # for each column
    text: Callable[[int, int, int], list[str]]

    @property
    def size(self) -> int:
        """The number of lines."""
        return len(self.values) - 2 * self.spare


class MisfitError(Exception):
    """The lines of a `Bulk` do not simply continue the table."""


class Usual(NamedTuple):
    """The shape of a typical row of the table."""

    width: int
    numbers: int
    texts: int
    filled: int  # the columns that are in use


def _commonest(counts: Counter[int]) -> int:
    return counts.most_common(1)[0][0]


def usual_of(numeric: Sequence[Line], bulk: Bulk | None) -> Usual:
    """Find what a row of the table looks like. Of equally common counts, the last is taken."""
    widths = Counter(line.values.size for line in reversed(numeric))
    texts = Counter(line.texts for line in reversed(numeric))
    numbers = Counter(line.numbers for line in numeric)
    if bulk is not None:
        widths[bulk.values.shape[1]] += bulk.size
        texts = texts + bulk.texts
        numbers = numbers + bulk.numbers
    width = _commonest(widths)
    counts = sorted(numbers)
    middle = np.searchsorted(np.cumsum([numbers[count] for count in counts]), numbers.total() / 2)
    used = np.zeros(width, bool)
    if bulk is not None and bulk.has_numbers.size == width:
        used |= bulk.has_numbers
    for line in numeric:
        if line.values.size == width:
            used |= line.values == line.values
    labels = _commonest(texts)
    if numeric[len(numeric) // 2].is_text[0]:
        labels += 1
    return Usual(width, counts[middle], _commonest(texts), min(int(used.sum()) + labels, width))
