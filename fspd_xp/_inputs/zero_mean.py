"""Estimate about a mean that is known to be zero.

One more row, at m(1 − √(n + 1)) for the mean m of n rows, makes their centred covariance XᵀX / n.
For Gaussian rows of mean zero it is, up to a shift and a rotation, just one more such row: the
degree of freedom that centring takes. So every method and its tuning apply as they are.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._backend import HOST, cast, float_type, is_sparse, to_host
from fspd_xp._backend.chunked import Chunked
from fspd_xp._backend.operands import dense_values
from fspd_xp._inputs.folds import is_list_of_pairs, number_of_folds
from fspd_xp._inputs.tables import Table
from fspd_xp._sample.data import Data

NEEDS_WHOLE_ROWS = 'assume_centered=True needs rows without missing values. Pass missing="drop".'


def row_for_mean(means: np.ndarray, n: float) -> np.ndarray:
    """Make the row that, added to n rows with these (p,) means, moves their mean to zero."""
    return means * (1 - math.sqrt(n + 1))


def with_row_for_mean(
    table: Table, data: Data, means: np.ndarray, weights: np.ndarray | None
) -> tuple[Table, np.ndarray | None]:
    """Append the row that stands for the mean to the table, and its weight to the weights."""
    if data.has_missing:
        raise ValueError(NEEDS_WHOLE_ROWS)
    n = float(data.n)
    if weights is not None:
        # This weight for the new row makes the divisor the sum of the others. In its units, that
        # sum takes the place of n.
        largest = weights.max()
        counted = (weights if data.kept_rows is None else weights[data.kept_rows]) / largest
        own = counted @ counted / counted.sum()
        n = counted.sum() / own
        weights = np.append(weights, own * largest)

    table = replace(table, row_labels=None, made_up_rows=1)
    backend = table.backend
    xp = backend.xp
    values = table.values
    dtype = float_type(xp, values.dtype)
    row = cast(backend.asarray(row_for_mean(means, n)), dtype)[None, :]
    if is_sparse(values):
        both = HOST.sparse.vstack([to_host(values), HOST.sparse.csr_array(to_host(row))], "csr")
        return replace(table, values=both).on(backend.name), weights
    backend.memory.require(8 * math.prod(values.shape), "assume_centered", "Leave it False.")
    values = values.whole() if isinstance(values, Chunked) else values
    return replace(table, values=xp.concat([cast(values, dtype), row])), weights


def with_row_in_folds(cv: Any, n: int) -> Any:
    """Extend `cv` to one more row than `n`. Of the user's own folds, the first tests on it."""
    if number_of_folds(cv) is not None:
        return cv
    if not is_list_of_pairs(cv):
        labels = to_host(dense_values(cv, "cv"))
        return np.append(labels, labels[0])
    rows = np.arange(n)
    (train, test), *others = cv
    first = (rows[train], np.append(rows[test], n))
    return [first, *((np.append(rows[train], n), rows[test]) for train, test in others)]
