"""The families of estimators, and the strings that stand for their defaults."""

from __future__ import annotations

from typing import Any

from fspd_xp._methods.base import Method

FAMILIES: list[type[Method]] = []
NAMED: dict[str, Method] = {}


def register(family: type[Method]) -> None:
    """Make a family known to `fspd` and to the command line."""
    FAMILIES.append(family)
    NAMED.update(family._named())


def as_method(method: Any, argument: str = "method") -> Method:
    """Turn a name into the value that it stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in NAMED:
        return NAMED[method]
    names = ", ".join(f'"{name}"' for name in NAMED)
    values = ", ".join(f"{family.__name__}()" for family in FAMILIES)
    raise (ValueError if isinstance(method, str) else TypeError)(
        f"{argument} must be one of {names}, or a value such as {values}, not {method!r}."
    )
