"""The NumPy backend."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import array_api_compat.numpy as xp
import numpy as np

from fspd_xp._backend.base import Array, Backend, Bins, FoldGrams

#: Entries, over all folds, from which the Numba kernel repays the second that loading it takes.
FUSE_FROM = 2.5e7
#: Below this size NumPy's Cholesky is done before SciPy's faster one could be imported.
_LAPACK_FROM = 700


@dataclass(frozen=True)
class HostBackend(Backend):
    """NumPy arrays, SciPy sparse arrays, threads and a Numba kernel."""

    name: ClassVar[str] = "numpy"
    has_sparse: ClassVar[bool] = True
    threaded: ClassVar[bool] = True
    chunk: ClassVar[int] = 1 << 17

    def __reduce__(self) -> str:
        return "HOST"

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        return np.asarray(values, dtype=dtype)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def assign(self, array: Array, index: Any, values: Any) -> Array:
        array[index] = values
        return array

    def bin_sums(self, index: Array, columns: Sequence[Array], count: int) -> Array:
        return np.stack([np.bincount(index, column, count) for column in columns], axis=1)

    def can_fuse(self, entries: float, bins: Bins) -> bool:
        return entries >= FUSE_FROM

    def bin_folds(self, tile: FoldGrams, bins: Bins, table: Array) -> None:
        from fspd_xp._backend import numba_kernel

        numba_kernel.bin_folds(tile, bins, table)

    def cholesky(self, matrix: Array) -> Array | None:
        if matrix.shape[0] < _LAPACK_FROM:
            return super().cholesky(matrix)
        from scipy.linalg import get_lapack_funcs

        # The transpose is the same matrix in LAPACK's order, which saves a transposing copy.
        lower, info = get_lapack_funcs("potrf", (matrix,))(matrix.T, lower=True)
        return lower if info == 0 and np.all(np.diagonal(lower) > 0) else None

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        from scipy.linalg import cho_solve

        return cho_solve((lower, True), rhs, check_finite=False)

    @property
    def sparse(self) -> Any:
        import scipy.sparse

        return scipy.sparse

    def tile_side(self, depth: int, n_rows: int) -> int:
        # With few rows the tiles must stay in the L2 cache; with many, the product dominates
        # and larger tiles let BLAS reuse what it has packed.
        elements = 90_000 if n_rows < 1000 else 600_000
        return max(32, math.isqrt(elements // depth) // 16 * 16)


HOST = HostBackend(xp, "cpu")
