"""Work back from a result to its first stage, which is too large to keep beside it."""

from __future__ import annotations

from typing import Any

from fspd_xp._matrix import FactorMatrix, Symmetric, wrap
from fspd_xp._result import Result


def sparse_part(result: Result) -> Any:
    """Give a result's matrix, without its loadings if it has any."""
    matrix = result._backend_matrix
    loadings = result._steps.loadings
    xp = result._backend.xp
    if isinstance(matrix, FactorMatrix):
        return matrix.residual
    if loadings is None:
        return matrix
    rounding = 4 * loadings.shape[1] * xp.finfo(matrix.dtype).eps
    noise = rounding * (xp.abs(loadings) @ xp.abs(loadings).T)
    residual = matrix - loadings @ loadings.T
    return xp.where(xp.abs(residual) > noise, residual, 0.0)


def before_and_after(result: Result) -> tuple[Symmetric | None, Symmetric]:
    """The part that was repaired, on the scale of the repair. None if it cannot be had."""
    steps = result._steps
    after = wrap(sparse_part(result)).astype(result._backend.xp.float64)
    if steps.scale is not None:
        after = after.rescaled(1 / steps.scale, after.diagonal / steps.scale**2)
    if steps.factor is None:
        return None, after
    return after.rebuilt(1 / steps.factor, (after.diagonal - steps.shift) / steps.factor), after
