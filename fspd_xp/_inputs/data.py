"""Check observations in one pass, apply the policy for missing values, and set columns aside."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fspd_xp._backend import Array, as_float64, backend_of, is_sparse
from fspd_xp._errors import name_columns, warn
from fspd_xp._inputs.design import as_weights, relative_weights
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
    """Each column's number of missing values, and a low and a high value that it has.

    The two differ if any of its values do. They need not be its extremes.
    """

    n_rows: int
    n_missing: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of_no_rows(cls, p: int) -> Survey:
        """Start a survey of `p` columns."""
        return cls(0, np.zeros(p, int), np.full(p, np.inf), np.full(p, -np.inf))

    def joined(self, other: Survey) -> Survey:
        """Combine the surveys of two sets of rows."""
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Survey(self.n_rows + other.n_rows, self.n_missing + other.n_missing, low, high)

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
        empty = self.n_rows - self.n_missing < 2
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
            survey.n_missing[:] += backend.to_host(xp.count_nonzero(is_missing, axis=0))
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
    """Mark the user's rows that count, and lack no value in the columns that count."""
    backend = backend_of(data.values)
    xp = backend.xp
    whole = np.zeros(data.values.shape[0], bool)
    for window, block in _blocks(data):
        whole[window.rows] = backend.to_host(~xp.any(xp.isnan(block), axis=1))
    return whole


_MOST_NAMED = 10


@dataclass(frozen=True)
class MissingPolicy:
    """What to do about NaN, and what the call could be advised to do instead."""

    #: The `missing` argument. None if the function has none.
    missing: str | None = None
    #: False if the method cannot work by pairs.
    allows_pairwise: bool = True
    #: The rows that the call needs, such as two for each fold.
    least_rows: int = 2
    #: Whether a later look at the same data will give the warnings.
    quiet: bool = False

    @property
    def keeping_rows(self) -> str:
        """The argument that keeps the rows with missing values."""
        return 'missing="pairwise"' if self.allows_pairwise else 'missing="fill"'


def densified(table: Table, name: str) -> Table:
    """The table with dense values."""
    if not is_sparse(table.values):
        return table
    n, p = table.values.shape
    table.backend.memory.require(
        n * p * table.values.dtype.itemsize,
        f"A dense copy of {name} ({n:,} × {p:,})",
        "Pass fewer rows or columns.",
    )
    return replace(table, values=table.values.toarray())


def as_data(
    table: Table, policy: MissingPolicy | None = None, name: str = "x", weights: Any = None
) -> Data:
    """Check observations, without a copy, and set aside the columns that are constant or empty."""
    policy = policy or MissingPolicy()
    n = table.values.shape[0]
    if n < 2:
        raise ValueError(
            f"{name} has {n} row, and a covariance needs at least 2. Rows are observations."
        )
    values = table.values.tocsr() if is_sparse(table.values) else table.values
    data = Data(values, table.columns, table.row_labels, made_up_rows=table.made_up_rows)
    if weights is not None:
        weights = as_weights(weights, table)
        if not np.all(weights > 0):
            data = replace(data, kept_rows=weights > 0)

    survey = survey_columns(data, name)
    empty = survey.set_aside(data.columns).empty
    if survey.n_missing.any() and policy.missing in (None, "raise"):
        raise ValueError(_missing_message(data, survey, policy, name))
    if policy.missing == "drop" and survey.n_missing[survey.varies].any():
        data = _without_incomplete_rows(data, survey, policy)
        survey = survey_columns(data, name)  # a column may have varied only in those rows
    # A column that has lost its values with the dropped rows was constant, and not empty.
    columns = replace(survey.set_aside(data.columns), constant=~survey.varies & ~empty, empty=empty)
    n_missing = int(survey.n_missing[survey.varies].sum())
    data = replace(
        data, columns=columns, n_missing=n_missing, fill=policy.missing == "fill" and n_missing > 0
    )
    if weights is None:
        return data
    counted = weights if data.kept_rows is None else weights[data.kept_rows]
    return replace(data, weights=relative_weights(counted))


def _whole_rows(data: Data, survey: Survey) -> np.ndarray:
    """Find the rows without missing values. Those in a column that is set aside cost no row."""
    return whole_rows(replace(data, columns=survey.set_aside(data.columns)))


def _missing_message(data: Data, survey: Survey, policy: MissingPolicy, name: str) -> str:
    cell = first_cell(data, backend_of(data.values).xp.isnan)
    finding = f"{name} has a missing value (NaN) at {cell}."
    if policy.missing is None or not survey.varies.any():
        return f"{finding} Drop or fill in the missing values."
    ways = ['missing="pairwise"'] if policy.allows_pairwise else []
    if np.count_nonzero(_whole_rows(data, survey)) >= policy.least_rows:
        ways.append('missing="drop"')
    ways.append('missing="fill"')
    return f"{finding} Pass {' or '.join(ways)}."


def _without_incomplete_rows(data: Data, survey: Survey, policy: MissingPolicy) -> Data:
    left = replace(data, kept_rows=_whole_rows(data, survey))
    n_missing = np.where(survey.varies, survey.n_missing, 0)
    column = name_columns([np.argmax(n_missing)], data.columns.labels)
    worst = f"{column} has most missing values ({n_missing.max():,})"
    if left.n < 2:
        raise ValueError(
            f'missing="drop" leaves {left.n} of {data.n:,} rows; {worst}. Use '
            f"{policy.keeping_rows}, or drop the columns with most missing values."
        )
    if left.n < data.n / 2 and not policy.quiet:
        warn(
            f'missing="drop" dropped {data.n - left.n:,} of {data.n:,} rows; {worst}. '
            f"{policy.keeping_rows} keeps them."
        )
    return left


def describe_set_aside(columns: Columns) -> str:
    """Start a message that names the columns which are set aside."""
    kinds = {"is constant": columns.constant, "has fewer than two values": columns.empty}
    findings = [
        f"{kind} in {name_columns(np.flatnonzero(mask), columns.labels, _MOST_NAMED)}"
        for kind, mask in kinds.items()
        if mask.any()
    ]
    return f"x {', and '.join(findings)}"


def with_constant_columns(data: Data, divider: str) -> Data:
    """The data with all its columns, for a fit that cannot set any aside.

    `divider` names the option or the estimator, if any, that divides by the spread.
    """
    columns = data.columns
    finding = describe_set_aside(columns)
    if columns.empty.any():
        raise ValueError(f"{finding}, so there is nothing to estimate. Check the input.")
    if divider:
        way_out = "Drop constant columns." if columns.fitted.size else "Check the input."
        raise ValueError(f"{finding}, and {divider} divides by the spread. {way_out}")
    if columns.fitted.size:
        warn(f"{finding}. Their variance is made up; consider dropping constant columns.")
    else:
        warn(f"{finding}. No column varies, so the result says nothing. Check the input.")
    data = replace(data, columns=Columns.all_fitted(columns.count, columns.labels, columns.library))
    return replace(data, n_missing=int(survey_columns(data, "x").n_missing.sum()))
