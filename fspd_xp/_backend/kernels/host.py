"""NumPy's kernels. Numba is imported only where one of them pays."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend.array import Array, DType
from fspd_xp._backend.kernels import readiness
from fspd_xp._backend.kernels.base import (
    BinnedPairs,
    Bins,
    FoldData,
    Kernels,
    Need,
    PairData,
    ScreeningBounds,
)


class HostKernels(Kernels):
    """The inner loops on the CPU, compiled by Numba or built on `numpy.add.at`."""

    streams_tiles: ClassVar[bool] = True
    gathered: ClassVar[int] = 1 << 15

    def bin_sums(self, index: Array, columns: Sequence[Array], count: int) -> Array:
        places = np.asarray(index, np.intp)
        sums: Any = np.zeros((len(columns), count))
        for total, column in zip(sums, columns, strict=True):
            np.add.at(total, places, column)  # faster than bincount, which reads the index twice
        return sums.T

    def repays(self, need: Need) -> bool:
        return readiness.repays(need)

    def fused_binning(self, n_sums: int, dtype: DType) -> Callable[[FoldData, Bins, int], Array]:
        def bin_folds(tile: FoldData, bins: Bins, n_moments: int) -> Array:
            from fspd_xp._backend.kernels import binning

            table: Any = binning.bin_folds(tile, bins, n_moments)
            readiness.has_run("binning", dtype)
            return table

        return bin_folds

    def sift_depth(self, n_parts: int) -> int:
        return min(n_parts, 3)  # the tiles may outgrow the cache, which spares calls

    def sift(
        self, bounds: ScreeningBounds, rows: slice, cols: slice, share: float
    ) -> tuple[Array, Array]:
        row_bars, col_bars = np.asarray(bounds.bars[rows]), np.asarray(bounds.bars[cols])
        least = row_bars.min() * col_bars.min()
        is_plain = not bounds.means.shape[0] and bounds.squares is None
        if not (is_plain and row_bars.max() * col_bars.max() <= 1.01 * least):
            return super().sift(bounds, rows, cols, share)
        # A fixed threshold on like variances: one bar serves the tile, which saves three passes.
        sizes = np.asarray(self.tile_products(bounds.data, rows, cols))[0]
        keep = np.abs(sizes, out=sizes) >= least / bounds.gains[-1] - bounds.slack
        own_rows, own_cols = np.divmod(np.flatnonzero(keep).astype(np.int32), keep.shape[1])
        above = own_rows + rows.start < own_cols + cols.start
        return own_rows[above] + rows.start, own_cols[above] + cols.start

    def _dots(self, left: Array, right: Array) -> Array:
        return np.einsum("pfk,pfk->pf", left, right)

    def screen_tile(
        self, bounds: ScreeningBounds, pairs: PairData, bins: Bins, rows: slice, cols: slice
    ) -> BinnedPairs:
        from fspd_xp._backend.kernels.sieve import screen_tile

        binned = screen_tile(bounds, pairs, bins, rows, cols)
        readiness.has_run("sieve", pairs.stack.dtype)
        return binned

    def masked_rows(self, work: float, dtype: DType) -> Callable[..., Any] | None:
        if work < _limits.MASKED_FUSE_FROM or not readiness.compiles():
            return None
        from fspd_xp._backend.kernels.masked import masked_rows

        def rows(*arguments: Any) -> None:
            masked_rows(*arguments)
            readiness.has_run("masked", dtype)

        return rows

    def announce_masked(self, work: float, dtype: DType, announce: Callable[[str], None]) -> None:
        if work >= _limits.MASKED_FUSE_FROM and readiness.compiles():
            readiness.announce_compiling(Need("masked", dtype, math.inf, announce))
