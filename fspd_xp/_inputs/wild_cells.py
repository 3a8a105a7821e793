"""Without ``robust``, notice a few cells that carry most of a variable's variance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp._backend import HOST
from fspd_xp._errors import warn
from fspd_xp._sample.cleaning import ERASED_FROM, RobustSpread
from fspd_xp._sample.data import Data
from fspd_xp._sample.spread import Spread

#: The mean absolute deviation is 0.8 standard deviations for normal data, and under this many if a
#: few cells carry half of the variance. Only such columns are read again.
_SUSPECT_BELOW = 0.66
_MOST_VALUES = 1_000_000
_FEWEST_COLUMNS = 4
#: A stock's worst day can be 25 robust deviations out. A split, or a code for a gap, is further.
_WILD_FROM = 30
#: With fewer rows, a robust deviation can be tiny by chance.
_FEWEST_ROWS = 20
_FEW = 0.05


class _Finding(NamedTuple):
    distance: float  # in robust deviations
    row: int
    column: int
    value: float


def _findings(block: np.ndarray, columns: np.ndarray) -> list[_Finding]:
    """The worst cell of each column that a few cells dominate."""
    medians, deviations, _ = map(np.asarray, RobustSpread.of(HOST, HOST.asarray(block)))
    u = np.nan_to_num(np.abs(block - medians) / deviations, posinf=1e150)
    findings = []
    for k in np.flatnonzero(u.max(axis=0) > _WILD_FROM):
        values = block[:, k][~np.isnan(block[:, k])]
        row = int(np.argmax(u[:, k]))
        squares = (u[:, k] / u[row, k]) ** 2
        is_far = u[:, k] > ERASED_FROM
        are_few = np.count_nonzero(is_far) <= _FEW * values.size
        # Counts have long tails of their own, so only a code such as 999 is taken for an error.
        is_count = np.all(values >= 0) and np.all(values == values.round())
        worst = block[row, k]
        is_code = set(f"{worst:.0f}") == {"9"} and worst > 5 * values[values != worst].max()
        if are_few and squares[is_far].sum() > squares.sum() / 2 and (is_code or not is_count):
            findings.append(_Finding(u[row, k], row, int(columns[k]), worst))
    return findings


def warn_of_wild_cells(data: Data, spread: Spread) -> None:
    """Name the worst cell, if a few carry most of a variance."""
    with np.errstate(all="ignore"):  # a constant column has none
        evenness = np.asarray(spread.evenness)
    suspects = np.flatnonzero(evenness < _SUSPECT_BELOW)
    if data.cleaning is not None or data.n < _FEWEST_ROWS or not (suspects.size and data.has_rows):
        return
    if data.streamed:  # a pass is dear, so first rule out the columns that are mostly one value
        first_rows = data.columns_on_host(suspects, most_rows=200)
        deviations = RobustSpread.of(HOST, HOST.asarray(first_rows)).deviations
        suspects = suspects[np.isfinite(deviations)]
    most = max(_FEWEST_COLUMNS, _MOST_VALUES // data.n)
    suspects = np.sort(suspects[np.argsort(evenness[suspects], kind="stable")[:most]])
    with np.errstate(all="ignore"):
        findings = _findings(data.columns_on_host(suspects), suspects) if suspects.size else []
    if not findings:
        return
    worst = max(findings)
    others = f", and of at least {len(findings) - 1:,} more" if len(findings) > 1 else ""
    warn(
        f"A few cells carry most of the variance of one column{others}. The worst is "
        f"{worst.value:.6g} at {data.cell(worst.row, worst.column)}, {worst.distance:,.0f} robust "
        "deviations from the median. If such cells are errors, correct them or pass robust=True."
    )
