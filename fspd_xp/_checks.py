"""Checks of one number, flag or choice."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is not negative (or, if asked, positive)."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        kind = "above zero" if positive else "zero or more"
        raise ValueError(f"{name} must be finite and {kind}, not {value!r}.")
    return number


def check_count(name: str, value: Any, least: int = 0) -> int:
    """Return `value` as an integer of at least `least`."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """Return `value` if it is one of `choices`, which are strings, booleans or None."""
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        shown = [f'"{choice}"' if isinstance(choice, str) else str(choice) for choice in choices]
        raise ValueError(f"{name} must be {', '.join(shown[:-1])} or {shown[-1]}, not {value!r}.")
    return value


def check_flag(name: str, value: Any, auto: bool = False) -> Any:
    """Return `value` if it is a boolean or, where allowed, "auto"."""
    return check_choice(name, value, ("auto", True, False) if auto else (True, False))
