"""One pass over the observations: their gaps, their infinities and their constant columns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp._backend import Array, as_float64, backend_of, is_sparse
from fspd_xp._inputs.tables import Table, first_bad_cell
from fspd_xp._sample.data import Data, Window


@dataclass
class ColumnSurvey:
    """For each column: its number of gaps, and a low and a high value that it has.

    The two differ if any of its values do. They need not be its extremes.
    """

    gaps: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: The first gap, as a message would name it.
    first_gap: str | None = None

    @property
    def varies(self) -> np.ndarray:
        """Whether each column has two different values."""
        return self.low < self.high


def _blocks(data: Data) -> Iterator[tuple[Window, Array]]:
    chunk = backend_of(data.values).chunk_of(data.n * data.p)
    for window in data.windows(max(1, chunk // data.p)):
        yield window, data.read(window.rows)


def _is_surely_finite(table: Table, data: Data) -> bool:
    """Whether that is known without making dense blocks."""
    xp = table.backend.xp
    if not xp.isdtype(data.values.dtype, "real floating"):
        return True
    if not is_sparse(data.values):
        return False
    return first_bad_cell(replace(table, values=data.values), xp.isfinite) is None


def survey_columns(table: Table, data: Data, name: str, all_vary: bool = False) -> ColumnSurvey:
    """Survey all the table's columns, over the rows that count. An infinity is an error.

    Most data shows after a few rows that every column varies. From then on, or if that is known
    already, only the gaps are looked for.
    """
    backend = table.backend
    xp = backend.xp
    found = ColumnSurvey(np.zeros(data.p, int), np.full(data.p, np.inf), np.full(data.p, -np.inf))
    surely_finite = _is_surely_finite(table, data)

    def first_cell(window: Window, mask: Array) -> str:
        row, column = (int(index[0]) for index in xp.nonzero(mask))
        return table.cell(int(window.rows[row]), column)

    for window, block in _blocks(data):
        gaps = None
        if not (surely_finite or xp.all(xp.isfinite(block))):
            if xp.any(infinite := xp.isinf(block)):
                raise ValueError(
                    f"{name} has an infinite value at {first_cell(window, infinite)}. Remove it, "
                    "or set it to NaN to treat it as missing."
                )
            gaps = xp.isnan(block)
            found.gaps += backend.to_host(xp.count_nonzero(gaps, axis=0))
            found.first_gap = found.first_gap or first_cell(window, gaps)
        if not all_vary:
            block = as_float64(block)
            low = xp.min(block if gaps is None else xp.where(gaps, math.inf, block), axis=0)
            high = xp.max(block if gaps is None else xp.where(gaps, -math.inf, block), axis=0)
            found.low = np.minimum(found.low, backend.to_host(low))
            found.high = np.maximum(found.high, backend.to_host(high))
            all_vary = bool(found.varies.all())
        if all_vary and surely_finite:
            break
    return found


def whole_rows(data: Data) -> np.ndarray:
    """Whether each of the user's rows counts, and has no gap in the columns that count."""
    backend = backend_of(data.values)
    xp = backend.xp
    whole = np.zeros(data.values.shape[0], bool)
    for window, block in _blocks(data):
        whole[window.rows] = backend.to_host(~xp.any(xp.isnan(block), axis=1))
    return whole
