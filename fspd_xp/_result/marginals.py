"""The Gaussian likelihood's terms for rows with missing values, each on the values that it has."""

from __future__ import annotations

import numpy as np

from fspd_xp._backend import HOST
from fspd_xp._backend.choose import to_host
from fspd_xp._result.result import Result


def marginals(
    result: Result, location: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's distance, log-determinant less that of all variables, and count of values.

    With P the precision matrix and m a row's missing values, both follow from the small block Pₘₘ.
    """
    gaps = np.isnan(x)
    p = x.shape[1]
    deviations = np.where(gaps, 0.0, x - location).T
    solved = to_host(result.solve(deviations))
    distances = np.sum(deviations * solved, axis=0)
    logdets = np.zeros(len(x))
    if (lacking := np.flatnonzero(gaps.any(axis=0))).size:
        HOST.memory.require(
            32 * p * lacking.size, "Scoring rows with missing values", "Pass fewer rows."
        )
        block = to_host(result.solve(np.arange(p)[:, None] == lacking * 1.0))[lacking]
        for row in np.flatnonzero(gaps.any(axis=1)):
            own = gaps[row, lacking]
            pull = solved[gaps[row], row]
            distances[row] -= pull @ np.linalg.solve(block[np.ix_(own, own)], pull)
            logdets[row] = np.linalg.slogdet(block[np.ix_(own, own)])[1]
    return distances, logdets, p - gaps.sum(axis=1)
