"""Threads: how many we and BLAS may use, and work on an array's chunks in them."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, DType, cast
from fspd_xp._parallel import threads

_lock = threading.Lock()
_requests: list[tuple[int, str]] = []  # a limit, and a word in the paths that it applies to
_original: dict[str, tuple[Any, int]] = {}


def usable_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def allowed() -> int:
    """Count the threads that work may start now: the cores, or the lowest limit in force."""
    with _lock:
        return min([usable_cores(), *(limit for limit, word in _requests if not word)])


@functools.cache
def _blas_libraries(scipy_loaded: bool) -> list[Any]:
    """The loaded BLAS libraries. SciPy brings its own, so the search repeats once it is there."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _apply_requests() -> None:
    if _requests:
        for library in _blas_libraries("scipy.linalg" in sys.modules):
            _original.setdefault(library.filepath, (library, library.num_threads))
    for library, count in _original.values():
        limits = [limit for limit, word in _requests if word in library.filepath]
        # From 3.8, threadpoolctl gives OpenBLAS for good to the first thread that sets a limit.
        # Ours are counted and undone here, and must neither take that right nor need it.
        setter = getattr(library, "_real_set_num_threads", library.set_num_threads)
        setter(min([count, *limits]))
    if not _requests:
        _original.clear()


@contextlib.contextmanager
def blas_limit(count: int, only: str = "") -> Iterator[None]:
    """Hold BLAS to `count` threads, in the libraries whose paths contain `only`.

    Limits from concurrent calls may end in any order: the lowest one applies, and the last to
    end restores the settings.
    """
    with _lock:
        _requests.append((count, only))
    try:
        with _lock:
            _apply_requests()
        yield
    finally:
        with _lock:
            _requests.remove((count, only))
            _apply_requests()


def alone_below(size: float, limit: float) -> contextlib.AbstractContextManager[None]:
    """Hold BLAS to one thread for small work. Once woken, its others spin for longer than that."""
    return blas_limit(1) if size < limit else contextlib.nullcontext()


def favour_scipy() -> contextlib.AbstractContextManager[None]:
    """Leave the cores to SciPy's BLAS. NumPy's wheels bring their own, whose idle threads spin."""
    return blas_limit(1, only="numpy.libs")


def favour_numpy() -> contextlib.AbstractContextManager[None]:
    """Leave the cores to NumPy's BLAS, for work that is mostly matrix products."""
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be limited)

    return blas_limit(1, only="scipy.libs")


def favour_ours() -> contextlib.AbstractContextManager[None]:
    """Leave the cores to our own threads: hold every BLAS to one, and change nothing else."""
    return blas_limit(1, only=os.sep)


def ordered_map(
    function: Callable[[Any], Any], items: Iterable[Any], n_threads: int
) -> Generator[Any, None, None]:
    """Map on threads, in order. Few items are in flight, so an interrupt waits for little."""
    if n_threads == 1 or (isinstance(items, Sequence) and len(items) < 2):
        yield from map(function, items)
        return
    pending: deque[Future[Any]] = deque()
    with blas_limit(1):
        pool = ThreadPoolExecutor(n_threads, thread_name_prefix="fspd_xp")
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 4 * n_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


T = TypeVar("T")
Chunk = TypeVar("Chunk")


def map_chunks(
    backend: Backend, function: Callable[[Chunk], T], chunks: Iterable[Chunk]
) -> list[T]:
    """Apply `function` to independent chunks of work."""
    items = list(chunks)
    least = _limits.CHUNKS_PER_THREAD
    count = min(threads.allowed(), max(1, len(items) // least)) if backend.threaded else 1
    size = max(1, min(len(items) // count, 4 * least))  # short, for Ctrl-C's sake
    shares = [items[start : start + size] for start in range(0, len(items), size)]
    done = threads.ordered_map(lambda share: list(map(function, share)), shares, count)
    return list(itertools.chain.from_iterable(done))


def from_rows(
    backend: Backend,
    shape: tuple[int, int],
    dtype: DType,
    chunks: Iterable[slice],
    compute: Callable[[slice], Array],
    out: Array | None = None,
) -> Array:
    """A new array, or `out`, whose rows `compute` gives a chunk at a time."""
    array = backend.xp.empty(shape, dtype=dtype, device=backend.device) if out is None else out
    if backend.threaded:
        map_chunks(backend, lambda rows: array.__setitem__(rows, compute(rows)), chunks)
        return array
    for rows in chunks:
        array = backend.assign(array, (rows, ...), cast(compute(rows), dtype))
    return array
