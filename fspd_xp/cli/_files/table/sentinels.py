"""Numbers that stand for missing values: those that the user names, and suspects."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fspd_xp._backend import is_sparse
from fspd_xp._errors import warn
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.numerals import as_code

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(5)]
_USUAL = [*_NINES, 9.99, 9.999, 7777, 8888, 32767, 9.99e33, 9.96921e36, 3.4028235e38]
_USUAL += [9.969209968386869e36, *(10.0**power for power in (20, 30, 32, 33, 34, 35, 36, 37))]
_SENTINELS = np.array([*_USUAL, 65535, -9, -32768, *(-value for value in _USUAL)], np.float32)
_LIKELIEST = (-999, -9999, -99.99, -99.9)
#: The most columns that are looked at closely, and cells for what is usual in the table.
_COLUMNS = 50
_CELLS = 100_000


def _is_sentinel(values: np.ndarray) -> np.ndarray:
    """Say whether a value is a usual code for missing values.

    Single precision is enough to tell, and is what many of them were stored in.
    """
    return np.isin(values.astype(np.float32), _SENTINELS)


def _stands_out(value: float, count: int, others: np.ndarray) -> bool:
    """Whether it lies far beyond the rest of its column. A likelier value must lie further."""
    if not others.size:
        return abs(value) > 99
    gap = max(others.min() - value, value - others.max())
    if value == -9 and others.min() >= 0 and np.all(others == np.round(others)):
        return True  # PLINK's and many surveys' code, among counts or scores
    spread = np.ptp(np.quantile(others, [0.05, 0.95]))
    if value < -99 or abs(value) > 999:
        return bool(gap > spread * (1 if count < 3 and value % 1 == 0 else 0.2))
    return bool(spread > 0 and gap > (2 if count > 1 else 10) * np.ptp(others))


def _usual_extremes(values: np.ndarray, ends: np.ndarray) -> Iterator[float]:
    """Yield the usual codes for missing values that lie beyond the rest of a column."""
    for i in np.flatnonzero(_is_sentinel(ends).any(axis=0))[:_COLUMNS]:
        column = values[np.isfinite(values[:, i]), i].astype(float)
        coded = _is_sentinel(column)
        for value, count in zip(*np.unique(column[coded], return_counts=True), strict=True):
            if _stands_out(value, count, column[~coded]):
                yield float(value)


def _repeats(sample: np.ndarray, lowest: np.ndarray) -> Iterator[float]:
    """Yield a column's repeated values that may be codes: usual ones, or any far below the rest."""
    whole = np.where((lowest < 0) & (lowest == np.round(lowest)), lowest, np.nan)
    for code in (*_LIKELIEST, whole):
        for i in np.flatnonzero(np.count_nonzero(hits := sample == code, axis=0) > 2)[:_COLUMNS]:
            others = sample[~hits[:, i] & np.isfinite(sample[:, i]), i].astype(float)
            value = sample[hits[:, i], i][0]
            counts = np.unique_counts(others).counts
            if counts.size < 10 or np.count_nonzero(hits[:, i]) <= 2 * np.quantile(counts, 0.9):
                continue
            if code is not whole or others.min() - value > 3 * np.ptp(others):
                yield float(value)


def sentinels(values: np.ndarray) -> list[float]:
    """The codes for missing values that these values seem to hold."""
    if values.shape[1] < 64 <= len(values):  # NumPy reduces a narrow array slowly along its rows
        ends = np.array([[f.reduce(column) for column in values.T] for f in (np.fmin, np.fmax)])
    else:
        ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    sample = values[:: max(1, min(values.size // _CELLS, len(values) // 100))]

    def is_spike(value: float) -> bool:
        """Say whether a code stands out. A count of 999 among 990 and 1,010 is only a count."""
        near = sample[np.abs(sample - value) < (5 if value == -9 else 0.05 * abs(value))]
        return bool(2 * np.count_nonzero(_is_sentinel(near) | (near == value)) >= near.size)

    found = {*_usual_extremes(values, ends), *_repeats(sample, ends[0])}
    return sorted(filter(is_spike, found))


def _shortest(value: float) -> str:
    """A spelling that --na matches, also where the value was once in single precision."""
    single = np.float32(value)
    short = float(str(single)) if float(single) == value else value
    return repr(short).removesuffix(".0")


def with_codes_as_nan(values: Any, mark: str, layout: Layout) -> Any:
    """The values with NaN for each number of --na, and a warning of any that it should name."""
    if is_sparse(values) or values.dtype.kind == "b":
        if any(as_code(token, mark) is not None for token in layout.na):
            raise FileError("--na does not apply to a sparse or boolean array. Drop it.")
        return values
    for token in layout.na:
        if (code := as_code(token, mark)) is None:
            continue
        if (marked := (values == code) | (values == float(np.float32(code)))).any():
            limits.require_memory(8 * values.size)
            values = np.where(marked, np.nan, values)
            layout.matched.add(token.lower())
    if not layout.beside and (found := sentinels(values)):
        texts = list(map(_shortest, found))
        flags = " ".join(f"--na{'=' if 'e' in text else ' '}{text}" for text in texts)
        then = "in repair --nearest --missing free" if layout.matrix else "with --missing pairwise"
        then = f" {then}" if layout.missing in (None, "raise") else ""
        warn(
            f"{' and '.join(texts)} was used as data, though it is unlike the rest. If it "
            f"marks a missing value, pass {flags}{then}."
        )
    return values
