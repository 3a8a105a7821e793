"""The package's warning and error types, and the wording that its messages share."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from types import FrameType
from typing import Any, TypeAlias

#: The names of variables or of rows. As in pandas, they may be any hashable values.
Labels: TypeAlias = tuple[Any, ...]


class FSPDWarning(UserWarning):
    """The result is valid, but something about it deserves a look.

    Examples
    --------
    >>> import warnings, fspd_xp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    ...     result = fspd_xp.repair([[1.0, 9.0], [9.0, 1.0]])
    """


class ConvergenceError(RuntimeError):
    """An iterative solver stopped short, and no safe substitute was affordable.

    Examples
    --------
    >>> import fspd_xp
    >>> issubclass(fspd_xp.ConvergenceError, RuntimeError)
    True
    """


class NotDefiniteError(ValueError):
    """A matrix has no Cholesky factor."""

    def __init__(
        self,
        message: str = "The matrix is not positive definite. Pass it through fspd_xp.repair first.",
    ) -> None:
        super().__init__(message)


class TooLargeError(MemoryError, ValueError):
    """Work refused because it cannot fit; catchable as either of its bases."""


_held: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings in a list, and do not issue them."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Issue an `FSPDWarning` that points at the first caller outside the package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, FSPDWarning, stacklevel=level)


@contextlib.contextmanager
def needs_extra(extra: str, what: str) -> Iterator[None]:
    """Turn a failed import of an optional library into advice."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{what} needs the {extra} extra ({error}). In a clone of fspd_xp, run: "
            f'pip install ".[{extra}]"'
        ) from error


def warn_unconverged(solver: str, iterations: int, goal: str = "converge") -> None:
    """Say that an iterative estimator stopped short."""
    warn(f"{solver} did not {goal} in {iterations:,} iterations. Raise max_iter, or change tol.")


def name_of(index: int, labels: Sequence[Any] | None) -> str:
    """Refer to one row or column: by label where there are labels, else by position."""
    if labels is None:
        return str(index)
    label = labels[index]
    return repr(label) if isinstance(label, str) else str(label)


def name_columns(indices: Any, labels: Sequence[Any] | None, most: int = 5) -> str:
    """Refer to several columns, as in "columns 'a', 'b' and 7 more"."""
    names = ", ".join(name_of(int(i), labels) for i in indices[:most])
    more = f" and {len(indices) - most:,} more" if len(indices) > most else ""
    return f"column{'s' if len(indices) > 1 else ''} {names}{more}"
