"""CuPy's Array API namespace, less two of its traps.

Sums and extremes of plain numbers are built into CuPy's wheel. For any other reduction it compiles
a kernel on CUB's headers, which takes twenty times as long as other kernels do. So those
reductions are put in terms of the built-in ones.

CuPy calls cuSOLVER through its 32-bit interface, which fails on large matrices. So those are
refused.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from fspd_xp import _limits
from fspd_xp._errors import TooLargeError

DeviceArray: TypeAlias = Any  # a cupy.ndarray, which has no types
_Axis: TypeAlias = int | tuple[int, ...] | None

_SOLVERS = ("cholesky", "eigh", "eigvalsh", "inv", "pinv", "qr", "solve", "svd")


def check_countable(size: int, what: str) -> None:
    """Refuse work on more elements than NVIDIA's libraries, or our kernels, can count."""
    if size > _limits.INT32_UP_TO:
        raise TooLargeError(
            f"{what} has {size:,} elements, and the GPU's routines count them in 32 bits, up to "
            f'{_limits.INT32_UP_TO:,}. Use backend="numpy".'
        )


def _guarded(solver: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(solver)
    def solve(*arrays: DeviceArray, **options: Any) -> Any:
        for array in arrays:
            check_countable(math.prod(array.shape[-2:]), "A dense matrix for cuSOLVER")
        return solver(*arrays, **options)

    return solve


def _copy_of(module: ModuleType) -> Any:
    copy = ModuleType(module.__name__)
    vars(copy).update(vars(module))
    return copy


def namespace(cupy: ModuleType) -> Any:
    """Build the namespace from array-api-compat's for CuPy, which stays as it is."""

    def as_bytes(array: DeviceArray) -> DeviceArray:
        return (array if array.dtype == bool else array != 0).view(np.uint8)

    def all_of(array: DeviceArray, axis: _Axis = None) -> DeviceArray:
        return (
            cupy.min(as_bytes(array), axis=axis).view(bool) if array.size else array.all(axis=axis)
        )

    def any_of(array: DeviceArray, axis: _Axis = None) -> DeviceArray:
        return (
            cupy.max(as_bytes(array), axis=axis).view(bool) if array.size else array.any(axis=axis)
        )

    def count_nonzero(array: DeviceArray, axis: _Axis = None) -> DeviceArray:
        return sum_of(as_bytes(array).astype(np.int64), axis=axis)

    def sum_of(array: DeviceArray, axis: _Axis = None, **options: Any) -> DeviceArray:
        # The built-in sum takes a single column for rows, and declines to add along it.
        if axis == 0 and array.shape[1:] == (1,) and not options:
            return cupy.sum(array)[None]
        return cupy.sum(array, axis=axis, **options)

    xp = _copy_of(cupy)
    xp.all = all_of
    xp.any = any_of
    xp.count_nonzero = count_nonzero
    xp.sum = sum_of
    xp.linalg = _copy_of(cupy.linalg)
    for name in _SOLVERS:
        setattr(xp.linalg, name, _guarded(getattr(cupy.linalg, name)))
    return xp
