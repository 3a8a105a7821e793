"""Sums of powers over each part of the rows of streamed data.

Where they take less room than the data, the whole p × p sums are kept from one pass. Otherwise
each tile reads its own columns, and only a thread's last tile is kept.
"""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, as_float64
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.data import Window
from fspd_xp._sample.rows import Powers, Rows
from fspd_xp._sample.source import Source, chunk_rows
from fspd_xp._sample.tiles import Tile

#: For each part, its sums by their powers.
Sums: TypeAlias = list[dict[Any, Array]]


@dataclass(frozen=True)
class Part:
    """The rows that have `label` among `marks`; without a label, those that `marks` lists."""

    size: int
    marks: np.ndarray | None = None  # None for all rows
    label: int | None = None
    #: Σ w and Σ w², where the rows are gone.
    masses: tuple[float, float] | None = None

    def within(self, window: Window) -> np.ndarray:
        """Its places in a window."""
        if self.marks is None:
            return np.arange(window.rows.size)
        if self.label is not None:
            return np.flatnonzero(self.marks[window.span] == self.label)
        first, last = np.searchsorted(self.marks, (window.span.start, window.span.stop))
        return np.asarray(self.marks[first:last] - window.first)


class Store:
    """Computes sums when they are first asked for."""

    def __init__(self, source: Source, parts: Sequence[Part], runner: Runner) -> None:
        self.source = source
        self.parts = parts
        self.runner = runner
        p = source.p
        self.everything = Tile(slice(0, p), slice(0, p))
        self.is_weighted = source.data.is_weighted
        # Whole sums cost one pass for all tiles. Otherwise each tile reads the rows again.
        self.keeps_all = (
            p <= _limits.STREAM_KEEPS_UP_TO
            or not source.data.has_rows
            or (
                (len(parts) > 1 or bool(source.steps))
                and len(parts) * p <= 2 * source.data.n
                and source.backend.memory.fits(self._bytes(self.everything, True))
            )
        )
        self.kept: dict[bool, Sums] = {}  # by whether they are the higher powers
        self._own: Sums | None = None
        self._lock = threading.Lock()
        self._last = threading.local()

    def _powers(self, higher: bool) -> list[Powers]:
        pairs = itertools.product(range(3), repeat=2)
        wanted = [Powers(*pair) for pair in pairs if (2 in pair) == higher]
        return wanted + [Powers(0, 0, k) for k in (0, 2) if self.is_weighted and not higher]

    def _bytes(self, tile: Tile, higher: bool) -> int:
        height, width = (side.stop - side.start for side in tile)
        # Without gaps, a sum with a zeroth power is only a vector.
        if self.source.has_gaps:
            count = (9 if higher else 4) + (2 if self.is_weighted else 0)
        else:
            count = 4 if higher else 1
        read = self.source.data.p if self.source.steps else max(height, width)
        chunk = min(chunk_rows(self.source.backend, read), self.source.data.n) * read
        return 8 * ((len(self.parts) + 2) * count * height * width + 8 * chunk)

    def read(self, parts: Sequence[int], step: int = 1) -> Iterator[Rows]:
        """Every `step`-th row of some parts, in chunks."""
        skipped = 0
        data = self.source.data
        for window in data.windows(chunk_rows(self.source.backend, data.p)):
            local = np.sort(np.concatenate([self.parts[k].within(window) for k in parts]))
            if skipped < local.size:
                yield self.source.read(window, local[skipped::step], self.everything.rows)[0]
            skipped = (skipped - local.size) % step

    def _add_up(
        self, tile: Tile, terms: Callable[[Rows, Rows], Iterator[tuple[Any, Array]]]
    ) -> Sums:
        """One pass. Each part's sums grow in the order of the rows, whatever the threads do."""
        source = self.source
        sums = [dict[Any, Array]() for _ in self.parts]
        sides = tile[:1] if tile.rows == tile.cols else tile
        width = source.data.p if source.steps else max(side.stop - side.start for side in tile)
        largest_part = max(part.size for part in self.parts)
        length = chunk_rows(source.backend, width) * source.data.n // largest_part

        def add(task: tuple[Window, int]) -> None:
            window, part = task
            own = sums[part]
            if (local := self.parts[part].within(window)).size:
                read = source.read(window, local, *sides)
                for key, term in terms(read[0], read[-1]):
                    if key in own:
                        own[key] += as_float64(term)
                    else:
                        own[key] = as_float64(term)

        runner = self.runner
        count = -(-source.data.values.shape[0] // length)
        if tile != self.everything:  # the tiles have the threads and the progress bar
            runner = replace(runner, n_jobs=1, progress=False)
        most = _limits.STREAM_THREADS if width <= _limits.STREAM_KEEPS_UP_TO else 1
        with runner.bar(source.data.windows(length), count, "reading rows") as windows:
            for window in windows:
                list(runner.map(add, [(window, k) for k in range(len(sums))], most=most))
        return sums

    def _on(self, tile: Tile, higher: bool) -> Sums:
        backend = self.source.backend
        wanted = self._powers(higher)
        mirrored = tile.rows == tile.cols
        advice = "Use fewer folds or fewer columns."
        backend.memory.require(self._bytes(tile, higher), "Adding up the rows' products", advice)
        # On the diagonal, the sums with the powers swapped are transposes.
        direct = [powers for powers in wanted if powers.left >= powers.right or not mirrored]
        sums = self._add_up(
            tile, lambda a, b: ((key, a.power_sum(backend, b, key)) for key in direct)
        )
        for own, key in itertools.product(sums, set(wanted) - set(direct)):
            own[key] = own[Powers(key.right, key.left)].T
        return sums

    def all_of(self, higher: bool) -> Sums:
        """The whole sums."""
        with self._lock:
            if higher not in self.kept:
                self.kept[higher] = self._on(self.everything, higher)
            return self.kept[higher]

    def power_sums(self, tile: Tile, powers: Powers) -> list[Array]:
        """Each part's, on a tile."""
        higher = 2 in powers[:2]
        key = powers if self.is_weighted else powers._replace(k=1)
        if self.keeps_all:
            sums = [own[key] for own in self.all_of(higher)]
            # An axis of length 1 stands for all variables.
            rows, cols = (
                side if size > 1 else slice(None)
                for side, size in zip(tile, sums[0].shape, strict=True)
            )
            return [whole[rows, cols] for whole in sums]
        if getattr(self._last, "tile", None) != tile:  # each thread keeps the sums of its last tile
            self._last.tile = tile
            self._last.sums = {}
        if higher not in self._last.sums:
            self._last.sums[higher] = self._on(tile, higher)
        return [own[key] for own in self._last.sums[higher]]

    def own_sums(self, exponent: int, k: int) -> list[Array]:
        """Each part's, for every variable."""
        backend = self.source.backend
        xp = backend.xp
        p = self.source.p
        if self.keeps_all:
            sums = self.power_sums(self.everything, Powers(min(exponent, 1), exponent // 2, k))
            return [xp.linalg.diagonal(xp.broadcast_to(own, (p, p))) for own in sums]
        keys = [(0, 0), (0, 1), (0, 2), (1, 1), (2, 1)]
        with self._lock:
            if self._own is None:
                self._own = self._add_up(
                    self.everything,
                    lambda rows, _: ((key, rows.own_sum(backend, *key)) for key in keys),
                )
        return [xp.broadcast_to(own[exponent, k], (p,)) for own in self._own]
