"""SciPy sparse matrices whose non-zeros lie near the diagonal, in LAPACK's band storage."""

from __future__ import annotations

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import SparseArray


def reach_of(off: SparseArray, position: np.ndarray | None = None) -> np.ndarray:
    """How far left of the diagonal each row extends, with variable i placed at ``position[i]``."""
    reach = np.zeros(off.shape[0], np.int64)
    filled = np.flatnonzero(np.diff(off.indptr))
    if filled.size:
        rows = filled
        columns = off.indices
        if position is not None:
            rows = position[rows]
            columns = position[columns]
        reach[filled] = np.maximum(rows - np.minimum.reduceat(columns, off.indptr[filled]), 0)
    return reach


def band_storage(off: SparseArray, width: int, position: np.ndarray | None = None) -> np.ndarray:
    """The (width + 1, p) lower band of an off-diagonal part, in Fortran order."""
    entries = off.tocoo(copy=False)
    rows = entries.row
    columns = entries.col
    if position is not None:
        rows = position[rows]
        columns = position[columns]
    band = np.zeros((off.shape[0], width + 1), off.dtype)
    band[rows, np.maximum(columns - rows, 0)] = entries.data
    band[:, 0] = 0  # where the other triangle landed
    return band.T


def filled_band(off: SparseArray) -> np.ndarray | None:
    """The band, if it is full enough to multiply vectors faster than CSR."""
    width = int(reach_of(off).max())
    if width < _limits.BAND_PRODUCTS_FROM or off.shape[0] * width > off.nnz:
        return None
    return band_storage(off, width)
