"""Run a pass over the matrix on a Dask cluster. Dask does the scheduling and the retries.

A job's arrays go out once for each call, as tasks of their own. Unlike scattered data, Dask can
recompute those, so no worker holds anything that the cluster cannot lose. The scheduler unpickles
each task and may lack this package, so our functions travel as bytes that only a worker opens.
"""

from __future__ import annotations

import io
import operator
import pickle
import uuid
import weakref
from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from fspd_xp._backend import Array
from fspd_xp._backend.base import Backend
from fspd_xp._backend.cuda import cuda_backend, gpu_works
from fspd_xp._backend.host import HOST
from fspd_xp._errors import TooLargeError, needs_extra
from fspd_xp._parallel import threads

_BATCHES_IN_A_TASK = 8
#: Tasks that are out at once, for each thread of the cluster. It bounds the results held.
_AHEAD = 4
#: A GPU holds a tile for each fold where the client's own kernel would hold none.
_LEAST_GPU_DEPTH = 10

#: On a worker: the device's copy of each array, for as long as Dask keeps the original.
_on_device: dict[int, Array] = {}


class Cluster:
    """A Dask client, whose workers each run the backend called `backend_name`."""

    def __init__(self, client: Any, backend_name: str) -> None:
        with needs_extra("dask", "client="):
            from distributed import Client
        if not isinstance(client, Client):
            raise TypeError(f"client must be a dask.distributed.Client, not {client!r:.60}.")
        self.client = client
        self.backend_name = backend_name
        self._sent: dict[int, tuple[np.ndarray, Any]] = {}
        self._functions: dict[str, Any] = {}
        if not client.nthreads() and _stays_empty(client.cluster):
            raise ValueError("The cluster has no workers. Call its scale or its adapt first.")

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        name = function.__name__.lstrip("_")
        if name not in self._functions:
            packed = pickle.dumps(function)
            self._functions[name] = self.client.submit(pickle.loads, packed, pure=False)
        key = f"{name}-{uuid.uuid4().hex}"
        return self.client.submit(operator.call, self._functions[name], *arguments, key=key)

    def has_workers(self) -> bool:
        """Whether a task would start now. An adaptive cluster grows once one is waiting."""
        return bool(self.client.nthreads())

    def tile_side(self, depth: int, n_rows: int, p: int) -> int:
        """The side that suits the workers' backend."""
        try:
            return int(self._submit(_tile_side, self.backend_name, depth, n_rows, p).result())
        except ModuleNotFoundError as error:
            raise ImportError(
                f"A worker of the cluster lacks {error.name}. Install fspd_xp on each worker."
            ) from error

    def recover(self) -> bool:
        """Whether smaller tiles are worth a try. A worker's pool frees its own cache."""
        return self.backend_name in ("cupy", "auto")

    def release(self) -> None:
        """Let the workers forget the data."""
        self._sent.clear()
        self._functions.clear()

    def _send(self, array: np.ndarray) -> Any:
        import dask

        if id(array) not in self._sent:
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"}):
                self._sent[id(array)] = array, self.client.submit(np.asarray, array, pure=False)
        return self._sent[id(array)][1]

    def _ahead(self) -> int:
        return _AHEAD * max(1, sum(self.client.nthreads().values()))

    def map(self, job: Any, batches: Sequence[Any]) -> Generator[Any, None, None]:
        """Apply `job` to each batch, and yield the results in order, on the host."""
        packer = _Packer(packed := io.BytesIO())
        packer.dump(job)
        shared = (self.backend_name, packed.getvalue(), list(map(self._send, packer.arrays)))
        ahead = self._ahead()
        size = min(max(1, len(batches) // ahead), _BATCHES_IN_A_TASK)
        pending: deque[Any] = deque()
        try:
            for start in range(0, len(batches), size):
                share = pickle.dumps(batches[start : start + size])  # opaque to Dask's traversal
                pending.append(self._submit(_run, *shared, share))
                if len(pending) > ahead:
                    yield from pending.popleft().result()
                    ahead = self._ahead()  # the cluster may have grown
            while pending:
                yield from pending.popleft().result()
        finally:
            pending.clear()  # Dask drops the tasks that nothing refers to


def _stays_empty(cluster: Any) -> bool:
    """Whether no worker has been asked for. Of a cluster at an address, that is not known."""
    if cluster is None or getattr(getattr(cluster, "_adaptive", None), "periodic_callback", None):
        return False
    return hasattr(cluster, "worker_spec") and not cluster.worker_spec


class _Packer(pickle.Pickler):
    """Leaves out a job's backend and arrays, for the worker to fill in its own."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.arrays: list[np.ndarray] = []

    def persistent_id(self, value: Any) -> int | str | None:
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
            return len(self.arrays) - 1
        return "backend" if isinstance(value, Backend) else None


class _Unpacker(pickle.Unpickler):
    """The other half of `_Packer`."""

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
        if id(array) not in _on_device:
            _on_device[id(array)] = self.backend.asarray(array)
            weakref.finalize(array, _on_device.pop, id(array), None)
        return _on_device[id(array)]


def _worker_backend(name: str) -> Backend:
    return cuda_backend() if name == "cupy" or (name == "auto" and gpu_works()) else HOST


def _tile_side(backend_name: str, depth: int, n_rows: int, p: int) -> int:
    backend = _worker_backend(backend_name)
    return backend.tile_side(depth if backend is HOST else max(depth, _LEAST_GPU_DEPTH), n_rows, p)


def _run(backend_name: str, packed: bytes, arrays: Sequence[np.ndarray], share: bytes) -> list[Any]:
    backend = _worker_backend(backend_name)
    try:
        with backend.scope(), threads.blas_limit(1):
            job = _Unpacker(packed, backend, arrays).load()
            return [_to_host(backend, job(batch)) for batch in pickle.loads(share)]
    except TooLargeError as error:  # no refusal, since smaller tiles may still fit
        raise MemoryError(str(error)) from error


def _to_host(backend: Backend, result: Any) -> Any:
    """A result, with the arrays in its lists and tuples brought to the host."""
    if isinstance(result, list | tuple):
        parts = (_to_host(backend, part) for part in result)
        return getattr(result, "_make", type(result))(parts)
    return backend.to_host(result) if hasattr(result, "__dlpack__") else result
