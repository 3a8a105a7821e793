"""What the values of a row or a column show: that they count, or are unlike all the data."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from fspd_xp._errors import warn
from fspd_xp.cli._files.layout import FileError, Layout

#: The rows on which a column is judged.
JUDGED = 2000

#: The usual headings of row labels. One counts only together with a sign in the values.
LABEL_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|no|nr|num|number|index|idx|key|code)\.?|unnamed.*|\.\.\.\d+|#|n°"
    r"|rows?([ _.-].*|n[aou].*|i[dn].*|lab.*)?"
    r"|(date|time)+(stamp)?([ _(].*)?|datum|zeit|year|jahr|month|week|day|period|wavelength.*"
    r"|sample|subject|patient|participant|obs(ervation)?|case|record|gene|probe|permno)|.*[a-z]I[Dd]"
)


class Suspicion(NamedTuple):
    """Why numbers look like labels, and whether that is enough to act on."""

    reason: str
    certain: bool


def act_on(suspicion: Suspicion | None, what: str, role: str, flag: str, layout: Layout) -> bool:
    """Whether to take something as labels. A doubt is put to the user."""
    if suspicion is None:
        return False
    if not suspicion.certain:
        raise FileError(
            f"{what[0].upper()}{what[1:]} may be {role} or data: {suspicion.reason}. "
            f"Pass --{flag} or --no-{flag}."
        )
    layout.notes.append(f"Took {what} as {role}: {suspicion.reason}. --no-{flag} keeps it as data.")
    return True


def ask(problem: str, way_out: str, labelled: bool, layout: Layout) -> None:
    """Stop at what seems to be no data; or only warn, once the user has settled the row labels."""
    if layout.row_labels is None:
        keeps = "--row-labels" if labelled else "--no-row-labels"
        raise FileError(f"{problem}. Pass {way_out} to leave it out, or {keeps} to keep it.")
    warn(f"{problem}, and was kept. Pass {way_out} to leave it out.")


def has_digit(label: str) -> bool:
    """Say whether a label has a digit, as dates and IDs do, and headings and summaries seldom."""
    return re.search(r"\d", label) is not None


def is_whole(values: np.ndarray) -> np.ndarray:
    """Whether each vector along the last axis holds only whole numbers and missing values."""
    return np.asarray(~np.any(np.abs(values - np.round(values)) > 0, axis=-1))


def is_ordered(values: np.ndarray) -> np.ndarray:
    """Whether each vector along the last axis strictly rises, or strictly falls."""
    steps = np.diff(values)
    return np.asarray(np.all(steps > 0, axis=-1) | np.all(steps < 0, axis=-1))


def is_sorted(values: np.ndarray) -> np.ndarray:
    """Say whether values never fall, or never rise."""
    steps = np.diff(values)
    return np.asarray(np.all(steps >= 0, axis=-1) | np.all(steps <= 0, axis=-1))


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(values.size > 2 and is_ordered(values) and np.ptp(steps) <= 0.02 * abs(steps[0]))


def is_counter(values: np.ndarray) -> bool:
    """Whether the values run 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(values.size > 1 and values[0] in (0, 1) and np.all(np.diff(values) == 1))


def date_digits(values: np.ndarray) -> int:
    """Tell dates by their digits: 8 for YYYYMMDD, 6 for YYYYMM, 4 for years, and otherwise 0."""
    if not (np.all(np.isfinite(values)) and is_whole(values)):
        return 0
    for digits, as_days in ((8, values), (6, 100 * values + 1), (4, 10_000 * values + 101)):
        year = as_days // 10_000
        month = as_days // 100 % 100
        day = as_days % 100
        in_year = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        if np.all(in_year & (year >= 1800) & (year < 2200)):
            return digits
    return 0


def is_symmetric(values: np.ndarray) -> bool:
    """Whether numbers are a symmetric matrix as they stand, whose first row may look ordered."""
    square = values.shape[0] == values.shape[1]
    return square and np.allclose(values[0], values[:, 0], rtol=1e-2) and values[0, 0] > 0


def odd_variable(first: np.ndarray, rest: np.ndarray, name: str | None) -> Suspicion | None:
    """Judge one variable beside the others, which are the rows of `rest`."""
    if not (np.all(np.isfinite(first)) and rest.size):
        return None
    rest = np.where(np.isfinite(rest[:50]), rest[:50], np.nan)
    n = first.size
    whole = bool(is_whole(first))
    ordered = bool(is_ordered(first))
    distinct = np.unique(first).size == n
    alone_whole = whole and np.mean(is_whole(rest)) < 0.5

    if is_counter(first) and (n > 4 or alone_whole or name == ""):
        return Suspicion("it counts up by one", True)
    if name == "" and (distinct or whole):
        return Suspicion("it has no name", whole and distinct)
    rare_order = ordered and (n > 7 or whole or _is_even(first))
    like_ids = rare_order or alone_whole or (whole and n > 7 and (distinct or is_sorted(first)))
    if like_ids and name and LABEL_NAME.fullmatch(name):
        return Suspicion("its name and its values say so", distinct and (ordered or alone_whole))
    if n < 5 or np.mean(is_ordered(rest)) > 0.5:  # order means little
        return Suspicion("it has even steps", False) if alone_whole and _is_even(first) else None
    if ordered and date_digits(first):
        return Suspicion("it holds dates", True)
    if _is_even(first) or (whole and ordered and (n > 7 or alone_whole)):
        return Suspicion("it runs in order", False)
    same_length = len({len(f"{value:.0f}") for value in first}) == 1
    alike = first.min() >= 0 and (np.ptp(first) < 2 * n or same_length)
    if alone_whole and distinct and (name is None or alike):
        return Suspicion("it alone holds distinct whole numbers", False)
    return None


def odd_observation(first: np.ndarray, rest: np.ndarray) -> Suspicion | None:
    """Judge one observation beside the others, which are the rows of `rest`."""
    if not np.all(np.isfinite(first)) or first.size < 2 or len(rest) < 2:
        return None
    rest = np.where(np.isfinite(rest[:200]), rest[:200], np.nan)
    low = np.fmin.reduce(rest)
    high = np.fmax.reduce(rest)
    reach = 3 * (high - low) * max(1, 10 / len(rest))
    far = np.mean((first < low - reach) | (first > high + reach)) > 0.6
    ordered = bool(is_ordered(first))
    even = _is_even(first)
    alone_whole = bool(is_whole(first)) and np.mean(is_whole(rest)) < 0.2
    alone_ordered = ordered and np.mean(is_ordered(rest)) < 0.2

    if is_counter(first) and (alone_whole or (first.size > 5 and alone_ordered)):
        return Suspicion("it counts up by one", True)
    if ordered and date_digits(first) and not date_digits(rest[0]):
        return Suspicion("it holds dates", even or (first.size > 3 and far))
    if ordered and first.size > 3 and (far or (alone_whole and even)):
        return Suspicion("it runs in order, unlike the data", far and even)
    if is_counter(first) and first.size > 2 and alone_ordered:
        return Suspicion("it counts up by one", False)
    if np.unique(first).size < 0.9 * first.size:  # names would differ
        return None
    if far:
        return Suspicion("it lies far from all the data", False)
    if alone_whole and first.size > 2:
        return Suspicion("it alone holds distinct whole numbers", False)
    if alone_ordered and (first.size > 7 or (first.size > 4 and even)):
        return Suspicion("it alone runs in order", False)
    return None
