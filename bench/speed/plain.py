"""The script that a user would write, for NumPy or for CuPy."""

from __future__ import annotations

from typing import Any

import numpy as np


def plain_fspd(xp: Any, x: Any, folds: np.ndarray) -> Any:
    """A loop over folds and thresholds, then all the eigenvalues."""

    def soft(s: Any, threshold: float) -> Any:
        estimate = xp.sign(s) * xp.maximum(xp.abs(s) - threshold, 0)
        xp.fill_diagonal(estimate, xp.diag(s))
        return estimate

    s = xp.cov(x.T)
    grid, loss = np.linspace(0, float(xp.abs(xp.triu(s, 1)).max()), 101), xp.zeros(101)
    for fold in np.unique(folds):
        train, test = xp.cov(x[folds != fold].T), xp.cov(x[folds == fold].T)
        for k, threshold in enumerate(grid):
            loss[k] += xp.sum((soft(train, threshold) - test) ** 2)
    estimate = soft(s, grid[int(loss.argmin())])
    values, eps = xp.linalg.eigvalsh(estimate), 0.01 * xp.median(xp.diag(s))
    if values[0] >= eps:
        return estimate
    gaps = values - values[0]
    mu = max((values[0] + values[-1]) / 2, values[0] + gaps @ gaps / gaps.sum())
    alpha = (mu - eps) / (mu - values[0])
    return alpha * estimate + (1 - alpha) * mu * xp.eye(len(s))
