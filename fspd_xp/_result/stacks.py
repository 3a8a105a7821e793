"""What the repair of a stack returns, and its one warning."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp._backend import Array, Backend, eye, to_host, wide
from fspd_xp._errors import warn
from fspd_xp._pickles import Restorable
from fspd_xp._repair.nearest.blocks import outer_products
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result.warnings import IMPOSSIBLE, LEAST_KEPT, SWAMPED_GROWTH, TYPICAL_GROWTH


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StackResult(Restorable):
    """Repaired matrices. Besides `matrix` and `labels`, each field is a NumPy array of shape (k,).

    Attributes
    ----------
    matrix : array of shape (k, p, p)
        On the backend's device.
    labels : tuple or None
        The names of the variables.
    eps, min_eigenvalue, alpha, mu, converged
        As in `Result`, except that `mu` is NaN where nothing needed repair.
    distance, correlations_kept, least_distance
        As in `Change`. `least_distance` is NaN after the closed form.

    Examples
    --------
    >>> import fspd_xp
    >>> fspd_xp.repair_stack([[[1, 0.5], [0.5, 1]], [[1, 1], [1, 1]]], keep_diagonal=True).alpha
    array([1.  , 0.99])
    """

    matrix: Any
    labels: tuple[Any, ...] | None
    eps: np.ndarray
    min_eigenvalue: np.ndarray
    alpha: np.ndarray
    mu: np.ndarray
    converged: np.ndarray
    distance: np.ndarray
    correlations_kept: np.ndarray
    least_distance: np.ndarray

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(to_host(self.matrix), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        count, p, _ = self.matrix.shape
        lines = {
            "repaired": f"{np.count_nonzero(self.distance):,}",
            "smallest eigenvalue": f"{self.min_eigenvalue.min():.4g}, in matrix "
            f"{self.min_eigenvalue.argmin()}",
            "moved by": f"up to {self.distance.max():.4g}; at least "
            f"{self.correlations_kept.min():.1%} of the correlations kept",
        }
        head = f"StackResult: {count:,} matrices of {p:,} x {p:,}"
        return "\n".join([head, *(f"  {key:<21} {text}" for key, text in lines.items())])


def changes(backend: Backend, before: Array, after: Array) -> dict[str, np.ndarray]:
    """For each matrix, how far it moved, and whether each kind of damage was done."""
    xp, off = backend.xp, 1 - eye(backend, before.shape[1])

    def sizes(stack: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        diagonal = xp.linalg.diagonal(stack)
        scale = xp.where(diagonal > 0, diagonal, np.inf) ** -0.5
        squares = (stack * outer_products(scale)) ** 2 * off
        parts = diagonal, xp.sum(squares, axis=(1, 2)), xp.max(squares, axis=(1, 2))
        return tuple(map(backend.to_host, parts))  # type: ignore[return-value]

    before, after = wide(before), wide(after)
    (old, whole, strongest), (new, left, _) = sizes(before), sizes(after)
    kept = np.sqrt(np.divide(left, whole, out=np.ones_like(whole), where=whole > 0))
    growth = np.divide(new, old, out=np.ones_like(old), where=old > 0)
    grown = (np.median(growth, axis=1) > TYPICAL_GROWTH) | (growth.max(axis=1) > SWAMPED_GROWTH)
    return {
        "distance": np.sqrt(backend.to_host(xp.sum((after - before) ** 2, axis=(1, 2)))),
        "correlations_kept": kept,
        "a variance was not positive": np.any(old <= 0, axis=1),
        "the input has correlations beyond ±1": strongest > IMPOSSIBLE**2,
        "under two thirds of the correlations were kept": kept < LEAST_KEPT,
        "variances grew by more than half": grown,
        "the unit diagonal is lost": (np.abs(old - 1).max(1) < 1e-6)
        & (np.abs(new - 1).max(1) > 1e-6),
    }


def warn_of(findings: dict[str, np.ndarray], options: RepairOptions) -> None:
    """One warning for the whole stack."""
    texts = [
        f"{text} in {np.count_nonzero(found):,} (first in matrix {found.argmax()})"
        for text, found in findings.items()
        if found.any()
    ]
    ways = ["keep_diagonal=True"] * (not options.keep_diagonal)
    ways += ["nearest_stack" if options.nearest is None else "checking those matrices"]
    if texts:
        warn(f"The repair deserves a look: {'; '.join(texts)}. Try {' or '.join(ways)}.")
