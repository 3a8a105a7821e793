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

from fspd_xp._backend import HOST, Array, cast, float_type, is_sparse, to_host
from fspd_xp._backend.chunked import Chunked
from fspd_xp._backend.operands import dense_values
from fspd_xp._inputs.tables import Table
from fspd_xp._sample.data import Data


def with_row_for_mean(
    table: Table, data: Data, means: Array, weights: np.ndarray | None
) -> tuple[Table, np.ndarray | None]:
    """The table and the weights of its rows, with that row at the end."""
    if data.has_gaps:
        raise ValueError('assume_centered=True needs rows without gaps. Pass missing="drop".')
    backend, values, share = table.backend, table.values, float(data.n)
    if weights is not None:  # this weight makes the divisor the sum of the others
        counted = (weights if data.kept is None else weights[data.kept]) / weights.max()
        own = counted @ counted / counted.sum()
        weights, share = np.append(weights, own * weights.max()), counted.sum() / own
    dtype = float_type(backend.xp, values.dtype)
    row = cast(means * (1 - math.sqrt(share + 1)), dtype)[None, :]
    if is_sparse(values):
        both = HOST.sparse.vstack([to_host(values), HOST.sparse.csr_array(to_host(row))], "csr")
        return replace(table, values=both, row_labels=None).on(backend.name), weights
    backend.memory.require(8 * math.prod(values.shape), "assume_centered", "Leave it False.")
    values = values.whole() if isinstance(values, Chunked) else values
    both = backend.xp.concat([backend.xp.astype(values, dtype, copy=False), row])
    return replace(table, values=both, row_labels=None), weights


def with_row_in_folds(cv: Any, n: int) -> Any:
    """The user's own folds of n rows, where the first fold tests on the new one."""
    if not (isinstance(cv, list | tuple) and isinstance(cv[0], list | tuple)):
        labels = to_host(dense_values(cv, "cv"))
        return np.append(labels, labels[0])
    pairs = [[np.arange(n)[side] for side in pair] for pair in cv]
    for k, pair in enumerate(pairs):
        pair[k == 0] = np.append(pair[k == 0], n)
    return pairs
