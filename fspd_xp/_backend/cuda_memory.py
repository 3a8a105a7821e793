"""A GPU's memory: how much is free under any allocator, and how data gets there."""

from __future__ import annotations

import math
from types import ModuleType
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import memory
from fspd_xp._backend.array import Device, DType
from fspd_xp._backend.memory import Memory

_MANAGED = 3  # cudaMemoryTypeManaged
#: Trial allocations find what another library's pool can give to within this factor.
_PRECISION = 1.05


def upload_in_pieces(cupy: ModuleType, values: np.ndarray, dtype: DType) -> Any:
    """Copy to the current device. No more than a piece is pinned, reordered or converted."""
    if values.flags.f_contiguous and not values.flags.c_contiguous:
        return upload_in_pieces(cupy, values.T, dtype).T
    target = cupy.empty(values.shape, values.dtype if dtype is None else dtype)

    def fill(part: Any, source: np.ndarray) -> None:
        step = _limits.UPLOAD_PIECE * len(source) // source.nbytes
        if step == 0:
            for row in range(len(source)):
                fill(part[row], source[row])
            return
        for start in range(0, len(source), step):
            rows = slice(start, start + step)
            part[rows].set(np.ascontiguousarray(source[rows], target.dtype))

    fill(target, values)
    return target


def pool_in_use(cupy: ModuleType) -> Any:
    """The CuPy pool that new arrays come from; None under another allocator, such as RMM's."""
    owner = getattr(cupy.cuda.get_allocator(), "__self__", None)
    if hasattr(owner, "free_bytes") and hasattr(owner, "get_limit"):
        return owner
    pool = cupy.get_default_memory_pool()  # a profiler may have wrapped it
    before = pool.used_bytes()
    probe = cupy.empty(1)
    return pool if pool.used_bytes() >= before + probe.nbytes else None


def is_managed(cupy: ModuleType) -> bool:
    """Whether new arrays are in managed memory, which spills to the host."""
    probe = cupy.empty(1)
    return bool(cupy.cuda.runtime.pointerGetAttributes(probe.data.ptr).type == _MANAGED)


def _available(cupy: ModuleType, device: Device) -> int:
    """Bytes that can still be allocated on `device`, which must be the current one."""
    try:
        pool = pool_in_use(cupy)
        spill = memory.available() if is_managed(cupy) else 0
    except MemoryError:
        return 0
    free, total = device.mem_info
    if pool is None:
        return int(free + spill if spill else _largest_allocation(cupy, free, total))
    free = free + spill + pool.free_bytes()
    limit = pool.get_limit()
    return int(min(free, limit - pool.used_bytes()) if limit else free)


def _largest_allocation(cupy: ModuleType, free: int, total: int) -> float:
    """Another library's pool hides its spare memory from the driver, so ask it for some.

    Only sizes beyond what the driver has are tried, since a smaller one would grow the pool.
    """
    low = max(float(free), 1.0)
    high = float(total)
    while high > _PRECISION * low:
        size = math.sqrt(low * high)
        try:
            cupy.empty(int(size), np.uint8)
        except (MemoryError, cupy.cuda.runtime.CUDARuntimeError):
            high = size
        else:
            low = size
    return low


class DeviceMemory(Memory):
    """The memory of one GPU."""

    negligible = 1 << 20
    overhead = 1.25
    workspace = 1 << 21

    def __init__(self, cupy: ModuleType, device: Device) -> None:
        self._cupy = cupy
        self._device = device

    def free(self) -> int:
        with self._device:
            return _available(self._cupy, self._device)

    def recover(self) -> bool:
        with self._device:
            self._cupy.get_default_memory_pool().free_all_blocks()
        return True
