"""The float32 pass that lists every entry whose key may reach a cut, in some fold or in all rows.

Each variable is scaled to unit length, so that one bound on the rounding serves every entry,
whatever the variances are. Only the listed entries are then formed exactly, and binned.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, cast, slices, wide, zeros
from fspd_xp._backend.kernels.base import Bins, FoldTile, Sieve, SieveTile
from fspd_xp._methods.threshold.binning_pass import table_of, trial_folds
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.partition import Partition
from fspd_xp._sample.tiles import Strip, Tile, Triangle

_ROUNDING = 2.0**-24
#: Covers the rounding by which the same key may differ between two ways of forming it.
_NEARLY = 0.999
#: What the Numba kernels save on one core, at the least: on each entry of each fold, and on each
#: value of a listed pair's data.
_SAVED_SECONDS = (1.2e-9, 2.0e-9)
#: Entries for each variable, beyond which the list of those that may stay is given up.
_KEPT_PER_VARIABLE = 200


class Listed(NamedTuple):
    """Entries above the diagonal, and about the whole sample's keys."""

    rows: Array
    cols: Array
    keys: Array


@dataclass(frozen=True)
class Narrow:
    """The folds in float32. Each array is (folds, rows of data, p)."""

    sieve: Sieve
    data: Array
    squares: tuple[Array, Array] | None  # the folds', and the whole sample's

    @classmethod
    def of(cls, folds: Partition, cut: float) -> Narrow | None:
        """None if the rounding has no bound."""
        sample, backend, xp = folds.sample, folds.sample.backend, folds.sample.backend.xp
        lengths = xp.sqrt(wide(backend.row_squares(sample.z)))
        scale = cast(1 / xp.where(lengths > 0, lengths, 1.0), sample.dtype)
        sizes = backend.to_host(folds.sizes)
        mass, divisor = np.append(sizes[:, 0], sample.mass), np.append(sizes[:, 1], sample.n - 1)
        # A sum of m products of unit vectors is off by at most m roundings. The exact pass may
        # round as much, and a fold's total, its product and its means all count.
        slack = 6 * _ROUNDING * (sample.z.shape[1] // folds.count + folds.count + 8)
        gains, squares = 1 / divisor, None

        def narrow(stack: Array, power: int) -> Array:
            shape = (*stack.shape[1:], sample.p)
            result = xp.empty(shape, dtype=xp.float32, device=backend.device)
            for fold in range(shape[0]):
                scaled = cast(stack[:, fold, :] * scale[:, None] ** power, xp.float32)
                result = backend.assign(result, (fold, ...), scaled.T)
            return result

        if folds.squares is not None:
            # |s| ≥ cut · w, squared and solved for s.
            factor = mass / (cut * cut * sample.rate) + 2 * divisor - mass
            if np.any(factor <= 0) or np.any(2 * divisor < mass):
                return None
            gains *= np.sqrt(factor * (1 + 4 * _ROUNDING * (sample.z.shape[1] + 8)))
            squares = narrow(folds.squares, 2), narrow(sample.squares(sample.z)[:, None, :], 2)
        bars = xp.minimum(cut**0.5 / xp.maximum(lengths, 1e-300), 1e15)
        means = folds.sums * scale / xp.sqrt(folds.sizes[:, :1])
        arrays = (
            cast(array, xp.float32) for array in (means, bars, backend.asarray(gains / _NEARLY))
        )
        found = cls(
            Sieve(next(arrays), next(arrays), next(arrays), slack), narrow(folds.stack, 1), squares
        )
        return found if gains.max() < 1e15 and found._rounds_as_promised(xp) else None

    def _rounds_as_promised(self, xp: Any) -> bool:
        """A GPU may be set to multiply float32 with fewer digits, as by CUPY_TF32."""
        some = self.data[0, :, : min(128, self.data.shape[2])]
        return bool(
            xp.max(xp.abs(wide(some.T @ some) - wide(some).T @ wide(some))) <= self.sieve.slack / 6
        )

    def products(self, xp: Any, tile: Tile) -> SieveTile:
        """Those of a tile."""

        def cross(stack: Array) -> Array:
            return xp.matrix_transpose(stack[..., tile.rows]) @ stack[..., tile.cols]

        fourth = self.squares and (cross(self.squares[0]), cross(self.squares[1]))
        return SieveTile(tile.rows.start, tile.cols.start, cross(self.data), fourth)


def _agrees(backend: Backend, kernel: Callable[..., Any]) -> bool:
    """Whether a kernel lists what the generic path does, on a tiny input."""
    for adaptive, rows, cols in ((False, (0, 90), (0, 90)), (True, (3, 41), (41, 90))):
        narrow = Narrow.of(trial_folds(backend, backend.xp.float32, adaptive), 0.6 + adaptive)
        assert narrow is not None
        lists, tile = [], Tile(slice(*rows), slice(*cols))
        for sift in (kernel, backend.kernels.sift):
            i, j = sift(narrow.products(backend.xp, tile), narrow.sieve)
            lists.append(np.sort(backend.to_host(i * 90 + j)))
        if not np.array_equal(lists[0], lists[1]):
            return False
    return True


def try_kernels(backend: Backend, dtype: Any) -> Any:
    """The backend's forms of `sift` and `pair_products`, after their trials."""
    return backend.kernels.fused_sieve(dtype, functools.partial(_agrees, backend))


@dataclass(frozen=True)
class _Sift:
    folds: Partition
    narrow: Narrow
    whole_squares: Array | None
    cut: float
    bins: Bins
    count: int
    may_fuse: bool

    @property
    def depth(self) -> int:
        """A CPU's tiles may outgrow its cache, to spare calls. A GPU's must hold every product."""
        return 3 if self.folds.sample.backend.threaded else 2 * self.folds.count

    def __call__(self, strip: Strip) -> tuple[Array, int, Listed]:
        folds, sample, backend = self.folds, self.folds.sample, self.folds.sample.backend
        xp, sift, products = backend.xp, backend.kernels.sift, backend.kernels.pair_products
        if self.may_fuse:
            sift, products = try_kernels(backend, sample.dtype)
        found = [sift(self.narrow.products(xp, tile), self.narrow.sieve) for tile in strip]
        rows, cols = (xp.concat(side) for side in zip(*found, strict=True))
        table = zeros(backend, (self.bins.count, self.count))
        kept = [Listed(rows[:0], cols[:0], zeros(backend, 0, xp.float32))]
        for some in slices(backend, rows.shape[0], 2 * folds.count):
            i, j = rows[some], cols[some]
            entries, whole = folds.at(i, j, products)
            if (large := self._large(entries)) is not None:
                table += table_of(backend, large, False, self.bins, self.count)
            if self.whole_squares is not None:
                fourth = products(self.whole_squares, i, j)[0, :]
                whole = whole / sample.weight_from(
                    fourth, whole, sample.mass, sample.n - 1, sample.rate
                )
            keys = cast(xp.abs(whole) / self.cut, xp.float32)
            index = xp.nonzero(keys >= _NEARLY)[0]
            kept.append(Listed(*(xp.take(array, index) for array in (i, j, keys))))
        return table, rows.shape[0], Listed(*map(xp.concat, zip(*kept, strict=True)))

    def _large(self, entries: FoldTile) -> FoldTile | None:
        """A pair is listed if it passes in any fold, and most pass in only one."""
        xp, (train, _, weight) = self.folds.sample.backend.xp, entries
        passes = xp.abs(train) >= _NEARLY * self.cut * (1.0 if weight is None else weight)
        if not (index := xp.nonzero(xp.reshape(passes, (-1,)))[0]).shape[0]:
            return None
        picked = [
            xp.take(xp.reshape(a, (-1,)), index)[None, None, :] for a in entries if a is not None
        ]
        return FoldTile(picked[0], picked[1], None if weight is None else picked[2])


@dataclass(frozen=True)
class Shortlist:
    """Every entry whose key in the whole sample reaches `cut`, in pieces. Keys are over `cut`."""

    cut: float
    pieces: list[Listed]

    def reaching(self, xp: Any, cutoff: float) -> Iterator[tuple[Array, Array]]:
        """Rows and columns of the entries from about `cutoff` up. It empties the list."""
        while self.pieces:
            rows, cols, keys = self.pieces.pop()
            keep = keys >= min(_NEARLY * cutoff / self.cut, 1e38)
            yield xp.astype(rows[keep], xp.int32), xp.astype(cols[keep], xp.int32)


def sift_all(
    folds: Partition, cut: float, share: float, bins: Bins, count: int, runner: Runner
) -> tuple[np.ndarray, Shortlist | None] | None:
    """A table whose bins are exact from `cut` up; None if far more than `share` is listed."""
    sample, backend, adaptive = folds.sample, folds.sample.backend, folds.squares is not None
    size = sample.p * sample.z.shape[1] * (4 + adaptive * (4 * folds.count + 8) + 16)
    if not backend.memory.fits(size) or (narrow := Narrow.of(folds, cut)) is None:
        return None
    entries, values = sample.p**2 / 2, sample.n * (1 + folds.count * adaptive)
    saved = entries * (_SAVED_SECONDS[0] * folds.count + _SAVED_SECONDS[1] * share * values)
    squares = sample.squares(sample.z)[:, None, :] if adaptive else None
    job = _Sift(
        folds, narrow, squares, cut, bins, count, runner.repays("sieve", sample.dtype, saved)
    )

    def collect(batches: Iterable[Any]) -> tuple[np.ndarray, Shortlist | None] | None:
        total, listed, pieces = zeros(backend, (bins.count, count)), 0, list[Listed]()
        room = min(_KEPT_PER_VARIABLE * sample.p, backend.memory.free() // 200)
        for table, more, piece in batches:
            total, listed, room = total + table, listed + more, room - piece.rows.shape[0]
            pieces.append(piece)
            if room < 0:
                pieces.clear()
            if listed > 2 * _limits.SCREEN_UP_TO_SHARE * entries:
                return None
        return backend.to_host(total), Shortlist(cut, pieces) if room >= 0 else None

    return runner.sweep(job, Triangle(sample.p, sample.n), collect, "cross-validation")
