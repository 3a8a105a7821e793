"""Check observations: apply the policy for gaps, and set aside the columns without spread."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fspd_xp._backend import backend_of, is_sparse
from fspd_xp._errors import name_columns, warn
from fspd_xp._inputs.columns import Survey, first_cell, survey_columns, whole_rows
from fspd_xp._inputs.tables import Table
from fspd_xp._inputs.weights import as_weights, relative_weights
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.data import Data

_MOST_NAMED = 10


@dataclass(frozen=True)
class GapPolicy:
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
        """The argument that keeps the rows with gaps."""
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
    table: Table, policy: GapPolicy | None = None, name: str = "x", weights: Any = None
) -> Data:
    """Check observations, without a copy, and set aside the columns that are constant or empty."""
    policy = policy or GapPolicy()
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
    if survey.gaps.any() and policy.missing in (None, "raise"):
        raise ValueError(_gap_message(data, survey, policy, name))
    if policy.missing == "drop" and survey.gaps[survey.varies].any():
        data = _without_gappy_rows(data, survey, policy)
        survey = survey_columns(data, name)  # a column may have varied only in those rows
    # A column that has lost its values with the dropped rows was constant, and not empty.
    columns = replace(survey.set_aside(data.columns), constant=~survey.varies & ~empty, empty=empty)
    n_gaps = int(survey.gaps[survey.varies].sum())
    data = replace(
        data, columns=columns, n_gaps=n_gaps, fill=policy.missing == "fill" and n_gaps > 0
    )
    if weights is None:
        return data
    counted = weights if data.kept_rows is None else weights[data.kept_rows]
    return replace(data, weights=relative_weights(counted))


def _whole_rows(data: Data, survey: Survey) -> np.ndarray:
    """Find the rows without missing values. Those in a column that is set aside cost no row."""
    return whole_rows(replace(data, columns=survey.set_aside(data.columns)))


def _gap_message(data: Data, survey: Survey, policy: GapPolicy, name: str) -> str:
    cell = first_cell(data, backend_of(data.values).xp.isnan)
    finding = f"{name} has a missing value (NaN) at {cell}."
    if policy.missing is None or not survey.varies.any():
        return f"{finding} Drop or fill in the gaps."
    ways = ['missing="pairwise"'] if policy.allows_pairwise else []
    if np.count_nonzero(_whole_rows(data, survey)) >= policy.least_rows:
        ways.append('missing="drop"')
    ways.append('missing="fill"')
    return f"{finding} Pass {' or '.join(ways)}."


def _without_gappy_rows(data: Data, survey: Survey, policy: GapPolicy) -> Data:
    left = replace(data, kept_rows=_whole_rows(data, survey))
    gaps = np.where(survey.varies, survey.gaps, 0)
    worst = f"{name_columns([np.argmax(gaps)], data.columns.labels)} has most gaps ({gaps.max():,})"
    if left.n < 2:
        raise ValueError(
            f'missing="drop" leaves {left.n} of {data.n:,} rows; {worst}. Use '
            f"{policy.keeping_rows}, or drop the columns with most gaps."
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
    return replace(data, n_gaps=int(survey_columns(data, "x").gaps.sum()))
