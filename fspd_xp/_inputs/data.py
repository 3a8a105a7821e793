"""Check a table of observations, and apply the policy for missing values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fspd_xp._backend import is_sparse, wide
from fspd_xp._errors import name_columns, warn
from fspd_xp._inputs.tables import Table, first_bad_cell
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.centre import centre
from fspd_xp._sample.data import Data
from fspd_xp._sample.sample import Sample


def densified(table: Table, name: str) -> Table:
    """The table with dense values. Centring fills sparse data in, so nothing is lost."""
    if not is_sparse(table.values):
        return table
    n, p = table.values.shape
    table.backend.memory.require(
        n * p * table.values.dtype.itemsize,
        f"A dense copy of {name} ({n:,} × {p:,})",
        "Pass fewer rows or columns.",
    )
    return replace(table, values=table.values.toarray())


def as_data(table: Table, missing: str | None = None, name: str = "x") -> Data:
    """Check observations. `missing` is None where the caller offers no policy."""
    table = densified(table, name)
    backend, values = table.backend, table.values
    xp, n = backend.xp, values.shape[0]
    if n < 2:
        raise ValueError(
            f"{name} has {n} row, and a covariance needs at least 2. Rows are observations."
        )
    bad = first_bad_cell(table, xp.isfinite)
    if bad is None:
        return Data(values, table.labels)
    if infinite := first_bad_cell(table, lambda block: ~xp.isinf(block)):
        raise ValueError(
            f"{name} has an infinite value at {table.cell(*infinite[:2])}. Remove it, or set it to "
            "NaN to treat it as missing."
        )
    if missing in (None, "raise"):
        way_out = (
            'Pass missing="pairwise" or missing="drop" or missing="fill".'
            if missing
            else "Drop or fill in the gaps."
        )
        raise ValueError(f"{name} has a missing value (NaN) at {table.cell(*bad[:2])}. {way_out}")

    gaps = xp.isnan(values)
    counts = n - backend.to_host(xp.count_nonzero(gaps, axis=0))
    if missing != "drop":
        if (empty := np.flatnonzero(counts < 2)).size:
            raise ValueError(
                f"{name} has fewer than two values in {name_columns(empty, table.labels)}, so "
                "there is no variance. Drop such columns."
            )
        return Data(values, table.labels, int((n - counts).sum()), fill=missing == "fill")

    kept = backend.to_host(~xp.any(gaps, axis=1))
    worst = (
        f"{name_columns([np.argmin(counts)], table.labels)} has most gaps ({n - counts.min():,})"
    )
    if kept.sum() < 2:
        raise ValueError(
            f'missing="drop" leaves {kept.sum()} of {n:,} rows; {worst}. Use missing="pairwise", '
            "or drop the columns with most gaps."
        )
    if kept.sum() < n / 2:
        warn(
            f'missing="drop" dropped {n - kept.sum():,} of {n:,} rows; {worst}. missing="pairwise" '
            "keeps them."
        )
    return Data(
        xp.take(values, backend.asarray(np.flatnonzero(kept)), axis=0), table.labels, kept=kept
    )


def complete_sample(table: Table, copies: int, needs_spread: str = "") -> tuple[Sample, float]:
    """Complete data, centred and in float64, and the unit of its covariances.

    The caller will hold `copies` p × p arrays.
    """
    backend, p = table.backend, table.values.shape[1]
    what = f"This estimator works on dense {p:,} × {p:,} matrices, and"
    backend.memory.require(8 * copies * p * p, what, "Use fspd with sparse=True.")
    centred = centre(as_data(table), None, Runner(backend), needs_spread=needs_spread)
    return Sample(backend, wide(centred.sample.z), centred.sample.n), centred.unit
