"""Answer a tensor with a tensor, and a JAX array with a JAX array."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

from fspd_xp._backend.choose import is_on_host
from fspd_xp._backend.tensors import from_tensor, is_tensor, to_tensor_like
from fspd_xp._matrix import FactorMatrix
from fspd_xp._result import Result

F = TypeVar("F", bound=Callable[..., Any])


def returns_tensors(function: F) -> F:
    """Give the `matrix` of the result back in the library of the first argument.

    A `backend` that the caller names decides instead, and so does a GPU that "auto" finds.
    """
    first = next(iter(inspect.signature(function).parameters))

    @functools.wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        given = args[0] if args else options.get(first)
        like = given[0] if isinstance(given, list | tuple) and given else given
        like = like.matrix if isinstance(like, Result) else like
        if not is_tensor(like):
            return function(*args, **options)
        options.pop(first, None)
        result = function(from_tensor(given, bool(options.get("sparse"))), *args[1:], **options)
        backend = options.get("backend")
        matrix = result.matrix
        stays = backend is not None and not (backend == "auto" and is_on_host(matrix))
        if stays or isinstance(matrix, FactorMatrix):
            return result
        return replace(result, matrix=to_tensor_like(matrix, like))

    return cast(F, wrapper)
