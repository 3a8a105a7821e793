"""Copy an argument that a result keeps, so that the user's later changes do not reach it."""

from __future__ import annotations

import copy
from typing import TypeVar, cast

T = TypeVar("T")


def snapshot(value: T) -> T:
    """A deep copy. A tensor is detached first, as one inside a graph cannot be copied."""
    if hasattr(value, "detach"):
        return cast(T, value.detach().clone())
    return copy.deepcopy(value)
