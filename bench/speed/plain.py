"""The scripts that a capable user would write, for NumPy or for CuPy."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse


def plain_stack(xp: ModuleType, stack: Any) -> Any:
    """The paper's repair of each matrix, from all its eigenvalues."""
    values = xp.linalg.eigvalsh(stack)
    smallest = values[:, 0]
    eps = 0.01 * xp.median(xp.diagonal(stack, 0, 1, 2), axis=1)
    above = values - smallest[:, None]
    frobenius = smallest + xp.sum(above * above, axis=1) / xp.sum(above, axis=1)
    mu = xp.maximum((smallest + values[:, -1]) / 2, frobenius)
    alpha = xp.minimum((mu - eps) / (mu - smallest), 1)[:, None, None]
    return alpha * stack + (1 - alpha) * mu[:, None, None] * xp.eye(stack.shape[1])


def plain_fspd(xp: ModuleType, x: Any, folds: np.ndarray) -> Any:
    """Each fold's upper triangle once, a dot product for each threshold, and all eigenvalues."""
    s = xp.cov(x.T)
    upper = xp.triu_indices(x.shape[1], 1)
    grid = np.linspace(0, float(xp.abs(s[upper]).max()), 101)
    loss = xp.zeros(101)
    for fold in np.unique(folds):
        train = xp.cov(x[folds != fold].T)[upper]
        difference = train - xp.cov(x[folds == fold].T)[upper]
        error = xp.empty_like(train)
        for k, threshold in enumerate(grid):
            xp.subtract(difference, xp.clip(train, -threshold, threshold, out=error), out=error)
            loss[k] += error @ error
    best = grid[int(loss.argmin())]
    estimate = s - xp.clip(s, -best, best)
    xp.fill_diagonal(estimate, xp.diag(s))
    return _repaired(xp, estimate)


def _repaired(xp: ModuleType, matrix: Any) -> Any:
    """As `plain_stack`, but CuPy's solver for one matrix is not the one for a stack."""
    values = xp.linalg.eigvalsh(matrix)
    eps = 0.01 * xp.median(xp.diag(matrix))
    if values[0] >= eps:
        return matrix
    above = values - values[0]
    mu = max((values[0] + values[-1]) / 2, values[0] + above @ above / above.sum())
    alpha = (mu - eps) / (mu - values[0])
    return alpha * matrix + (1 - alpha) * mu * xp.eye(len(matrix))


def plain_taper(xp: ModuleType, x: Any, width: int) -> tuple[float, Any]:
    """The log-determinant of the tapered and repaired covariance, and a solve with 20 rows."""
    index = xp.arange(x.shape[1])
    z = xp.minimum(2 * index / width, 2)
    outer = xp.maximum(z, 1)
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - outer) ** 4 * (2 * outer * (outer + 2) - 1) / (24 * outer)
    weights = xp.where(z <= 1, near, far)[xp.abs(index[:, None] - index)]
    spread = x.std(axis=0, ddof=1)
    matrix = _repaired(xp, xp.corrcoef(x.T) * weights) * xp.outer(spread, spread)
    logdet = 2 * float(xp.log(xp.diag(xp.linalg.cholesky(matrix))).sum())
    return logdet, xp.linalg.solve(matrix, x[:20].T)


def plain_threshold(x: np.ndarray, value: float, side: int = 1024) -> scipy.sparse.csr_array:
    """Hard-threshold the correlations: tiles in float32, then the entries that pass in float64."""
    z = np.ascontiguousarray(((x - x.mean(axis=0)) / (x.std(axis=0) * len(x) ** 0.5)).T)
    single = z.astype(np.float32)
    buffer = np.empty(side * side, np.float32)  # a new array for each tile would cost page faults
    found = []
    for top in range(0, len(z), side):
        for left in range(top, len(z), side):
            a, b = single[top : top + side], single[left : left + side]
            tile = np.matmul(a, b.T, out=buffer[: len(a) * len(b)].reshape(len(a), len(b)))
            places = np.flatnonzero(np.abs(tile, out=tile) >= value - 1e-4)
            found.append(np.add(np.divmod(places, tile.shape[1]), [[top], [left]]))
    rows, cols = np.concatenate(found, axis=1)
    rows, cols = rows[rows < cols], cols[rows < cols]
    entries = np.einsum("ij,ij->i", z[rows], z[cols])
    kept = np.abs(entries) >= value
    half = scipy.sparse.csr_array((entries[kept], (rows[kept], cols[kept])), shape=(len(z),) * 2)
    return half + half.T + scipy.sparse.eye_array(len(z))
