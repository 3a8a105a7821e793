"""Check observations: apply the policy for gaps, and set aside the columns without spread."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from fspd_xp._backend import is_sparse
from fspd_xp._errors import Labels, name_columns, warn
from fspd_xp._inputs.columns import ColumnSurvey, survey_columns, whole_rows
from fspd_xp._inputs.tables import Table
from fspd_xp._inputs.weights import as_weights, relative_weights
from fspd_xp._sample.data import Data
from fspd_xp._sample.set_aside import SetAside

_MOST_NAMED = 10
SomeData = TypeVar("SomeData", bound=Data)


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
) -> tuple[Data, SetAside | None]:
    """Check observations, without a copy. The data leaves out the columns that are set aside."""
    policy = policy or GapPolicy()
    n = table.values.shape[0]
    if n < 2:
        raise ValueError(
            f"{name} has {n} row, and a covariance needs at least 2. Rows are observations."
        )
    values = table.values.tocsr() if is_sparse(table.values) else table.values
    data = Data(values, table.labels)
    if weights is not None:
        weights = as_weights(weights, table)
        if not np.all(weights > 0):
            data = replace(data, kept_rows=weights > 0)

    survey = survey_columns(table, data, name)
    empty = data.n - survey.gaps < 2
    if survey.gaps.any() and policy.missing in (None, "raise"):
        raise ValueError(_gap_message(data, survey, policy, name))
    if policy.missing == "drop" and survey.gaps[survey.varies].any():
        data = _without_gappy_rows(data, survey, policy)
        survey = survey_columns(table, data, name)  # a column may have varied only in those rows

    data = replace(data, n_gaps=int(survey.gaps[survey.varies].sum()))
    data = replace(data, fill=policy.missing == "fill" and data.has_gaps)
    if weights is not None:
        counted = weights if data.kept_rows is None else weights[data.kept_rows]
        data = replace(data, weights=relative_weights(counted))
    if survey.varies.all():
        return data, None
    levels = np.where(np.isfinite(survey.low), survey.low, 0.0)
    set_aside = SetAside(~survey.varies & ~empty, empty, levels)
    return among(data, set_aside.fitted), set_aside


def among(data: SomeData, columns: np.ndarray) -> SomeData:
    """Only some of the columns. Without labels, messages still give the user's positions."""
    labels = range(data.p) if data.labels is None else data.labels
    return replace(data, kept_columns=columns, labels=tuple(labels[i] for i in columns))


def _whole_rows(data: Data, survey: ColumnSurvey) -> np.ndarray:
    """Gaps in a column that is set aside cost no row."""
    return whole_rows(among(data, np.flatnonzero(survey.varies)))


def _gap_message(data: Data, survey: ColumnSurvey, policy: GapPolicy, name: str) -> str:
    finding = f"{name} has a missing value (NaN) at {survey.first_gap}."
    if policy.missing is None or not survey.varies.any():
        return f"{finding} Drop or fill in the gaps."
    ways = ['missing="pairwise"'] if policy.allows_pairwise else []
    if np.count_nonzero(_whole_rows(data, survey)) >= policy.least_rows:
        ways.append('missing="drop"')
    ways.append('missing="fill"')
    return f"{finding} Pass {' or '.join(ways)}."


def _without_gappy_rows(data: Data, survey: ColumnSurvey, policy: GapPolicy) -> Data:
    left = replace(data, kept_rows=_whole_rows(data, survey))
    gaps = np.where(survey.varies, survey.gaps, 0)
    worst = f"{name_columns([np.argmax(gaps)], data.labels)} has most gaps ({gaps.max():,})"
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


def describe_set_aside(set_aside: SetAside, labels: Labels | None) -> str:
    """The start of a message that names the columns."""
    kinds = {"is constant": set_aside.constant, "has fewer than two values": set_aside.empty}
    findings = [
        f"{kind} in {name_columns(np.flatnonzero(mask), labels, _MOST_NAMED)}"
        for kind, mask in kinds.items()
        if mask.any()
    ]
    return f"x {', and '.join(findings)}"


def with_constant_columns(data: Data, set_aside: SetAside, table: Table, divider: str) -> Data:
    """The data with all its columns, for a fit that cannot set any aside.

    `divider` names the option or the estimator, if any, that divides by the spread.
    """
    finding = describe_set_aside(set_aside, table.labels)
    if set_aside.empty.any():
        raise ValueError(f"{finding}, so there is nothing to estimate. Check the input.")
    if divider:
        way_out = "Drop constant columns." if set_aside.fitted.size else "Check the input."
        raise ValueError(f"{finding}, and {divider} divides by the spread. {way_out}")
    if set_aside.fitted.size:
        warn(f"{finding}. Their variance is made up; consider dropping constant columns.")
    else:
        warn(f"{finding}. No column varies, so the result says nothing. Check the input.")
    n_gaps = int(survey_columns(table, replace(data, kept_columns=None), "x").gaps.sum())
    return replace(data, kept_columns=None, labels=table.labels, n_gaps=n_gaps)
