"""Make arrays on a backend's device, and walk them in chunks that suit it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fspd_xp._backend.array import Array, DType
from fspd_xp._backend.base import Backend


def zeros(backend: Backend, shape: int | tuple[int, ...], dtype: DType = None) -> Array:
    """Zeros on the device, in float64 by default."""
    dtype = backend.xp.float64 if dtype is None else dtype
    return backend.xp.zeros(shape, dtype=dtype, device=backend.device)


def eye(backend: Backend, size: int, dtype: DType = None) -> Array:
    """An identity matrix on the device, in float64 by default."""
    dtype = backend.xp.float64 if dtype is None else dtype
    return backend.xp.eye(size, dtype=dtype, device=backend.device)


def arange(backend: Backend, start: int, stop: int) -> Array:
    """Consecutive int64 values on the device."""
    return backend.xp.arange(start, stop, dtype=backend.xp.int64, device=backend.device)


def slices(backend: Backend, length: int, width: int, temporaries: int = 0) -> Iterator[slice]:
    """Cut `length` items of `width` elements each into chunks.

    Work that makes many `temporaries` of a chunk gets smaller ones if memory is short.
    """
    chunk = backend.chunk_of(length * width)
    if temporaries and not backend.threaded:
        chunk = min(chunk, max(1024, backend.memory.free() // (16 * temporaries)))
    step = max(1, chunk // max(width, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def where_true(backend: Backend, mask: Array) -> np.ndarray:
    """Positions of the true entries of a vector, on the host."""
    return backend.to_host(backend.xp.nonzero(mask)[0])


def with_rows(backend: Backend, array: Array, index: np.ndarray, rows: Array) -> Array:
    """Copy an array, with `rows` in the places `index` of its first axis.

    Not every library can assign by an index, so the new rows are appended and then taken.
    """
    source = np.arange(array.shape[0])
    source[index] = array.shape[0] + np.arange(index.size)
    return backend.xp.take(backend.xp.concat([array, rows]), backend.asarray(source), axis=0)
