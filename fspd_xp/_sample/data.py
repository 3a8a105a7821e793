"""Observations that have been checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp._backend import Array


@dataclass(frozen=True)
class Data:
    """Dense observations, finite except for NaN in the gaps if `has_gaps`."""

    values: Array
    labels: tuple[Any, ...] | None = None
    gaps: int = 0
    kept: np.ndarray | None = None  # which of the user's rows these are, if some were dropped
    fill: bool = False  # whether to fill the gaps, or else to work by pairs
    positions: np.ndarray | None = None  # (p, d)

    @property
    def has_gaps(self) -> bool:
        """Whether any value is missing."""
        return self.gaps > 0

    @property
    def rows_dropped(self) -> int:
        """How many of the user's rows were dropped."""
        return 0 if self.kept is None else int(np.sum(~self.kept))
