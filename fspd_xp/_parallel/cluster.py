"""Run work on a Dask cluster. Dask does the scheduling and the retries.

A task applies a function to a job and an argument. The job's arrays move to the worker's device,
and stay there for later tasks. The argument arrives as it was, on the host.

A job's arrays go out once for each call, as tasks of their own. Unlike scattered data, Dask can
recompute those, so no worker holds anything that the cluster cannot lose. The scheduler unpickles
each task and may lack this package, so our functions travel as bytes that only a worker opens.
"""

from __future__ import annotations

import contextlib
import itertools
import operator
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from fspd_xp._errors import needs_extra
from fspd_xp._parallel import worker

T = TypeVar("T")

_BATCHES_IN_A_TASK = 8
#: Tasks that are out at once, for each thread of the cluster. It bounds the results held.
_AHEAD = 4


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

    def _submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        name = function.__name__
        if name not in self._functions:
            packed = pickle.dumps(function)
            self._functions[name] = self.client.submit(pickle.loads, packed, pure=False)
        key = f"{name}-{uuid.uuid4().hex}"
        with _without_size_warning():
            return self.client.submit(
                operator.call, self._functions[name], *arguments, key=key, **options
            )

    def has_workers(self) -> bool:
        """Whether a task would start now. An adaptive cluster grows once one is waiting."""
        return bool(self.client.nthreads())

    def tile_side(self, depth: int, n_rows: int, p: int) -> int:
        """The side that suits the workers' backend."""
        return int(_result(self._submit(worker.tile_side, self.backend_name, depth, n_rows, p)))

    def recover(self) -> bool:
        """Whether smaller tiles are worth a try. A worker's pool frees its own cache."""
        return self.backend_name in ("cupy", "auto")

    def release(self) -> None:
        """Let the workers forget the data."""
        self._sent.clear()
        self._functions.clear()

    def _send(self, array: np.ndarray, **options: Any) -> Any:
        if id(array) not in self._sent:
            with _without_size_warning():
                future = self.client.submit(np.asarray, array, pure=False, **options)
            self._sent[id(array)] = array, future
        return self._sent[id(array)][1]

    def _task(self, function: Callable[..., Any], job: Any, argument: Any, **options: Any) -> Any:
        packed, arrays = worker.pack(job)
        sent = [self._send(array, **options) for array in arrays]
        call = pickle.dumps((function, argument), pickle.HIGHEST_PROTOCOL)
        return self._submit(worker.run, self.backend_name, packed, sent, call, **options)

    def _ahead(self) -> int:
        return _AHEAD * max(1, sum(self.client.nthreads().values()))

    def _in_order(self, tasks: Iterable[Any]) -> Generator[Any, None, None]:
        """The results of tasks, each of which is submitted only when there is room for it."""
        pending: deque[Any] = deque()
        ahead = self._ahead()
        try:
            for task in tasks:
                pending.append(task)
                if len(pending) > ahead:
                    yield _result(pending[0])
                    pending.popleft()
                    ahead = self._ahead()  # the cluster may have grown
            while pending:
                yield _result(pending[0])
                pending.popleft()
        finally:
            if pending:  # after Ctrl-C, an error, or a caller that has seen enough
                self.client.cancel(list(pending))

    def map(self, job: Any, batches: Sequence[Any]) -> Generator[Any, None, None]:
        """Apply `job` to each batch, and yield the results in order, on the host."""
        size = min(max(1, len(batches) // self._ahead()), _BATCHES_IN_A_TASK)
        shares = (batches[start : start + size] for start in range(0, len(batches), size))
        tasks = (self._task(worker.each_batch, job, share) for share in shares)
        with contextlib.closing(self._in_order(tasks)) as results:
            yield from itertools.chain.from_iterable(results)

    def each(
        self, function: Callable[[Any, Any], T], jobs: Sequence[Any], arguments: Iterable[Any]
    ) -> Generator[T, None, None]:
        """Apply `function` to each job with its argument, and yield the results in order."""
        # Left to itself, Dask would put a few tasks all on the worker that has their inputs.
        addresses = sorted(self.client.nthreads())
        homes = [{"workers": [address], "allow_other_workers": True} for address in addresses]
        places: Iterable[dict[str, Any]]
        if homes and len(set(map(id, jobs))) == len(jobs):
            places = itertools.cycle(homes)  # a job returns to the worker that has its data
        else:
            places = itertools.chain(homes, itertools.repeat({}))  # one each, then Dask balances
        triples = zip(jobs, arguments, places, strict=False)
        return self._in_order(
            self._task(function, job, argument, **place) for job, argument, place in triples
        )


def _result(task: Any) -> Any:
    try:
        return task.result()
    except ModuleNotFoundError as error:
        raise ImportError(
            f"A worker of the cluster lacks {error.name}. Install fspd_xp on each worker."
        ) from error


def _without_size_warning() -> contextlib.AbstractContextManager[Any]:
    """Dask would advise scattering the data, which a dying worker would lose."""
    import dask

    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"})


def _stays_empty(cluster: Any) -> bool:
    """Whether no worker has been asked for. Of a cluster at an address, that is not known."""
    if cluster is None or getattr(getattr(cluster, "_adaptive", None), "periodic_callback", None):
        return False
    return hasattr(cluster, "worker_spec") and not cluster.worker_spec
