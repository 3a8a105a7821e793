"""Bring whatever a user multiplies or solves with to the device of the matrix."""

from __future__ import annotations

from typing import Any

import array_api_compat
import numpy as np

from fspd_xp._backend.array import Array, DType, cast, float_type
from fspd_xp._backend.base import Backend
from fspd_xp._backend.choose import backend_of, is_sparse, to_host
from fspd_xp._backend.chunked import Chunked, is_chunked
from fspd_xp._backend.tensors import from_tensor, is_tensor


def is_device_array(values: Any) -> bool:
    """Whether this is a dense array of some library other than NumPy."""
    return not isinstance(values, np.ndarray | np.generic) and bool(
        array_api_compat.is_array_api_obj(values)
    )


def moved(backend: Backend, array: Array) -> Array:
    """A dense array of any backend, on this one."""
    if is_device_array(array) and backend_of(array) == backend:
        return array
    return backend.asarray(to_host(array) if is_device_array(array) else array)


def stacked(rows: Any, name: str) -> Any:
    """A list of device arrays, a tensor or a Dask array as one array; anything else as it is."""
    if not isinstance(rows, list | tuple) or not rows:
        return Chunked(rows).whole() if is_chunked(rows) else from_tensor(rows)
    if is_tensor(rows[0]):
        rows = list(map(from_tensor, rows))
    if isinstance(rows[0], list | tuple) and any(map(is_device_array, rows[0][:1])):
        rows = [stacked(row, name) for row in rows]
    first = (
        next(filter(is_device_array, rows), None) if len(set(map(type, rows)) - _PLAIN) else None
    )
    if first is None:
        return rows
    backend = backend_of(first)
    with backend.scope():
        rows = [moved(backend, row) for row in rows]
        if len({tuple(row.shape) for row in rows}) > 1:
            raise ValueError(f"{name} is not rectangular. Give every row the same length.")
        return backend.xp.stack(rows)


_PLAIN = {float, int, list, tuple, np.ndarray}


def dense_values(values: Any, name: str) -> Array:
    """An array, frame, sparse array or list as a dense array, wherever it lives."""
    values = stacked(values, name)
    if hasattr(values, "to_cupy"):  # cuDF
        return values.to_cupy(dtype=np.float64, na_value=np.nan)
    if is_sparse(values):
        with backend_of(values).scope():
            return values.toarray()
    return values if is_device_array(values) else np.asarray(values)


def operand(backend: Backend, values: Any, p: int, dtype: DType, name: str) -> Array:
    """A checked vector or matrix for a product with a p × p matrix of `dtype` on `backend`."""
    values = dense_values(values, name)
    xp = array_api_compat.array_namespace(values)
    if not xp.isdtype(values.dtype, ("bool", "integral", "real floating")):
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}.")
    if values.ndim not in (1, 2) or values.shape[0] != p:
        raise ValueError(f"{name} must have shape ({p},) or ({p}, k), not {tuple(values.shape)}.")
    values = moved(backend, values)
    return cast(values, backend.xp.result_type(float_type(backend.xp, values.dtype), dtype))


def from_the_left(symmetric: Any, other: Any) -> Any:
    """``other @ symmetric``, by way of the product from the right."""
    other = other if hasattr(other, "ndim") else dense_values(other, "the left operand")
    return (symmetric @ other.T).T if other.ndim == 2 else symmetric @ other


def dispatch_ufunc(
    owner: Any, ufunc: Any, method: str, inputs: tuple[Any, ...], options: Any
) -> Any:
    """Keep NumPy and CuPy from densifying for ``v @ owner``; all else sees the dense matrix."""
    if ufunc.__name__ == "matmul" and method == "__call__" and not options:
        return from_the_left(owner, inputs[0]) if inputs[1] is owner else owner @ inputs[1]
    if any(isinstance(array, type(owner)) for array in options.get("out", ())):
        return NotImplemented
    arrays = [np.asarray(value) if isinstance(value, type(owner)) else value for value in inputs]
    if (device := next(filter(is_device_array, arrays), None)) is None:
        return getattr(ufunc, method)(*arrays, **options)
    with (backend := backend_of(device)).scope():
        arrays = [moved(backend, a) if isinstance(a, np.ndarray) else a for a in arrays]
        return (ufunc if method == "__call__" else getattr(ufunc, method))(*arrays, **options)
