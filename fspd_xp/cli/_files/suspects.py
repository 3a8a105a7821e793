"""Tell when a row or a column of numbers is really labels: counters, dates, wavelengths."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

_LABEL_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|no|nr|num|number|index|idx|key|code)\.?|unnamed.*|\.\.\.\d+|#|n°|row.*"
    r"|(date|time)+(stamp)?([ _(].*)?|datum|zeit|year|jahr|month|week|day|period|wavelength.*"
    r"|sample|subject|patient|participant|obs(ervation)?|case|record|gene|probe|permno)|.*[a-z]I[Dd]"
)


class Suspicion(NamedTuple):
    """Why numbers look like labels, and whether that is enough to act on."""

    reason: str
    certain: bool


def _whole(values: np.ndarray) -> np.ndarray:
    """Whether each vector along the last axis holds only whole numbers and gaps."""
    return np.asarray(~np.any(np.abs(values - np.round(values)) > 0, axis=-1))


def _ordered(values: np.ndarray) -> np.ndarray:
    steps = np.diff(values)
    return np.asarray(np.all(steps > 0, axis=-1) | np.all(steps < 0, axis=-1))


def _even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(values.size > 2 and _ordered(values) and np.ptp(steps) <= 0.02 * abs(steps[0]))


def is_counter(values: np.ndarray) -> bool:
    """Whether the values run 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(values.size > 1 and values[0] in (0, 1) and np.all(np.diff(values) == 1))


def _dates(values: np.ndarray) -> bool:
    """Whether whole numbers spell years, YYYYMM or YYYYMMDD."""
    for scale, month in ((1, 1), (100, values % 100), (10_000, values // 100 % 100)):
        if np.all((1800 * scale < values) & (values < 2200 * scale) & (month >= 1) & (month <= 12)):
            return True
    return False


def odd_variable(first: np.ndarray, rest: np.ndarray, name: str | None) -> Suspicion | None:
    """Judge one variable beside the others, which are the rows of `rest`."""
    if not (np.all(np.isfinite(first)) and rest.size):
        return None
    rest = np.where(np.isfinite(rest[:50]), rest[:50], np.nan)
    n, whole, ordered = first.size, bool(_whole(first)), bool(_ordered(first))
    distinct = np.unique(first).size == n
    alone_whole = whole and np.mean(_whole(rest)) < 0.5
    if is_counter(first) and (n > 4 or alone_whole or name == ""):
        return Suspicion("it counts up by one", True)
    if name == "" and (distinct or whole):
        return Suspicion("it has no name", whole and distinct)
    if name and _LABEL_NAME.fullmatch(name) and (whole or ordered):
        return Suspicion("its name says so", distinct and (ordered or alone_whole))
    if n < 5 or np.mean(_ordered(rest)) > 0.5:
        return Suspicion("it has even steps", False) if alone_whole and _even(first) else None
    if whole and ordered and _dates(first):
        return Suspicion("it holds dates", True)
    if _even(first) or (whole and ordered and (n > 7 or alone_whole)):
        return Suspicion("it runs in order", False)
    alike = first.min() >= 0 and (
        np.ptp(first) < 2 * n or len({len(f"{v:.0f}") for v in first}) == 1
    )
    if alone_whole and distinct and (name is None or alike):
        return Suspicion("it alone holds distinct whole numbers", False)
    return None


def odd_observation(first: np.ndarray, rest: np.ndarray) -> Suspicion | None:
    """Judge one observation beside the others, which are the rows of `rest`."""
    if not np.all(np.isfinite(first)) or first.size < 2 or len(rest) < 2:
        return None
    rest = np.where(np.isfinite(rest[:200]), rest[:200], np.nan)
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    reach = 3 * (high - low) * max(1, 10 / len(rest))
    far = np.mean((first < low - reach) | (first > high + reach)) > 0.6
    alone_whole = bool(_whole(first)) and np.mean(_whole(rest)) < 0.2
    alone_ordered = bool(_ordered(first)) and np.mean(_ordered(rest)) < 0.2
    if is_counter(first) and (alone_whole or (first.size > 5 and alone_ordered)):
        return Suspicion("it counts up by one", True)
    if _ordered(first) and first.size > 3 and (far or (alone_whole and _even(first))):
        return Suspicion("it runs in order, unlike the data", far and _even(first))
    if is_counter(first) and first.size > 2 and alone_ordered:
        return Suspicion("it counts up by one", False)
    if np.unique(first).size < 0.9 * first.size:
        return None
    if far:
        return Suspicion("it lies far from all the data", False)
    if alone_whole and first.size > 2:
        return Suspicion("it alone holds distinct whole numbers", False)
    if alone_ordered and (first.size > 7 or (first.size > 4 and _even(first))):
        return Suspicion("it alone runs in order", False)
    return None
