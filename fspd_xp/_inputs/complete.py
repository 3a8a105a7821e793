"""Check the data of the baselines and the precision estimators, which hold whole matrices."""

from __future__ import annotations

from typing import Any, NamedTuple

from fspd_xp._checks import check_count
from fspd_xp._inputs.data import as_data, with_constant_columns
from fspd_xp._inputs.folds import make_splits
from fspd_xp._inputs.square import warn_if_matrix
from fspd_xp._inputs.tables import Table
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.centre import centre
from fspd_xp._sample.data import Data
from fspd_xp._sample.dependence import warn_of_leaking_folds
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.spread import Spread


class CompleteData(NamedTuple):
    """Data without gaps, centred and in float64. Its covariances are in units of `unit`."""

    sample: Sample
    unit: float
    data: Data
    spread: Spread | None

    def splits(self, cv: Any, seed: int) -> Splits:
        """The folds that the arguments ask for."""
        splits = make_splits(cv, check_count("seed", seed), self.sample.n)
        warn_of_leaking_folds(self.data, splits)
        return splits


def complete_data(table: Table, copies: int, divider: str = "") -> CompleteData:
    """For a caller that will hold `copies` p × p arrays. See `with_constant_columns`."""
    backend = table.backend
    p = table.values.shape[1]
    what = f"This estimator works on dense {p:,} × {p:,} matrices, and"
    backend.memory.require(8 * copies * p * p, what, "Use fspd with sparse=True.")
    data = as_data(table)
    warn_if_matrix(table, "x")
    if data.columns.has_set_aside:
        data = with_constant_columns(data, divider)
    problem = centre(data, Runner(backend))
    return CompleteData(problem.sample.in_float64(), problem.unit, data, problem.spread)
