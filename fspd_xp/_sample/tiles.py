"""Walk the upper triangle of a p × p matrix in tiles, so that it is never held whole."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from fspd_xp._backend import Array, Namespace

T = TypeVar("T")

#: Entries times rows of data in one batch: a few hundredths of a second on one core.
_BATCH_WORK = 1e8
#: Around a narrow band, a tile larger than this would be nearly all waste.
BAND_SIDE = 1024


class Tile(NamedTuple):
    """A block of the matrix: one that starts on the diagonal, or lies wholly above it."""

    rows: slice
    cols: slice

    @property
    def on_diagonal(self) -> bool:
        """Whether it holds diagonal entries, and so a lower triangle that must be ignored."""
        return bool(self.rows.start == self.cols.start)

    def upper(self, xp: Namespace, entries: Array) -> Array:
        """Zero those of a tile's entries that lie on or below the matrix's diagonal."""
        return xp.triu(entries, k=1) if self.on_diagonal else entries


@dataclass(frozen=True)
class Strip:
    """Neighbouring tiles in one block row: the unit of work for a thread or a worker."""

    rows: slice
    start: int
    stop: int
    side: int

    def __iter__(self) -> Iterator[Tile]:
        for first in range(self.start, self.stop, self.side):
            yield Tile(self.rows, slice(first, min(first + self.side, self.stop)))


class Triangle(NamedTuple):
    """The entries with ``0 <= j - i <= reach``, for data with `n_rows` rows."""

    p: int
    n_rows: int
    reach: int | None = None

    def strips(self, side: int) -> list[Strip]:
        """Cover the region with tiles of at most this side."""
        p, n_rows, reach = self
        if reach is not None:
            side = min(side, max(BAND_SIDE, reach))
        length = side * max(1, int(_BATCH_WORK / (side * side * max(n_rows, 100))))
        strips = []
        for top in range(0, p, side):
            rows = slice(top, min(top + side, p))
            end = p if reach is None else min(p, rows.stop + reach)
            strips += [
                Strip(rows, at, min(at + length, end), side) for at in range(top, end, length)
            ]
        return strips


def add_up(parts: Iterable[T]) -> T:
    """Sum the batches' results in their fixed order, whatever the number of threads."""
    return functools.reduce(operator.add, parts)
