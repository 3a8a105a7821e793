"""The pass that fills the table of `binning`, through a fused kernel where there is one."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import HOST, Array, Backend, DType, itemsize, zeros
from fspd_xp._backend.kernels.base import Bins, FoldTile
from fspd_xp._methods.threshold.binning import HELD_OUT, make_bins, moments
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.folds import Folds
from fspd_xp._sample.partition import Partition
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Strip, Tile, Triangle, add_up

#: What the Numba kernel saves on each entry of each fold, at the least, on one core.
_SAVED_SECONDS = 12e-9
#: Makes the table of one tile: (folds, tile, bins, moments) -> table.
_Binner = Callable[[Partition, Tile, Bins, int], Array]
TRIAL_VARIABLES = 90


def trial_folds(backend: Backend, size: int, adaptive: bool) -> Partition:
    """A tiny input in floats of `size` bytes, on which a kernel is compared with its twin."""
    z = np.random.default_rng(0).standard_normal((TRIAL_VARIABLES, 12))
    z = (z - z.mean(axis=1, keepdims=True)).astype(f"f{size}")
    sample = CompleteSample(HOST, 12, z)
    return Partition.of(sample, Splits.random(12, 3, 0), adaptive).on(backend)


def _agrees(backend: Backend, dtype: DType, binner: _Binner) -> bool:
    """Whether a kernel matches the generic path on a tiny input, in each of its modes.

    The generic path runs on the host, where it has nothing to compile.
    """
    size = itemsize(backend.xp, dtype)
    # In float32, rounding may put a few of the entries in a neighbouring bin.
    tolerance = 1e-9 if size == 8 else 5e-3
    for adaptive, edges, count, tile in (
        (False, np.arange(8) / 4, 4, Tile(slice(0, 90), slice(0, 90))),
        (True, np.sqrt(np.arange(8)) / 3, 6, Tile(slice(0, 41), slice(41, 90))),
    ):
        entries = next(trial_folds(HOST, size, adaptive).covariances(tile))
        wanted = np.array(moments(HOST, entries, tile.on_diagonal, make_bins(HOST, edges), count))
        table = binner(trial_folds(backend, size, adaptive), tile, make_bins(backend, edges), count)
        found = np.array(backend.to_host(table))
        for sums in (found, wanted):
            sums[:, HELD_OUT] = sums[:, HELD_OUT].sum()  # only its total counts
            sums[:2, 0] = 0  # and the weights of zeros not at all
        if not np.all(np.abs(found - wanted) <= tolerance * np.abs(wanted).max(axis=0)):
            return False
    return True


def _fused(folds: Partition, tile: Tile, bins: Bins, count: int) -> Array:
    backend = folds.sample.backend
    table = zeros(backend, (bins.count, count))
    backend.kernels.bin_folds(folds.data(tile), bins, table)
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
    count: int  # of moments
    may_fuse: bool

    @property
    def fused(self) -> Partition | None:
        """The folds, if the backend has a kernel for them."""
        if not (self.may_fuse and isinstance(self.folds, Partition)):
            return None
        backend = self.folds.sample.backend
        dtype = self.folds.sample.dtype
        trial = functools.partial(_agrees, backend, dtype, _fused)
        can_fuse = backend.kernels.can_fuse(self.bins.count * self.count, dtype, trial)
        return self.folds if can_fuse else None

    @property
    def depth(self) -> int:
        if not self.fused:
            return 4 * self.folds.depth
        if not self.folds.sample.backend.kernels.streams_tiles:
            return 2 * self.folds.count
        # Numba's kernel holds no tile. A depth of 1 still makes enough of them for the threads.
        return 0 if self.folds.sample.p > _limits.FEW_TILES_UP_TO else 1

    def __call__(self, strip: Strip) -> Array:
        backend = self.folds.sample.backend
        fused = self.fused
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
    # The generic path holds the interpreter for most of its time.
    may_fuse = isinstance(folds, Partition) and runner.repays(
        "binning", sample.dtype, saved, threaded=False
    )
    job = _BinMoments(folds, bins, count, may_fuse)
    table = runner.sweep(job, Triangle(sample.p, sample.n), add_up, "cross-validation", job.depth)
    return sample.backend.to_host(table)
