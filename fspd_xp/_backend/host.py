"""The NumPy backend."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import array_api_compat.numpy as xp
import numpy as np

from fspd_xp import _limits
from fspd_xp._backend.array import Array, DType
from fspd_xp._backend.base import Backend
from fspd_xp._backend.kernels.base import Kernels
from fspd_xp._backend.kernels.host import HostKernels

_STREAMED_SIDE = 896


@dataclass(frozen=True)
class HostBackend(Backend):
    """The CPU's backend: NumPy arrays, SciPy sparse arrays, threads and Numba kernels."""

    name: ClassVar[str] = "numpy"
    has_sparse: ClassVar[bool] = True
    threaded: ClassVar[bool] = True

    def __reduce__(self) -> str:
        """Pickle the one instance by name, so that a matrix can travel to a worker."""
        return "HOST"

    @functools.cached_property
    def kernels(self) -> Kernels:
        return HostKernels(self.xp, self.device)

    def chunk_of(self, total: int) -> int:
        return 1 << 17

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        return np.asarray(values, dtype=dtype)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def assign(self, array: Array, index: Any, values: Any) -> Array:
        array[index] = values
        return array

    def set_diagonal(self, block: Any, values: Any, offset: int = 0) -> Array:
        np.fill_diagonal(block[:, offset:], values)
        return block

    def by_rows(self, symmetric: Any) -> Array:
        return symmetric.T if symmetric.flags.f_contiguous else symmetric

    def cross(self, left: Array, right: Any) -> Array:
        # OpenBLAS has a kernel for small products that skips packing, if neither is transposed.
        small = left.shape[-2] * right.shape[-2] * right.shape[-1] <= _limits.SMALL_PRODUCT_UP_TO
        return left @ (np.ascontiguousarray(right.mT) if small else right.mT)

    def cholesky(self, matrix: Array, overwrite: bool = False) -> Array | None:
        # NumPy would factor float32 in float64, and so pass what fails in its own dtype.
        if matrix.shape[0] < _limits.LAPACK_FROM and matrix.dtype == np.float64:
            return super().cholesky(matrix)
        from scipy.linalg import get_lapack_funcs

        # The transpose is the same matrix in LAPACK's order, which saves a transposing copy.
        lower, info = get_lapack_funcs("potrf", (matrix,))(
            matrix.T, lower=True, overwrite_a=overwrite
        )
        return lower if info == 0 and np.all(np.diagonal(lower) > 0) else None

    def lower_solve(self, lower: Array, rhs: Array) -> Array:
        from scipy.linalg import solve_triangular

        return solve_triangular(lower, rhs, lower=True, check_finite=False)

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        from scipy.linalg import cho_solve

        return cho_solve((lower, True), rhs, check_finite=False)

    @property
    def sparse(self) -> Any:
        import scipy.sparse

        return scipy.sparse

    def tile_side(self, depth: int, n_rows: int, p: int) -> int:
        if depth == 0:
            return _STREAMED_SIDE
        # With few rows the tiles must stay in the L2 cache; with many, the product dominates
        # and larger tiles let BLAS reuse what it has packed.
        elements = 202_000 if n_rows < _limits.LARGE_TILES_FROM_ROWS else 600_000
        return max(32, math.isqrt(elements // depth) // 16 * 16)


HOST = HostBackend(xp, "cpu")
