"""Compare a sparse matrix with its transpose."""

from __future__ import annotations

from typing import Any

from fspd_xp._backend.base import Array, Backend


def canonical(backend: Backend, matrix: Any, dtype: Any) -> Any:
    """A CSR copy in `dtype` with sorted, distinct indices. The input is not even re-sorted."""
    copy = backend.sparse.csr_array(matrix.copy().tocsr(), dtype=dtype)
    copy.sum_duplicates()
    return copy


def transposed(matrix: Any) -> Any:
    """The transpose, in CSR form."""
    return matrix.T.tocsr()


def mirrored_entries(backend: Backend, matrix: Any) -> tuple[Array, Array, Array, Array] | None:
    """Rows, columns, aᵢⱼ and aⱼᵢ wherever either is stored; None if they are all equal."""
    xp, mirror = backend.xp, transposed(matrix)
    mirror.sum_duplicates()
    parts = ("indptr", "indices", "data")
    if all(bool(xp.all(getattr(matrix, part) == getattr(mirror, part))) for part in parts):
        return None
    size = matrix.shape[0]
    keys = [backend.cast(m.tocoo().row, xp.int64) * size + m.indices for m in (matrix, mirror)]
    union = xp.unique_values(xp.concat(keys))
    union = xp.sort(union)
    a, b = (backend.zeros(union.shape[0], matrix.dtype) for _ in range(2))
    a[xp.searchsorted(union, keys[0])] = matrix.data
    b[xp.searchsorted(union, keys[1])] = mirror.data
    return backend.cast(union // size, xp.int32), backend.cast(union % size, xp.int32), a, b
