"""The script that a capable user would write, for NumPy or for CuPy."""

from __future__ import annotations

from typing import Any

import numpy as np


def plain_fspd(xp: Any, x: Any, folds: np.ndarray) -> Any:
    """Each fold's upper triangle once, a dot product for each threshold, and all eigenvalues."""
    s, upper = xp.cov(x.T), xp.triu_indices(x.shape[1], 1)
    grid, loss = np.linspace(0, float(xp.abs(s[upper]).max()), 101), xp.zeros(101)
    for fold in np.unique(folds):
        train = xp.cov(x[folds != fold].T)[upper]
        difference, error = train - xp.cov(x[folds == fold].T)[upper], xp.empty_like(train)
        for k, threshold in enumerate(grid):
            xp.subtract(difference, xp.clip(train, -threshold, threshold, out=error), out=error)
            loss[k] += error @ error
    best = grid[int(loss.argmin())]
    estimate = s - xp.clip(s, -best, best)
    xp.fill_diagonal(estimate, xp.diag(s))
    values, eps = xp.linalg.eigvalsh(estimate), 0.01 * xp.median(xp.diag(s))
    if values[0] >= eps:
        return estimate
    gaps = values - values[0]
    mu = max((values[0] + values[-1]) / 2, values[0] + gaps @ gaps / gaps.sum())
    alpha = (mu - eps) / (mu - values[0])
    return alpha * estimate + (1 - alpha) * mu * xp.eye(len(s))
