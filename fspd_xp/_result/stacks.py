"""What the repair of a stack returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp._backend import DType, to_host
from fspd_xp._errors import Labels
from fspd_xp._pickles import Restorable
from fspd_xp._result.frames import stacked_frame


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
