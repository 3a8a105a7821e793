"""What runs on a worker of the cluster, and the form in which a job gets there.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_, so that they give memory back at once. That
also makes every array above 128 kB come fresh from the system, whose page faults then take as long
as our arithmetic.
"""

from __future__ import annotations

import contextlib
import ctypes
import io
import os
import pickle
import platform
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import numpy as np

from fspd_xp._backend.base import Backend
from fspd_xp._backend.cuda import cuda_backend, gpu_works
from fspd_xp._backend.host import HOST
from fspd_xp._errors import TooLargeError
from fspd_xp._parallel import threads

T = TypeVar("T")

#: A GPU holds a tile for each fold where the client's own kernel would hold none.
_LEAST_GPU_DEPTH = 10

#: What has been made from an array, by its id, for as long as Dask keeps that array.
_made: dict[int, dict[Hashable, Any]] = {}


def _once(array: np.ndarray, key: Hashable, make: Callable[[], T]) -> T:
    if id(array) not in _made:
        _made[id(array)] = {}
        weakref.finalize(array, _made.pop, id(array), None)
    own = _made[id(array)]
    if key not in own:
        own[key] = make()
    found: T = own[key]
    return found


class _Packer(pickle.Pickler):
    """Pickles a job without its backend and arrays, for the worker to fill in its own."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.arrays: list[np.ndarray] = []

    def persistent_id(self, value: Any) -> int | str | None:
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
            return len(self.arrays) - 1
        return "backend" if isinstance(value, Backend) else None


class _Unpacker(pickle.Unpickler):
    """Unpickles a job on a worker, and puts back the arrays that `_Packer` took out."""

    def __init__(self, packed: bytes, backend: Backend, arrays: Sequence[np.ndarray]) -> None:
        super().__init__(io.BytesIO(packed))
        self.backend = backend
        self.arrays = arrays

    def persistent_load(self, key: int | str) -> Any:
        if isinstance(key, str):
            return self.backend
        array = self.arrays[key]
        if self.backend is HOST:
            return array
        return _once(array, id(self.backend), lambda: self.backend.asarray(array))


def pack(job: Any) -> tuple[bytes, list[np.ndarray]]:
    """Split a job, on the client, into a pickle without its arrays and a list of those."""
    packer = _Packer(packed := io.BytesIO())
    packer.dump(job)
    return packed.getvalue(), packer.arrays


def _backend(name: str) -> Backend:
    """Get a worker's backend, on its current GPU. dask-cuda shows each its own as the first."""
    return cuda_backend() if name == "cupy" or (name == "auto" and gpu_works()) else HOST


def tile_side(backend_name: str, depth: int, n_rows: int, p: int) -> int:
    """Ask the worker's own backend for the side of a tile."""
    backend = _backend(backend_name)
    return backend.tile_side(depth if backend is HOST else max(depth, _LEAST_GPU_DEPTH), n_rows, p)


def run(backend_name: str, packed: bytes, arrays: Sequence[np.ndarray], call: bytes) -> Any:
    """Run one task on a worker. `call` is a pickle of its function and its argument."""
    backend = _backend(backend_name)
    function, argument = pickle.loads(call)
    with backend.scope(), threads.blas_limit(1), reusing_memory():
        job = _Unpacker(packed, backend, arrays).load()
        if hasattr(job, "memo"):  # it lasts as long as the job's first array, for later tasks
            job.memo = _once(arrays[0], (id(backend), "memo"), dict)
        return _to_host(backend, function(job, argument))


def each_batch(job: Callable[[Any], T], batches: Sequence[Any]) -> list[T]:
    """Do a worker's share of a pass over the matrix."""
    try:
        return list(map(job, until_cancelled(batches)))
    except TooLargeError as error:  # no refusal, since smaller tiles may still fit
        raise MemoryError(str(error)) from error


def until_cancelled(items: Iterable[T]) -> Iterator[T]:
    """Yield the items until the task is cancelled.

    Dask cannot stop a task that has started, so a long one must look for itself.
    """
    from distributed import get_worker

    worker = get_worker()
    key = worker.get_current_task()
    for item in items:
        if getattr(worker.state.tasks.get(key), "state", None) == "cancelled":
            raise CancelledError
        yield item


def _to_host(backend: Backend, result: Any) -> Any:
    """A result, with the arrays in its lists and tuples brought to the host."""
    if isinstance(result, list | tuple):
        parts = (_to_host(backend, part) for part in result)
        return getattr(result, "_make", type(result))(parts)
    is_on_device = hasattr(result, "__dlpack__") and not isinstance(result, np.ndarray)
    return backend.to_host(result) if is_on_device else result


#: The options of `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
#: glibc's first size for mapping an array by itself, and the one that it would rise to if let be.
_FIRST_SIZE = 1 << 17
_LAST_SIZE = 1 << 25

_lock = threading.Lock()
_tasks = 0


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Let a worker's allocator keep freed memory while tasks run.

    The last task to end restores the worker's settings, and gives the memory back.
    """
    global _tasks
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_dasks = trim.isdigit() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not is_dasks or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    with _lock:
        _tasks += 1
        libc.mallopt(_MMAP_THRESHOLD, _LAST_SIZE)
        libc.mallopt(_TRIM_THRESHOLD, 2 * _LAST_SIZE)
    try:
        yield
    finally:
        with _lock:
            _tasks -= 1
            if not _tasks:
                libc.mallopt(_MMAP_THRESHOLD, _FIRST_SIZE)
                libc.mallopt(_TRIM_THRESHOLD, int(trim))
                libc.malloc_trim(0)
