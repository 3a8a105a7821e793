"""What the functions on stacks return, and their one warning."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, DType, as_float64, eye, to_host
from fspd_xp._errors import Labels, warn
from fspd_xp._pickles import Restorable
from fspd_xp._repair.nearest.blocks import outer_products
from fspd_xp._repair.options import RepairOptions
from fspd_xp._repair.stacks import Account
from fspd_xp._result.frames import stacked_frame
from fspd_xp._result.warnings import (
    IMPOSSIBLE,
    LEAST_KEPT,
    NOISY_SHARE,
    Variances,
    is_nearly_dense,
    near_floor_level,
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StackResult(Restorable):
    """Repaired matrices. Besides `matrix` and `labels`, each field is a NumPy array of shape (k,).

    A window that pandas left empty stays NaN, in `matrix` and in the numeric fields.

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
    labels: Labels | None
    eps: np.ndarray
    min_eigenvalue: np.ndarray
    alpha: np.ndarray
    mu: np.ndarray
    converged: np.ndarray
    distance: np.ndarray
    correlations_kept: np.ndarray
    least_distance: np.ndarray
    #: The index of the frame that was given, or else the labels of the matrices.
    _index: Any = None

    def to_frame(self) -> Any:
        """The stack as a pandas frame, with the matrices one below the other.

        It has the index of the frame that was given. For other input, the first level of the
        index tells the matrices apart.

        Examples
        --------
        >>> import pandas as pd, fspd_xp
        >>> returns = pd.DataFrame({"a": [1.0, 3.0, 2.0, 6.0], "b": [2.0, 1.0, 6.0, 5.0]})
        >>> fspd_xp.repair_stack(returns.rolling(3).cov()).to_frame().loc[2]
             a    b
        a  1.0 -0.5
        b -0.5  7.0
        """
        return stacked_frame(np.array(self), self.labels, self._index)

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        return np.array(to_host(self.matrix), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        count, p, _ = self.matrix.shape
        lines = {
            "repaired": f"{np.count_nonzero(self.distance > 0):,}",
            "smallest eigenvalue": f"{np.nanmin(self.min_eigenvalue):.4g}, in matrix "
            f"{np.nanargmin(self.min_eigenvalue)}",
            "moved by": f"up to {np.nanmax(self.distance):.4g}; at least "
            f"{np.nanmin(self.correlations_kept):.1%} of the correlations kept",
        }
        head = f"StackResult: {count:,} matrices of {p:,} x {p:,}"
        return "\n".join([head, *(f"  {key:<21} {text}" for key, text in lines.items())])


class Changes(NamedTuple):
    """What the repair did to each matrix, on the host."""

    distance: np.ndarray
    correlations_kept: np.ndarray
    #: Of the input: its largest correlation, and its non-zeros off the diagonal.
    strongest: np.ndarray
    nonzeros: np.ndarray
    variances_before: np.ndarray
    variances_after: np.ndarray


def measure_each(backend: Backend, before: Array, after: Array) -> Changes:
    """Compare two stacks. Variables that had no positive variance have no correlations."""
    xp = backend.xp
    before = as_float64(before)
    after = as_float64(after)
    off_diagonal = 1 - eye(backend, before.shape[1])
    has_variance = xp.linalg.diagonal(before) > 0

    def squared_correlations(stack: Array) -> Array:
        scale = xp.where(has_variance, xp.linalg.diagonal(stack), np.inf) ** -0.5
        return (stack * outer_products(scale)) ** 2 * off_diagonal

    squares = squared_correlations(before)
    totals = [
        xp.sum((after - before) ** 2, axis=(1, 2)),
        xp.sum(squares, axis=(1, 2)),
        xp.sum(squared_correlations(after), axis=(1, 2)),
        xp.max(squares, axis=(1, 2)),
        as_float64(xp.count_nonzero(squares, axis=(1, 2))),
    ]
    moved, whole, left, strongest, nonzeros = backend.to_host(xp.stack(totals))
    kept = np.divide(left, whole, out=np.ones_like(whole), where=whole > 0)
    diagonals = backend.to_host(xp.stack([xp.linalg.diagonal(s) for s in (before, after)]))
    return Changes(np.sqrt(moved), np.sqrt(kept), np.sqrt(strongest), nonzeros, *diagonals)


def _noisy_levels(account: Account, changes: Changes, options: RepairOptions) -> np.ndarray:
    """For a matrix whose inverse is mostly noise, the level of its small eigenvalues; else 0."""
    variances = changes.variances_after
    level = near_floor_level(np.ones_like(variances) if options.keep_diagonal else variances)
    share = np.mean(account.eigenvalues_after < level[:, None], axis=1)
    is_noisy = (share > NOISY_SHARE) & (account.eps < level) & (changes.distance > 0)
    is_noisy &= is_nearly_dense(changes.nonzeros, variances.shape[1])
    return np.where(is_noisy, level, 0.0)


def warn_of_stack(
    account: Account, changes: Changes, options: RepairOptions, numbers: np.ndarray
) -> None:
    """Count the matrices with each finding. `numbers` are their places in the user's stack."""
    variances = Variances(changes.variances_before, changes.variances_after)
    is_zero = np.all(variances.before == 0, axis=1)
    faults = {
        "the variances were all zero, so their scale is made up": is_zero,
        "a variance was not positive": ~variances.were_positive & ~is_zero,
        "the input has correlations beyond ±1": changes.strongest > IMPOSSIBLE,
    }
    harms = {
        "under two thirds of the correlations were kept": (changes.correlations_kept < LEAST_KEPT),
        "variances grew by more than half": variances.are_inflated | variances.swamped.any(axis=1),
        "the unit diagonal is lost": variances.unit_is_lost,
    }
    is_faulty = np.any(list(faults.values()), axis=0)
    is_harmed = np.any(list(harms.values()), axis=0)
    was_valid = is_harmed & account.was_positive_definite
    levels = np.where(is_faulty | is_harmed, 0.0, _noisy_levels(account, changes, options))
    findings = faults | harms
    findings["the input was already positive definite, though not up to eps,"] = was_valid
    findings["many eigenvalues are near the floor, so the inverse is mostly noise,"] = levels > 0
    texts = [
        f"{text} in {np.count_nonzero(found):,} (first in matrix {numbers[found.argmax()]})"
        for text, found in findings.items()
        if found.any()
    ]
    if not texts:
        return

    ways = []
    if is_faulty.any():
        ways.append("correcting or dropping those matrices")
    if np.any(is_harmed & ~is_faulty):
        if options.could_keep_diagonal and variances.were_positive.all():
            ways.append("keep_diagonal=True" + ("" if options.mu == "sf" else " without mu"))
        if was_valid.any():
            ways.append("a smaller eps")
        elif options.nearest is None:
            ways.append("nearest_stack")
    if levels.any():
        ways.append(f"eps={2 * levels.max():.2g}")
    advice = " or ".join(ways) or "checking those matrices"
    warn(f"The repair deserves a look: {'; '.join(texts)}. Try {advice}.")
