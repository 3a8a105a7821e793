"""The NumPy backend."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import array_api_compat.numpy as xp
import numpy as np

from fspd_xp._backend import threads
from fspd_xp._backend.base import Array, Backend, Bins, FoldData, T

#: Entries, over all folds, from which the Numba kernel is used: about p = 1,000.
FUSE_FROM = 2.5e6
#: Below this size NumPy's Cholesky is done before SciPy's faster one could be imported.
_LAPACK_FROM = 700
#: Chunks for each thread, below which starting it costs more than it saves.
_LEAST_CHUNKS = 8
_STREAMED_SIDE = 896


@dataclass(frozen=True)
class HostBackend(Backend):
    """NumPy arrays, SciPy sparse arrays, threads and a Numba kernel."""

    name: ClassVar[str] = "numpy"
    has_sparse: ClassVar[bool] = True
    sparse_products_from: ClassVar[float] = 0
    threaded: ClassVar[bool] = True
    streams_tiles: ClassVar[bool] = True
    chunk: ClassVar[int] = 1 << 17

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        return np.asarray(values, dtype=dtype)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def assign(self, array: Array, index: Any, values: Any) -> Array:
        array[index] = values
        return array

    def set_diagonal(self, block: Array, values: Any, offset: int = 0) -> Array:
        np.fill_diagonal(block[:, offset:], values)
        return block

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        items = list(items)
        count = min(threads.allowed(), max(1, len(items) // _LEAST_CHUNKS))
        size = max(1, min(len(items) // count, 4 * _LEAST_CHUNKS))  # short, for Ctrl-C's sake
        shares = [items[start : start + size] for start in range(0, len(items), size)]
        done = threads.ordered_map(lambda share: list(map(function, share)), shares, count)
        return list(itertools.chain.from_iterable(done))

    def from_rows(
        self,
        shape: tuple[int, int],
        dtype: Any,
        chunks: Iterable[slice],
        compute: Callable[[slice], Array],
        out: Array | None = None,
    ) -> Array:
        array = np.empty(shape, dtype) if out is None else out
        self.map(lambda rows: np.copyto(array[rows], compute(rows)), chunks)
        return array

    def products(self, matrix: Any) -> contextlib.AbstractContextManager[Callable[[Array], Array]]:
        from fspd_xp._backend.products import csr_products, dense_products

        return (dense_products if isinstance(matrix, np.ndarray) else csr_products)(matrix)

    def by_rows(self, symmetric: Array) -> Array:
        return symmetric.T if symmetric.flags.f_contiguous else symmetric

    def cross(self, left: Array, right: Array) -> Array:
        # OpenBLAS has a kernel for small products that skips packing, if neither is transposed.
        small = left.shape[-2] * right.shape[-2] * right.shape[-1] <= 1e6
        return left @ (np.ascontiguousarray(right.mT) if small else right.mT)

    def bin_sums(self, index: Array, columns: Sequence[Array], count: int) -> Array:
        return np.stack([np.bincount(index, column, count) for column in columns], axis=1)

    def can_fuse(self, entries: float, sums: int, dtype: Any, trial: Callable[[], bool]) -> bool:
        if entries >= FUSE_FROM:  # now, so that its BLAS is known before threads are limited
            from fspd_xp._backend import numba_kernel  # noqa: F401
        return entries >= FUSE_FROM

    def bin_folds(
        self, tile: FoldData, bins: Bins, table: Array, least_key: float | None = None
    ) -> Array | None:
        from fspd_xp._backend import numba_kernel

        return numba_kernel.bin_folds(tile, bins, table, least_key)

    def factoring(self) -> contextlib.AbstractContextManager[Any]:
        return threads.favour_scipy()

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

    def tile_side(self, depth: int, n_rows: int, p: int) -> int:
        if depth == 0:
            return _STREAMED_SIDE
        # With few rows the tiles must stay in the L2 cache; with many, the product dominates
        # and larger tiles let BLAS reuse what it has packed.
        elements = 202_000 if n_rows < 1000 else 600_000
        return max(32, math.isqrt(elements // depth) // 16 * 16)


HOST = HostBackend(xp, "cpu")
