"""NumPy's kernels. Numba is imported only where one of them pays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend.array import Array
from fspd_xp._backend.kernels.base import Bins, FoldData, Kernels, KernelTrial


def numba_compiles() -> bool:
    """False under NUMBA_DISABLE_JIT, which coverage tools set. The generic path then runs."""
    from numba import config

    return not vars(config)["DISABLE_JIT"]


class HostKernels(Kernels):
    """Compiled by Numba, or built on `numpy.bincount`."""

    streams_tiles: ClassVar[bool] = True

    def bin_sums(self, index: Array, columns: Sequence[Array], count: int) -> Array:
        return np.stack([np.bincount(index, column, count) for column in columns], axis=1)

    def can_fuse(self, entries: float, sums: int, dtype: Any, trial: Callable[[], bool]) -> bool:
        if entries < _limits.FUSE_FROM or not numba_compiles():
            return False
        # Now, so that its BLAS is known before threads are limited.
        from fspd_xp._backend.kernels import binning  # noqa: F401

        return True

    def bin_folds(
        self, tile: FoldData, bins: Bins, table: Array, least_key: float | None = None
    ) -> Array | None:
        from fspd_xp._backend.kernels import binning

        return binning.bin_folds(tile, bins, table, least_key)

    def masked_rows(self, work: float, dtype: Any, trial: KernelTrial) -> Callable[..., Any] | None:
        if work < _limits.MASKED_FUSE_FROM or not numba_compiles():
            return None
        from fspd_xp._backend.kernels.masked import masked_rows

        return masked_rows
