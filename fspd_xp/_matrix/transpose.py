"""Compare a sparse matrix with its transpose."""

from __future__ import annotations

from typing import Any

from fspd_xp._backend import Array, cast, zeros
from fspd_xp._backend.base import Backend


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
    keys = [cast(m.tocoo().row, xp.int64) * size + m.indices for m in (matrix, mirror)]
    union = xp.unique_values(xp.concat(keys))
    union = xp.sort(union)
    a, b = (zeros(backend, union.shape[0], matrix.dtype) for _ in range(2))
    a[xp.searchsorted(union, keys[0])] = matrix.data
    b[xp.searchsorted(union, keys[1])] = mirror.data
    return cast(union // size, xp.int32), cast(union % size, xp.int32), a, b
