"""Work on an array a chunk at a time: on threads where the backend has them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from typing import TypeVar

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, DType, cast
from fspd_xp._parallel import threads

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
