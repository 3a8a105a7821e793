"""One pass over the observations: their gaps, their infinities and their constant columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp._backend import Array, as_float64, backend_of, is_sparse
from fspd_xp._inputs.tables import Table, first_bad_cell
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.data import Data, Window

#: Values count as equal within a few roundings of float64.
_OWN_ROUNDING = 1e-15
#: A small value such as a return is a difference of numbers near 1 or 100, and has their rounding.
#: Such values count as equal if they also agree to ten digits.
_ROUNDING_OF_ONE = 1e-12
_CANCELLED = 1e-10


@dataclass(frozen=True)
class Survey:
    """For each column: its number of missing values, and a low and a high value that it has.

    The two differ if any of its values do. They need not be its extremes.
    """

    n_rows: int
    gaps: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of_no_rows(cls, p: int) -> Survey:
        """Start a survey of `p` columns."""
        return cls(0, np.zeros(p, int), np.full(p, np.inf), np.full(p, -np.inf))

    def joined(self, other: Survey) -> Survey:
        """Combine the surveys of two sets of rows."""
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Survey(self.n_rows + other.n_rows, self.gaps + other.gaps, low, high)

    @property
    def varies(self) -> np.ndarray:
        """Whether each column has two values that differ by more than rounding."""
        with np.errstate(all="ignore"):  # a column without values has none
            size = np.maximum(np.abs(self.low), np.abs(self.high))
            rounding = np.maximum(
                _OWN_ROUNDING * size, np.minimum(_CANCELLED * size, _ROUNDING_OF_ONE)
            )
            return np.asarray(self.high - self.low > rounding)

    def set_aside(self, columns: Columns) -> Columns:
        """Mark the columns that are constant or empty."""
        empty = self.n_rows - self.gaps < 2
        levels = np.where(np.isfinite(self.low), self.low, 0.0)
        return replace(columns, constant=~self.varies & ~empty, empty=empty, levels=levels)


def _blocks(data: Data) -> Iterator[tuple[Window, Array]]:
    chunk = backend_of(data.values).chunk_of(data.n * data.p)
    for window in data.windows(max(1, chunk // data.p)):
        yield window, data.read(window.rows)


def _is_surely_finite(data: Data) -> bool:
    """Say whether all values are known to be finite, without making dense blocks."""
    xp = backend_of(data.values).xp
    if not xp.isdtype(data.values.dtype, "real floating"):
        return True
    return is_sparse(data.values) and first_bad_cell(Table(data.values), xp.isfinite) is None


def first_cell(data: Data, test: Callable[[Array], Array]) -> str:
    """Name the first cell that passes an entrywise test. There must be one."""
    xp = backend_of(data.values).xp
    window, mask = next(
        (window, test(block)) for window, block in _blocks(data) if xp.any(test(block))
    )
    row, column = (int(index[0]) for index in xp.nonzero(mask))
    return data.cell(window.first + row, column)


def survey_columns(data: Data, name: str, all_vary: bool = False) -> Survey:
    """Survey the columns, over the rows that count. An infinity is an error.

    Most data shows after a few rows that every column varies. From then on, or if that is known
    already, only missing values are looked for.
    """
    backend = backend_of(data.values)
    xp = backend.xp
    survey = replace(Survey.of_no_rows(data.p), n_rows=data.n)
    surely_finite = _is_surely_finite(data)
    for _, block in _blocks(data):
        is_missing = None
        if not (surely_finite or xp.all(xp.isfinite(block))):
            if xp.any(xp.isinf(block)):
                raise ValueError(
                    f"{name} has an infinite value at {first_cell(data, xp.isinf)}. Remove it, "
                    "or set it to NaN to treat it as missing."
                )
            is_missing = xp.isnan(block)
            survey.gaps[:] += backend.to_host(xp.count_nonzero(is_missing, axis=0))
        if not all_vary:
            block = as_float64(block)
            lows = block if is_missing is None else xp.where(is_missing, math.inf, block)
            highs = block if is_missing is None else xp.where(is_missing, -math.inf, block)
            low, high = backend.to_host(xp.stack([xp.min(lows, axis=0), xp.max(highs, axis=0)]))
            np.minimum(survey.low, low, out=survey.low)
            np.maximum(survey.high, high, out=survey.high)
            all_vary = bool(survey.varies.all())
        if all_vary and surely_finite:
            break
    return survey


def whole_rows(data: Data) -> np.ndarray:
    """Whether each of the user's rows counts, and has no gap in the columns that count."""
    backend = backend_of(data.values)
    xp = backend.xp
    whole = np.zeros(data.values.shape[0], bool)
    for window, block in _blocks(data):
        whole[window.rows] = backend.to_host(~xp.any(xp.isnan(block), axis=1))
    return whole
