"""How Numba compiles the kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numba

Block: TypeAlias = Any  # an array as Numba sees it

_FAST = {"contract", "nsz", "nnan"}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": _FAST}
inlined = numba.njit(inline="always", **_OPTIONS)


def compiled(function: Callable[..., Any], reorder_sums: bool = False) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk."""
    options = _OPTIONS | {"fastmath": _FAST | {"reassoc"}} if reorder_sums else _OPTIONS
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache: compile in each process
        return numba.njit(**options)(function)
