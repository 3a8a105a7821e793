"""The pass that fills the table of `binning`, through a fused kernel where there is one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, itemsize, zeros
from fspd_xp._backend.kernels.base import Bins, FoldTile
from fspd_xp._methods.threshold.binning import make_bins, moments
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.folds import Folds
from fspd_xp._sample.partition import Partition
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Strip, Tile, Triangle, add_up

#: What the Numba kernel saves on each entry of each fold, at the least, on one core.
_SAVED_SECONDS = 8e-9
#: Makes the table of one tile: (folds, tile, bins, moments) -> table.
_Binner = Callable[[Partition, Tile, Bins, int], Array]


def trial_folds(backend: Backend, dtype: Any, adaptive: bool) -> Partition:
    """A tiny input, on which a kernel is compared with the generic path."""
    z = np.random.default_rng(0).standard_normal((90, 12))
    sample = Sample(backend, backend.asarray(z - z.mean(axis=1, keepdims=True), dtype), 12)
    return Partition.of(sample, Splits.random(12, 3, 0), adaptive)


def _agrees(backend: Backend, dtype: Any, binner: _Binner) -> bool:
    """Whether a kernel matches the generic path on a tiny input, in each of its modes."""
    # In float32, rounding may put a few of the entries in a neighbouring bin.
    tolerance = 1e-9 if itemsize(backend.xp, dtype) == 8 else 5e-3
    for adaptive, edges, count, tile in (
        (False, np.arange(8) / 4, 4, Tile(slice(0, 90), slice(0, 90))),
        (True, np.sqrt(np.arange(8)) / 3, 6, Tile(slice(0, 41), slice(41, 90))),
    ):
        folds = trial_folds(backend, dtype, adaptive)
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


def table_of(
    backend: Backend, entries: FoldTile, on_diagonal: bool, bins: Bins, count: int
) -> Array:
    """Bin covariances that are ready, through a kernel where there is one."""

    def trial(kernel: Callable[..., Array]) -> bool:
        def binner(folds: Partition, tile: Tile, bins: Bins, count: int) -> Array:
            return kernel(next(folds.covariances(tile)), tile.on_diagonal, bins, count)

        return _agrees(backend, entries.train.dtype, binner)

    table = backend.kernels.bin_entries(entries, on_diagonal, bins, count, trial)
    return moments(backend, entries, on_diagonal, bins, count) if table is None else table


@dataclass(frozen=True)
class _BinMoments:
    """The job that fills the table."""

    folds: Folds
    bins: Bins
    count: int
    may_fuse: bool

    @property
    def fused(self) -> Partition | None:
        """The folds, if the backend has a kernel for them."""
        folds, backend, dtype = self.folds, self.folds.sample.backend, self.folds.sample.dtype
        if not (self.may_fuse and isinstance(folds, Partition)):
            return None
        trial = functools.partial(_agrees, backend, dtype, _fused)
        return (
            folds if backend.kernels.can_fuse(self.bins.count * self.count, dtype, trial) else None
        )

    @property
    def depth(self) -> int:
        if not self.fused:
            return 4 * self.folds.depth
        if not self.folds.sample.backend.kernels.streams_tiles:
            return 2 * self.folds.count
        return 0 if self.folds.sample.p > _limits.FEW_TILES_UP_TO else 1

    def __call__(self, strip: Strip) -> Array:
        backend, fused = self.folds.sample.backend, self.fused
        table = zeros(backend, (self.bins.count, self.count))
        for tile in strip:
            if fused is not None:
                backend.kernels.bin_folds(fused.data(tile), self.bins, table)
                continue
            for entries in self.folds.covariances(tile):
                table += table_of(backend, entries, tile.on_diagonal, self.bins, self.count)
        return table


def fill_table(folds: Folds, bins: Bins, count: int, runner: Runner) -> np.ndarray:
    """The moments of all entries above the diagonal."""
    sample = folds.sample
    saved = _SAVED_SECONDS * folds.count * sample.p**2 / 2
    may_fuse = isinstance(folds, Partition) and runner.repays("binning", sample.dtype, saved)
    job, plan = _BinMoments(folds, bins, count, may_fuse), Triangle(sample.p, sample.n)
    return sample.backend.to_host(runner.sweep(job, plan, add_up, "cross-validation"))
