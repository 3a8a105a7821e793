"""How Numba compiles the kernels, and what they share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numba

Block: TypeAlias = Any  # an array as Numba sees it

_FAST = {"contract", "nsz", "nnan"}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST}
inlined = numba.njit(inline="always", **_OPTIONS)


def compiled(
    function: Callable[..., Any], reorder_sums: bool = False, allocates: bool = True
) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk.

    A function that `allocates` nothing need not count references, which is slow in a loop.
    """
    options = _OPTIONS | {"_nrt": allocates}
    if reorder_sums:
        options["fastmath"] = _FAST | {"reassoc"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache: compile in each process
        return numba.njit(**options)(function)


@inlined
def count_at_most(edges: Block, key: float) -> int:
    """The bin of a key, by bisection. It compiles far faster than `searchsorted`."""
    low = 0
    high = edges.size
    while low < high:
        middle = (low + high) >> 1
        if edges[middle] <= key:
            low = middle + 1
        else:
            high = middle
    return low
