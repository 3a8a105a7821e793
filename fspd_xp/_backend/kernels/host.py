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
    Binned,
    Bins,
    FoldData,
    Kernels,
    KernelTrial,
    Need,
    PairData,
    Sieve,
)


class HostKernels(Kernels):
    """Compiled by Numba, or built on `numpy.add.at`."""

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

    def can_fuse(self, sums: int, dtype: DType, trial: Callable[[], bool]) -> bool:
        return True

    def bin_folds(self, tile: FoldData, bins: Bins, table: Array) -> None:
        from fspd_xp._backend.kernels import binning

        binning.bin_folds(tile, bins, table)
        readiness.has_run("binning", tile.data[0].dtype)

    def _dots(self, left: Array, right: Array) -> Array:
        return np.einsum("pfk,pfk->pf", left, right)

    def screen_tile(
        self, sieve: Sieve, pairs: PairData, bins: Bins, rows: slice, cols: slice
    ) -> Binned:
        from fspd_xp._backend.kernels.sieve import screen_tile

        binned = screen_tile(sieve, pairs, bins, rows, cols)
        readiness.has_run("sieve", pairs.stack.dtype)
        return binned

    def masked_rows(
        self, work: float, dtype: DType, trial: KernelTrial
    ) -> Callable[..., Any] | None:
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
