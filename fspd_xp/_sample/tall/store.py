"""Read tall data a chunk at a time, and add up the sums of powers over each part of its rows.

Where they take less room than the data, the whole p × p sums are kept from one pass. Otherwise
each tile reads its own columns, and only a thread's last tile is kept.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, DType, as_float64, cast, zeros
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.data import Data, Window
from fspd_xp._sample.rows import Powers, PowerSums, Rows, Step, powers_up_to, ratio
from fspd_xp._sample.spread import Spread, remove_means
from fspd_xp._sample.tiles import Tile


def chunk_rows(backend: Backend, width: int) -> int:
    """Count the rows of a chunk: as many as suit the device, and enough to repay their products."""
    return max(backend.stream_chunk() // width, min(width, _limits.STREAM_CHUNK // 256))


def spread_of(data: Data, runner: Runner) -> Spread:
    """The means and the variances, from one pass that merges those of the chunks (Chan 1979)."""
    backend = runner.backend
    xp = backend.xp

    def summary(window: Window) -> Spread:
        weights = None if data.weights is None else backend.asarray(data.weights[window.span])
        with backend.scope(), np.errstate(all="ignore"):
            block = as_float64(data.block(backend, window.rows))
            return remove_means(backend, block, data.has_missing, weights)[1]

    chunk = backend.stream_chunk()
    size = 8 * 8 * min(chunk, data.n * data.p)
    backend.memory.require(size, "Reading the rows in chunks", "Free some memory.")
    total = Spread._make([zeros(backend, data.p)] * 5)
    length = max(1, chunk // data.p)
    count = -(-data.values.shape[0] // length)
    parts = runner.map(summary, data.windows(length), most=_limits.STREAM_THREADS)
    with runner.bar(parts, count, "means") as shown, np.errstate(all="ignore"):
        for part in shown:
            mass = total.mass + part.mass
            has_both = (total.mass > 0) & (part.mass > 0)
            step = part.mean - total.mean
            # How far apart the two means lie, and what that adds to the sum of squares.
            jump = xp.where(has_both, xp.abs(step), 0.0)
            share = ratio(backend, part.mass, mass)
            between = jump * jump * total.mass * share
            total = Spread(
                mean=total.mean + step * share,
                squares=total.squares + part.squares + between,
                mass=mass,
                mass_2=total.mass_2 + part.mass_2,
                variation=total.variation + part.variation + 2 * jump * total.mass * share,
            )
    return total


@dataclass(frozen=True)
class Source:
    """Rows of `data`, less `means`, times `factors`, and after some `steps` that leave `p`."""

    backend: Backend
    data: Data
    means: Array
    factors: Array
    dtype: DType
    p: int
    has_missing: bool
    steps: tuple[Step, ...] = ()

    def read(self, window: Window, local: np.ndarray, *sides: slice) -> list[Rows]:
        """Read some rows of a window, in a piece for each range of variables."""
        if not self.steps:
            return [self._centred(window, local, side) for side in sides]
        rows = self._centred(window, local, slice(0, self.data.p))
        for step in self.steps:
            rows = step(rows)
        return [rows.variables(self.backend, side) for side in sides]

    def _centred(self, window: Window, local: np.ndarray, side: slice) -> Rows:
        backend = self.backend
        xp = backend.xp
        data = self.data
        seen = None
        block = data.block(backend, window.rows[local], side)
        block = (block if backend.threaded else as_float64(block)) - self.means[side]
        block *= self.factors[side]
        if data.has_missing:
            is_missing = xp.isnan(block)
            block = xp.where(is_missing, 0.0, block)
            seen = xp.astype(~is_missing, self.dtype).T
        weights = (
            None if data.weights is None else backend.asarray(data.weights[window.span][local])
        )
        return Rows(cast(block, self.dtype).T, seen, weights)


@dataclass(frozen=True)
class Part:
    """The rows that have `label` among `marks`; without a label, those that `marks` lists."""

    size: int
    marks: np.ndarray | None = None  # None for all rows
    label: int | None = None
    #: Σ w and Σ w², where the rows are gone.
    masses: tuple[float, float] | None = None

    def within(self, window: Window) -> np.ndarray:
        """Find the positions of the part's rows within a window."""
        if self.marks is None:
            return np.arange(window.rows.size)
        if self.label is not None:
            return np.flatnonzero(self.marks[window.span] == self.label)
        first, last = np.searchsorted(self.marks, (window.span.start, window.span.stop))
        return np.asarray(self.marks[first:last] - window.first)


class Store:
    """The sums of powers over each part of a source's rows, computed when first asked for."""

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
                and source.backend.memory.fits(self._bytes(self.everything, 2))
            )
        )
        #: Each part's whole sums, if it `keeps_all`.
        self.kept: list[PowerSums] = []
        self._own: list[PowerSums] | None = None
        self._lock = threading.Lock()
        self._last = threading.local()

    def _bytes(self, tile: Tile, highest: int) -> int:
        """Estimate the memory that a tile's sums take, up to some power."""
        height, width = (side.stop - side.start for side in tile)
        # Without missing values, a sum with a zeroth power is only a vector.
        if self.source.has_missing:
            count = len(powers_up_to(highest, self.is_weighted))
        else:
            count = highest**2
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

    def _add_up(self, tile: Tile, sums_of: Callable[[Rows, Rows], PowerSums]) -> list[PowerSums]:
        """Make one pass. Each part's sums grow in the rows' order, whatever the threads do."""
        source = self.source
        sums = [PowerSums({}) for _ in self.parts]
        sides = tile[:1] if tile.rows == tile.cols else tile
        width = source.data.p if source.steps else max(side.stop - side.start for side in tile)
        largest_part = max(part.size for part in self.parts)
        length = chunk_rows(source.backend, width) * source.data.n // largest_part

        def add(task: tuple[Window, int]) -> None:
            window, part = task
            if (local := self.parts[part].within(window)).size:
                read = source.read(window, local, *sides)
                sums[part] += sums_of(read[0], read[-1])

        runner = self.runner
        count = -(-source.data.values.shape[0] // length)
        if tile != self.everything:  # the tiles have the threads and the progress bar
            runner = replace(runner, n_jobs=1, progress=False)
        most = _limits.STREAM_THREADS if width <= _limits.STREAM_KEEPS_UP_TO else 1
        with runner.bar(source.data.windows(length), count, "reading rows") as windows:
            for window in windows:
                list(runner.map(add, [(window, k) for k in range(len(sums))], most=most))
        return sums

    def _extended(self, known: list[PowerSums], tile: Tile, highest: int) -> list[PowerSums]:
        """Add to each part's `known` sums on a tile those that it lacks, up to some power."""
        if known and (highest, highest, 1) in known[0].terms:
            return known
        backend = self.source.backend
        advice = "Use fewer folds or fewer columns."
        backend.memory.require(self._bytes(tile, highest), "Adding up the rows' products", advice)
        wanted = [
            each for each in powers_up_to(highest, self.is_weighted) if not known or 2 in each[:2]
        ]
        new = self._add_up(tile, lambda rows, other: PowerSums.of(backend, rows, other, wanted))
        return (
            [PowerSums(old.terms | own.terms) for old, own in zip(known, new, strict=True)]
            if known
            else new
        )

    def whole_sums(self, highest: int = 1) -> list[PowerSums]:
        """Give each part's p × p sums, up to some power."""
        with self._lock:
            self.kept = self._extended(self.kept, self.everything, highest)
            return self.kept

    def power_sums(self, tile: Tile, powers: Powers) -> list[Array]:
        """Give each part's sums of some powers, on a tile."""
        highest = max(powers.left, powers.right, 1)
        if self.keeps_all:
            sums = [own[powers] for own in self.whole_sums(highest)]
            # An axis of length 1 stands for all variables.
            rows, cols = (
                side if size > 1 else slice(None)
                for side, size in zip(tile, sums[0].shape, strict=True)
            )
            return [whole[rows, cols] for whole in sums]
        last = self._last  # each thread keeps the sums of its last tile
        known = last.sums if getattr(last, "tile", None) == tile else []
        last.sums, last.tile = self._extended(known, tile, highest), tile
        return [own[powers] for own in last.sums]

    def own_sums(self, exponent: int, k: int) -> list[Array]:
        """Give each part's Σ wᵏ · yᵢ^exponent, for every variable."""
        backend = self.source.backend
        p = self.source.p
        if self.keeps_all:
            return [own.own_sum(backend.xp, p, exponent, k) for own in self.whole_sums()]

        def of_each_variable(rows: Rows, _: Rows) -> PowerSums:
            keys = [(0, 0, 0), (0, 0, 1), (0, 0, 2), (1, 0, 1), (2, 0, 1)]
            return PowerSums(
                {key: as_float64(rows.own_sum(backend, key[0], key[2])) for key in keys}
            )

        with self._lock:
            self._own = self._own or self._add_up(self.everything, of_each_variable)
        return [backend.xp.broadcast_to(own[exponent, 0, k], (p,)) for own in self._own]
