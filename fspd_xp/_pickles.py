"""Keep pickles loadable from one release to the next."""

from __future__ import annotations

import dataclasses
import inspect
import sys
from types import ModuleType
from typing import Any

#: Private paths that the first release's pickles name, and where each of those things is now.
#: tests/releases also checks the ones that have not moved.
_FIRST_RELEASE = {
    "_linalg.structured.FactorMatrix": "_matrix.structured",
    "_nearest.nearest": "_api.nearest",
    "_result.CrossValidation": "_methods.base",
    "_result.Steps": "_result.result",
}


class Restorable:
    """A dataclass whose fields take their defaults where an older pickle lacks them."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if field.name in state:
                value = state[field.name]
            elif field.default_factory is not dataclasses.MISSING:
                value = field.default_factory()
            else:
                value = field.default
            object.__setattr__(self, field.name, value)


def with_defaults(estimator: Any, state: dict[str, Any]) -> dict[str, Any]:
    """A scikit-learn estimator's state, with defaults for the parameters that it lacks."""
    parameters = inspect.signature(type(estimator)).parameters
    return {name: parameter.default for name, parameter in parameters.items()} | state


def publish(module: str, *things: Any) -> None:
    """Make pickles, and `help`, name these classes and functions by their public path."""
    for thing in things:
        members = vars(thing).values() if inspect.isclass(thing) else ()
        for named in (thing, *(m for m in members if inspect.isfunction(m) or inspect.isclass(m))):
            named.__module__ = module


def keep_old_paths() -> None:
    """Let `pickle` find what the first release wrote."""
    for old, new in _FIRST_RELEASE.items():
        path, _, name = f"fspd_xp.{old}".rpartition(".")
        module = sys.modules.setdefault(path, ModuleType(path))
        setattr(module, name, getattr(sys.modules[f"fspd_xp.{new}"], name))
