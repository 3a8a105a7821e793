"""The float32 pass that lists every entry whose key may reach a cut, in some fold or in all rows.

Only the listed entries are then formed exactly, and binned.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import HOST, Array, Backend, DType, cast, slices, zeros
from fspd_xp._backend.kernels.base import (
    Binned,
    Bins,
    FoldTile,
    PairProducts,
    Sieve,
    Sift,
)
from fspd_xp._methods.threshold.binning_pass import TRIAL_VARIABLES, table_of, trial_folds
from fspd_xp._methods.threshold.single import NEARLY, make_sieve
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.partition import Partition
from fspd_xp._sample.tiles import Strip, Tile, Triangle

#: What the Numba kernels save on one core, at the least: on each entry of each fold, and on each
#: value of a listed pair's data.
_SAVED_PER_ENTRY = 1.8e-9
_SAVED_PER_VALUE = 2.0e-9
#: Entries for each variable, beyond which the list of those that may stay is given up.
_KEPT_PER_VARIABLE = 200


class Listed(NamedTuple):
    """Entries above the diagonal, with their keys in the whole sample as multiples of the cut."""

    rows: Array
    cols: Array
    keys: Array


@dataclass(frozen=True)
class Shortlist:
    """Every entry whose key in the whole sample reaches `cut`, in pieces."""

    folds: Partition
    cut: float
    pieces: list[Listed]

    def reaching(self, cutoff: float) -> tuple[Array, Array]:
        """Rows and columns of the entries from about `cutoff` up. It empties the list."""
        xp = self.folds.sample.backend.xp
        rows, cols, keys = map(xp.concat, zip(*self.pieces, strict=True))
        self.pieces.clear()
        kept = xp.nonzero(keys >= min(NEARLY * cutoff / self.cut, 1e38))[0]
        return xp.take(rows, kept), xp.take(cols, kept)


class Sifted(NamedTuple):
    """A table whose bins are exact from the cut up, and the list unless it grew too long."""

    table: np.ndarray
    shortlist: Shortlist | None


class _Batch(NamedTuple):
    table: Array
    n_listed: int
    kept: list[Listed]


def _agrees(backend: Backend, kernel: Sift) -> bool:
    """Whether a kernel lists what the generic path does, on a tiny input."""
    for adaptive, cut, tile in (
        (False, 0.6, Tile(slice(0, 90), slice(0, 90))),
        (True, 1.6, Tile(slice(3, 41), slice(41, 90))),
    ):
        lists = []
        for where, sift in ((backend, kernel), (HOST, HOST.kernels.sift)):
            sieve = make_sieve(trial_folds(where, 4, adaptive), cut)
            assert sieve is not None
            rows, cols = map(where.to_host, sift(sieve, *tile))
            lists.append(np.sort(rows * TRIAL_VARIABLES + cols))
        if not np.array_equal(lists[0], lists[1]):
            return False
    return True


def try_kernels(backend: Backend, dtype: DType) -> tuple[Sift, PairProducts]:
    """The backend's forms of `sift` and `pair_products`, after their trials."""
    return backend.kernels.fused_sieve(dtype, functools.partial(_agrees, backend))


@dataclass(frozen=True)
class _Sift:
    """The job that lists a strip's entries, and bins them."""

    folds: Partition
    sieve: Sieve
    cut: float
    bins: Bins
    count: int  # of moments
    may_fuse: bool

    @property
    def _in_one_kernel(self) -> bool:
        return self.may_fuse and self.folds.sample.backend.kernels.streams_tiles

    @property
    def depth(self) -> int:
        """A CPU's tiles may outgrow its cache, to spare calls. A GPU's must hold every product."""
        if self._in_one_kernel:
            return 0
        return 3 if self.folds.sample.backend.threaded else self.folds.count

    def __call__(self, strip: Strip) -> _Batch:
        backend = self.folds.sample.backend
        xp = backend.xp
        table = zeros(backend, (self.bins.count, self.count))
        n_listed = 0
        no_index = zeros(backend, 0, xp.int32)
        kept = [Listed(no_index, no_index, zeros(backend, 0, xp.float32))]
        pieces = self._fused(strip) if self._in_one_kernel else self._in_steps(strip)
        for moments, rows, cols, keys in pieces:
            n_listed += rows.shape[0]
            table += moments[:, : self.count]
            keys = cast(keys / self.cut, xp.float32)
            index = xp.nonzero(keys >= NEARLY)[0]
            kept.append(Listed(xp.take(rows, index), xp.take(cols, index), xp.take(keys, index)))
        return _Batch(table, n_listed, kept)

    def _fused(self, strip: Strip) -> Iterator[Binned]:
        kernels = self.folds.sample.backend.kernels
        for tile in strip:
            yield kernels.screen_tile(self.sieve, self.folds.pair_data(), self.bins, *tile)

    def _in_steps(self, strip: Strip) -> Iterator[Binned]:
        folds = self.folds
        backend = folds.sample.backend
        xp = backend.xp
        sift: Sift = backend.kernels.sift
        products: PairProducts = backend.kernels.pair_products
        if self.may_fuse:
            sift, products = try_kernels(backend, folds.sample.dtype)
        found = [sift(self.sieve, *tile) for tile in strip]
        all_rows, all_cols = (cast(xp.concat(side), xp.int32) for side in zip(*found, strict=True))
        for some in slices(backend, all_rows.shape[0], 2 * folds.count):
            rows = all_rows[some]
            cols = all_cols[some]
            entries, whole = folds.at(rows, cols, products)
            if folds.squares is not None:
                whole = whole / folds.whole_weights_at(rows, cols, whole, products)
            table = table_of(backend, self._reaching_cut(entries), False, self.bins, self.count)
            yield Binned(table, rows, cols, xp.abs(whole))

    def _reaching_cut(self, entries: FoldTile) -> FoldTile:
        """A pair is listed if it passes in any fold, and most pass in only one.

        The others fall in bins that are not used. A device bins them faster than it drops them.
        """
        backend = self.folds.sample.backend
        if not backend.threaded:
            return entries
        xp = backend.xp
        train, test, weight = entries
        passes = xp.abs(train) >= NEARLY * self.cut * (1.0 if weight is None else weight)
        index = xp.nonzero(xp.reshape(passes, (-1,)))[0]

        def pick(array: Array) -> Array:
            return xp.take(xp.reshape(array, (-1,)), index)[None, None, :]

        return FoldTile(pick(train), pick(test), None if weight is None else pick(weight))


def sift_all(
    folds: Partition, cut: float, share: float, bins: Bins, count: int, runner: Runner
) -> Sifted | None:
    """The whole pass, which is expected to list `share` of the entries. None if it cannot pay."""
    sample = folds.sample
    backend = sample.backend
    adaptive = folds.squares is not None
    bytes_per_value = 28 + 4 * folds.count if adaptive else 20
    if not backend.memory.fits(bytes_per_value * sample.values_held):
        return None
    if (sieve := make_sieve(folds, cut)) is None:
        return None

    n_entries = sample.p**2 / 2
    values_per_pair = sample.n * (1 + folds.count) if adaptive else sample.n
    saved = n_entries * (
        _SAVED_PER_ENTRY * folds.count + _SAVED_PER_VALUE * share * values_per_pair
    )
    job = _Sift(folds, sieve, cut, bins, count, runner.repays("sieve", sample.dtype, saved))

    def collect(batches: Iterable[_Batch]) -> Sifted | None:
        total = zeros(backend, (bins.count, count))
        n_listed = 0
        pieces: list[Listed] = []
        room = min(_KEPT_PER_VARIABLE * sample.p, backend.memory.free() // 200)
        for batch in batches:
            total = total + batch.table
            n_listed += batch.n_listed
            if n_listed > 2 * _limits.SCREEN_UP_TO_SHARE * n_entries:
                return None
            room -= sum(piece.rows.shape[0] for piece in batch.kept)
            pieces += batch.kept
            if room < 0:  # the first stage will take a pass of its own
                pieces.clear()
        shortlist = Shortlist(replace(folds, squares=None), cut, pieces)  # those may leave memory
        return Sifted(backend.to_host(total), shortlist if room >= 0 else None)

    return runner.sweep(job, Triangle(sample.p, sample.n), collect, "cross-validation", job.depth)
