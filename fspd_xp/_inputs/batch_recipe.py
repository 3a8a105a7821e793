"""What an estimator's parameters ask `partial_fit` to keep of its batches."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from fspd_xp._checks import check_choice, check_flag
from fspd_xp._inputs.batches import Batches
from fspd_xp._inputs.folds import number_of_folds
from fspd_xp._inputs.options import MISSING
from fspd_xp._methods import Method


class BatchRecipe(NamedTuple):
    """The fields are those of `Batches`."""

    n_folds: int
    missing: str
    highest_power: int | None
    follows_dependence: bool

    @classmethod
    def of(cls, method: Method | None, cv: Any, missing: Any, robust: Any) -> BatchRecipe:
        """Refuse what cannot be done from sums."""
        if check_flag("robust", robust):
            raise ValueError(
                "robust=True needs the medians of all the rows, which partial_fit cannot have from "
                "sums. Use fit, which reads a memory-mapped or Dask array in chunks."
            )
        if check_choice("missing", missing, MISSING) == "fill":
            raise ValueError(
                'missing="fill" reads the rows again, which partial_fit does not keep. Pass '
                'missing="pairwise" or "drop", or use fit.'
            )
        n_folds = None if isinstance(cv, str) else number_of_folds(cv)
        if n_folds is None or n_folds < 2:
            raise ValueError(
                "partial_fit deals the rows to the folds in turn, as it cannot know how many will "
                f"come. So cv must be a number of folds, from 2 up, and not {cv!r:.40}."
            )
        power = 1 if method is None else method._highest_power(missing == "pairwise")
        return cls(n_folds, missing, power, method is None or method._follows_dependence)

    def check(self, batches: Batches) -> None:
        """Refuse to go on from batches that were kept by another recipe."""
        needed = self.highest_power or math.inf
        has_enough = batches.highest_power is None or needed <= batches.highest_power
        if (self.n_folds, self.missing) != (batches.n_folds, batches.missing) or not has_enough:
            raise ValueError(
                "cv, missing or the method has changed since the first batch, and needs what has "
                "not been kept. Set it back, or start again with sklearn.clone(estimator)."
            )
