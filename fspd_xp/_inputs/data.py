"""Check a table of observations, and apply the policy for missing values."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._backend import is_sparse, wide
from fspd_xp._errors import name_columns, warn
from fspd_xp._inputs.tables import Table, first_bad_cell
from fspd_xp._inputs.weights import as_weights, relative
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.centre import centre
from fspd_xp._sample.data import Data, dense_rows
from fspd_xp._sample.sample import Sample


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
    table: Table,
    missing: str | None = None,
    name: str = "x",
    weights: Any = None,
    quiet: bool = False,
) -> Data:
    """Check observations, without a copy. `missing` is None where the caller offers no policy."""
    values, n = table.values, table.values.shape[0]
    if n < 2:
        raise ValueError(
            f"{name} has {n} row, and a covariance needs at least 2. Rows are observations."
        )
    given = None if weights is None else as_weights(weights, table)
    kept = None if given is None or np.all(given > 0) else given > 0
    data = Data(values.tocsr() if is_sparse(values) else values, table.labels, kept=kept)
    if (gaps := _find_gaps(data, table, missing, name)) is not None:
        data = (
            _drop_gaps(data, *gaps, quiet)
            if missing == "drop"
            else _keep_gaps(data, gaps[0], missing, name)
        )
    if given is None:
        return data
    return replace(data, weights=relative(given if data.kept is None else given[data.kept]))


def _find_gaps(
    data: Data, table: Table, missing: str | None, name: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """The number of gaps in each column, and which rows are whole; None if there are no gaps."""
    backend, xp, values = table.backend, table.backend.xp, data.values
    if not xp.isdtype(values.dtype, "real floating") or (
        is_sparse(values) and first_bad_cell(replace(table, values=values), xp.isfinite) is None
    ):
        return None
    counts, whole, gap = np.zeros(data.p, int), None, None
    for window in data.windows(max(1, backend.chunk_of(data.n * data.p) // data.p)):
        block = dense_rows(values, window.rows)
        if xp.all(xp.isfinite(block)):
            continue
        gaps, infinite = xp.isnan(block), xp.isinf(block)
        if (wild := bool(xp.any(infinite))) or gap is None:
            row, column = (int(index[0]) for index in xp.nonzero(infinite if wild else gaps))
            gap = table.cell(int(window.rows[row]), column)
        if wild:
            raise ValueError(
                f"{name} has an infinite value at {gap}. Remove it, or set it to NaN to treat it "
                "as missing."
            )
        counts += backend.to_host(xp.count_nonzero(gaps, axis=0))
        if whole is None:
            whole = np.ones(values.shape[0] if missing == "drop" else 0, bool)
        if missing == "drop":
            whole[window.rows] = backend.to_host(~xp.any(gaps, axis=1))
    if whole is not None and missing in (None, "raise"):
        way_out = (
            'Pass missing="pairwise" or missing="drop" or missing="fill".'
            if missing
            else "Drop or fill in the gaps."
        )
        raise ValueError(f"{name} has a missing value (NaN) at {gap}. {way_out}")
    return None if whole is None else (counts, whole)


def _keep_gaps(data: Data, gaps: np.ndarray, missing: str | None, name: str) -> Data:
    if (empty := np.flatnonzero(data.n - gaps < 2)).size:
        raise ValueError(
            f"{name} has fewer than two values in {name_columns(empty, data.labels)}, so "
            "there is no variance. Drop such columns."
        )
    return replace(data, gaps=int(gaps.sum()), fill=missing == "fill")


def _drop_gaps(data: Data, gaps: np.ndarray, whole: np.ndarray, quiet: bool) -> Data:
    n, data = data.n, replace(data, kept=whole if data.kept is None else whole & data.kept)
    worst = f"{name_columns([np.argmax(gaps)], data.labels)} has most gaps ({gaps.max():,})"
    if data.n < 2:
        raise ValueError(
            f'missing="drop" leaves {data.n} of {n:,} rows; {worst}. Use missing="pairwise", '
            "or drop the columns with most gaps."
        )
    if data.n < n / 2 and not quiet:
        warn(
            f'missing="drop" dropped {n - data.n:,} of {n:,} rows; {worst}. missing="pairwise" '
            "keeps them."
        )
    return data


def complete_sample(table: Table, copies: int, needs_spread: str = "") -> tuple[Sample, float]:
    """Complete data, centred and in float64, and the unit of its covariances.

    The caller will hold `copies` p × p arrays.
    """
    backend, p = table.backend, table.values.shape[1]
    what = f"This estimator works on dense {p:,} × {p:,} matrices, and"
    backend.memory.require(8 * copies * p * p, what, "Use fspd with sparse=True.")
    centred = centre(as_data(table), None, Runner(backend), needs_spread=needs_spread)
    return Sample(backend, wide(centred.sample.z), centred.sample.n), centred.unit
