"""The pass that fills the table of `binning`, through a fused kernel where there is one."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, itemsize, zeros
from fspd_xp._backend.kernels.base import Bins, FoldTile
from fspd_xp._methods.threshold import shortlist
from fspd_xp._methods.threshold.binning import make_bins, moments
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.folds import Folds, Partition
from fspd_xp._sample.sample import Sample, TallSample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Strip, Tile, Triangle

#: Makes the table of one tile: (folds, tile, bins, moments) -> table.
_Binner = Callable[[Partition, Tile, Bins, int], Array]


def _agrees(backend: Backend, dtype: Any, binner: _Binner) -> bool:
    """Whether a kernel matches the generic path on a tiny input, in each of its modes."""
    z = np.random.default_rng(0).standard_normal((90, 12))
    sample = Sample(backend, backend.asarray(z - z.mean(axis=1, keepdims=True), dtype), 12)
    # In float32, rounding may put a few of the entries in a neighbouring bin.
    tolerance = 1e-9 if itemsize(backend.xp, dtype) == 8 else 5e-3
    for adaptive, edges, count, tile in (
        (False, np.arange(8) / 4, 4, Tile(slice(0, 90), slice(0, 90))),
        (True, np.sqrt(np.arange(8)) / 3, 6, Tile(slice(0, 41), slice(41, 90))),
    ):
        folds = Partition.of(sample, Splits.random(12, 3, 0), adaptive)
        bins = make_bins(backend, edges)
        plain = moments(backend, next(folds.covariances(tile)), tile.on_diagonal, bins, count)
        table = binner(folds, tile, bins, count)
        found, wanted = (np.array(backend.to_host(sums)) for sums in (table, plain))
        for sums in (found, wanted):  # neither the bin of t², nor the weights of zeros, matter
            sums[:, 3], sums[:2, 0] = sums[:, 3].sum(), 0
        if not np.all(np.abs(found - wanted) <= tolerance * np.abs(wanted).max(axis=0)):
            return False
    return True


def _fused(folds: Partition, tile: Tile, bins: Bins, count: int) -> Array:
    table = zeros(folds.sample.backend, (bins.count, count))
    folds.sample.backend.kernels.bin_folds(folds.data(tile), bins, table)
    return table


def _table_of(backend: Backend, entries: FoldTile, tile: Tile, bins: Bins, count: int) -> Array:
    """Bin covariances that are ready, through a kernel where there is one."""

    def trial(kernel: Callable[..., Array]) -> bool:
        def binner(folds: Partition, tile: Tile, bins: Bins, count: int) -> Array:
            return kernel(next(folds.covariances(tile)), tile.on_diagonal, bins, count)

        return _agrees(backend, entries.train.dtype, binner)

    table = backend.kernels.bin_entries(entries, tile.on_diagonal, bins, count, trial)
    return moments(backend, entries, tile.on_diagonal, bins, count) if table is None else table


@dataclass(frozen=True)
class _BinMoments:
    """The job that fills the table, and lists the entries whose keys reach `least_key`."""

    folds: Folds
    bins: Bins
    count: int
    least_key: float | None = None

    @property
    def fused(self) -> Partition | None:
        """The folds, if the backend has a kernel for them."""
        folds, sample = self.folds, self.folds.sample
        if not isinstance(folds, Partition) or isinstance(sample, TallSample):
            return None
        backend, dtype, entries = sample.backend, sample.z.dtype, folds.count * sample.p**2 / 2
        trial = functools.partial(_agrees, backend, dtype, _fused)
        return (
            folds
            if backend.kernels.can_fuse(entries, self.bins.count * self.count, dtype, trial)
            else None
        )

    @property
    def depth(self) -> int:
        if not self.fused:
            return 4 * self.folds.depth
        if not self.folds.sample.backend.kernels.streams_tiles:
            return 2 * self.folds.count
        return 0 if self.folds.sample.p > _limits.FEW_TILES_UP_TO else 1

    def __call__(self, strip: Strip) -> tuple[Array, shortlist.Listed | None]:
        sample, backend, fused = self.folds.sample, self.folds.sample.backend, self.fused
        table, found = zeros(backend, (self.bins.count, self.count)), []
        for tile in strip:
            if fused is None:
                for entries in self.folds.covariances(tile):
                    table += _table_of(backend, entries, tile, self.bins, self.count)
                continue
            records = backend.kernels.bin_folds(fused.data(tile), self.bins, table, self.least_key)
            if records is not None:
                found.append((tile, records))
        if not (fused and found):
            return table, None
        return table, shortlist.join(sample, found, adaptive=fused.squares is not None)


def fill_table(
    folds: Folds, edges: np.ndarray, count: int, adaptive: bool, runner: Runner
) -> tuple[np.ndarray, shortlist.Shortlist | None]:
    """The moments in the bins between `edges`, and the largest entries where that is free."""
    sample, backend = folds.sample, folds.sample.backend
    job = _BinMoments(folds, make_bins(backend, edges), count)
    if job.fused and backend.kernels.streams_tiles:
        job = replace(job, least_key=shortlist.pilot_cutoff(sample, adaptive))

    def collect(batches: Iterable[Any]) -> tuple[np.ndarray, shortlist.Shortlist | None]:
        total, room = zeros(backend, (job.bins.count, count)), 3 * shortlist.PER_VARIABLE * sample.p
        listed = shortlist.Shortlist(job.least_key, []) if job.least_key else None
        for table, piece in batches:
            total += table
            if listed and piece and (room := room - piece.rows.shape[0]) >= 0:
                listed.pieces.append(piece)
            else:  # the pilot was too hopeful, or a worker's backend makes no list
                listed = None
        return backend.to_host(total), listed

    plan = Triangle(sample.p, sample.n)
    return runner.sweep(job, plan, collect, "cross-validation")
