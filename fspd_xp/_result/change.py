"""What the repair did, as users get it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._errors import Labels
from fspd_xp._pickles import Restorable


@dataclass(frozen=True)
class Change(Restorable):
    """How a result differs from its first stage, or from the matrix that was passed.

    Attributes
    ----------
    distance : float
        The Frobenius norm of the difference, in the result's units. With `weights`, each squared
        entry counts times its weight.
    correlations_kept : float
        The norm of the off-diagonal correlations after the repair, over that before it.
    largest : tuple
        Up to ten entries that moved most as correlations, each with `row` and `column` (labels,
        or else positions), `before` and `after`.
    least_distance : float or None
        From the nearest repair: no matrix that meets the constraints is nearer than this.
        None with `standardize`, whose repair is nearest on another scale.

    Examples
    --------
    >>> import fspd_xp
    >>> invalid = [[1.0, 0.9, 0.0], [0.9, 1.0, 0.6], [0.0, 0.6, 1.0]]
    >>> moved = fspd_xp.repair(invalid, keep_diagonal=True).change.largest[0]
    >>> moved.row, moved.column, moved.before, round(moved.after, 3)
    (0, 1, 0.9, 0.824)
    """

    class Entry(NamedTuple):
        """One correlation, before and after."""

        row: Any
        column: Any
        before: float
        after: float

    distance: float
    correlations_kept: float
    largest: tuple[Entry, ...] = ()
    least_distance: float | None = None


def labelled_entries(records: np.ndarray, labels: Labels | None) -> tuple[Change.Entry, ...]:
    """Rows of (i, j, before, after), with names."""
    names = labels or range(int(records[:, :2].max(initial=0)) + 1)
    return tuple(
        Change.Entry(names[int(i)], names[int(j)], before, after)
        for i, j, before, after in records.tolist()
    )
