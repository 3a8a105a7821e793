"""The rows that `partial_fit` has been given: as they are, or from some size on as sums.

Row i, counted over all batches, belongs to fold i mod k.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from fspd_xp._backend import Array, Backend, backend_of, cast, float_type, is_sparse
from fspd_xp._backend.operands import moved
from fspd_xp._errors import Labels, name_columns
from fspd_xp._inputs.columns import Survey, survey_columns
from fspd_xp._inputs.data import GapPolicy, densified
from fspd_xp._inputs.tables import Table
from fspd_xp._inputs.zero_mean import NEEDS_WHOLE_ROWS, row_for_mean
from fspd_xp._methods.blend.folds import is_tall
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.data import Data
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.summed import FoldSums, SummedData

#: Small batches wait until they hold this many values, as one large product is faster.
_WAITING_VALUES = 1 << 17


def _surveyed(survey: Survey, table: Table, weights: np.ndarray) -> Survey:
    """Add the rows of positive weight to a survey. An infinity is an error."""
    if not np.any(weights > 0):
        return survey
    data = Data(table.values, table.columns, table.row_labels, kept_rows=weights > 0)
    return survey.joined(survey_columns(data, "X", bool(survey.varies.all())))


@dataclass(frozen=True)
class Batches:
    """Adding a batch gives a new value, so that a bad one changes nothing."""

    n_folds: int
    missing: str
    #: That of the sums which the method needs. None if it needs the rows.
    highest_power: int | None
    labels: Labels | None
    #: No rows, on the device and in the dtype of the result.
    template: Array
    survey: Survey
    n_given: int = 0
    #: The last rows with their weights, as a chain (earlier, rows, weights) that grows at no cost.
    waiting: tuple[Any, Array, np.ndarray] | None = field(default=None, repr=False)
    n_waiting: int = 0
    sums: FoldSums | None = field(default=None, repr=False)
    #: The least and the greatest positive weight so far.
    weight_range: tuple[float, float] = (np.inf, 0.0)

    @classmethod
    def like(
        cls, table: Table, backend: Backend, n_folds: int, missing: str, highest_power: int | None
    ) -> Batches:
        """None yet, for the columns of a table."""
        p = table.values.shape[1]
        template = backend.xp.zeros((0, p), dtype=backend.xp.float32, device=backend.device)
        survey = Survey.of_no_rows(p)
        return cls(n_folds, missing, highest_power, table.labels, template, survey)

    @property
    def backend(self) -> Backend:
        """Where the rows and the sums are."""
        return backend_of(self.template)

    @property
    def sums_are_smaller(self) -> bool:
        """Whether the rows that count are enough to be replaced by their sums."""
        n = self.survey.n_rows
        p = self.template.shape[1]
        return is_tall(n, p) and n > self.n_folds * p

    def plus(self, table: Table, weights: np.ndarray, policy: GapPolicy) -> Batches:
        """With a batch."""
        n, p = table.values.shape
        if np.any((weights > 1e140) | ((weights > 0) & (weights < 1e-140))):
            raise ValueError("The squares of sample_weight leave the range of float64. Rescale it.")
        if not isinstance(table.values, np.ndarray) and n > 1 and n * p > 128 * _WAITING_VALUES:
            # It may be sparse, or not in memory, so it is never made dense as a whole.
            parts = (slice(0, n // 2), slice(n // 2, n))
            first, second = (
                (Table(table.values[rows, :], table.labels), weights[rows]) for rows in parts
            )
            return self.plus(*first, policy).plus(*second, policy)

        with table.backend.scope():
            table = densified(table, "X") if is_sparse(table.values) else table
            survey = _surveyed(self.survey, table, weights)
            if np.any(survey.gaps > self.survey.gaps):
                survey, weights = self._with_policy(table, weights, survey, policy)
            self._check_dropped(survey)
        backend = self.backend
        xp = backend.xp
        with backend.scope():
            block = moved(backend, table.values)
            dtype = xp.result_type(float_type(xp, block.dtype), self.template.dtype)
            is_summed_at_once = self.sums is not None and n * p >= _WAITING_VALUES
            # The user may fill the same array with the next batch.
            block = cast(block, dtype) if is_summed_at_once else xp.astype(block, dtype)
            least, most = self.weight_range
            grown = replace(
                self,
                weight_range=(
                    weights.min(initial=least, where=weights > 0),
                    weights.max(initial=most),
                ),
                template=cast(self.template, dtype),
                survey=survey,
                n_given=self.n_given + n,
                waiting=(self.waiting, block, weights.copy()),
                n_waiting=self.n_waiting + n,
            )
            return grown._summed_if_due()

    def _with_policy(
        self, table: Table, weights: np.ndarray, survey: Survey, policy: GapPolicy
    ) -> tuple[Survey, np.ndarray]:
        """For a batch with gaps. A row that is dropped gets a weight of zero."""
        xp = table.backend.xp
        is_gap = table.backend.to_host(xp.isnan(table.values)) & (weights > 0)[:, None]
        if self.missing == "raise" or (self.missing == "pairwise" and not policy.allows_pairwise):
            ways = 'missing="pairwise" or "drop"' if policy.allows_pairwise else 'missing="drop"'
            cell = table.cell(*np.argwhere(is_gap)[0].tolist())
            raise ValueError(f"X has a missing value (NaN) at {cell}. Start again with {ways}.")
        if self.missing == "drop" and self.sums is not None:
            weights = np.where(is_gap[:, survey.varies].any(axis=1), 0.0, weights)
            survey = _surveyed(self.survey, table, weights)
        return survey, weights

    def _check_dropped(self, survey: Survey) -> None:
        """Gaps in a column without spread cost no row, and the sums cannot take that back."""
        if self.missing != "drop" or self.sums is None:
            return
        if (late := np.flatnonzero(survey.varies & (survey.gaps > 0))).size:
            raise ValueError(
                f"X starts to vary in {name_columns(late, self.labels)}, which had gaps before. "
                'The rows with those are summed already, so missing="drop" cannot drop them. Start '
                'again with missing="pairwise".'
            )

    def rows(self) -> tuple[Table, np.ndarray]:
        """Those that are waiting, with their weights."""
        blocks = []
        weights = []
        link = self.waiting
        while link is not None:
            link, block, own_weights = link
            blocks.append(cast(block, self.template.dtype))
            weights.append(own_weights)
        with self.backend.scope():
            values = blocks[0] if len(blocks) == 1 else self.backend.xp.concat(blocks[::-1])
        return Table(values, self.labels), np.concatenate(weights[::-1])

    def _summed_if_due(self) -> Batches:
        p = self.template.shape[1]
        if self.sums is not None:
            return self.summed() if self.n_waiting * p >= _WAITING_VALUES else self
        if self.highest_power is None or not self.sums_are_smaller:
            return self
        size = 8 * (self.n_folds + 1) * p * p * 2 * self.highest_power
        self.backend.memory.require(size, "Each fold's sums", "Use fewer folds or fewer columns.")
        started = replace(self, sums=FoldSums.empty(self.n_folds, p, self.highest_power))
        if self.missing != "drop" or not self.survey.gaps.any():
            return started.summed()

        # Until now the rows with gaps were kept. Enough must be left without them.
        table, weights = self.rows()
        is_gap = self.backend.to_host(self.backend.xp.isnan(table.values))
        weights = np.where(is_gap[:, self.survey.varies].any(axis=1), 0.0, weights)
        survey = _surveyed(Survey.of_no_rows(p), table, weights)
        started = replace(started, survey=survey, waiting=(None, table.values, weights))
        return started.summed() if started.sums_are_smaller else replace(started, sums=None)

    def summed(self) -> Batches:
        """With the waiting rows added to the sums."""
        assert self.sums is not None
        if self.waiting is None:
            return self
        table, weights = self.rows()
        folds = np.arange(self.n_given - self.n_waiting, self.n_given) % self.n_folds
        with self.backend.scope():
            sums = self.sums.plus(table.values, folds, weights, bool(self.survey.gaps.any()))
        return replace(self, sums=sums, waiting=None, n_waiting=0)

    def as_data(self) -> SummedData:
        """What `as_data` would make of all the rows."""
        sums = self.summed().sums
        survey = self.survey
        assert sums is not None
        if not survey.varies.any():
            raise ValueError("No column of X has varied yet, so there is nothing to estimate.")
        if sums.sizes[:, 0].min() < 2:
            raise ValueError(
                f"Row i goes to fold i mod {self.n_folds}, and the rows of one fold have been "
                "dropped, for their gaps or their weights. Start again with another cv."
            )
        return SummedData(
            self.template,
            survey.set_aside(Columns.all_fitted(survey.gaps.size, self.labels)),
            n_gaps=int(survey.gaps[survey.varies].sum()),
            splits=Splits(survey.n_rows, self.n_folds),
            folds=sums,
            has_weights=self.weight_range[0] < self.weight_range[1],
            n_dropped=self.n_given - survey.n_rows,
        )

    def with_row_for_mean(self) -> Batches:
        """The sums with one more row, in the first fold; see zero_mean.py."""
        sums = self.summed().sums
        assert sums is not None
        if self.survey.gaps[self.survey.varies].any():
            raise ValueError(NEEDS_WHOLE_ROWS)
        _, mass, squares = sums.sizes.sum(axis=0)
        is_empty = self.survey.n_rows - self.survey.gaps < 2
        row = np.where(is_empty, np.nan, row_for_mean(self.means(), mass**2 / squares))[None, :]
        weight = np.array([squares / mass])
        with self.backend.scope():
            sums = sums.plus(self.backend.asarray(row), np.zeros(1, int), weight, is_empty.any())
        survey = _surveyed(self.survey, Table(row), weight)
        return replace(
            self, sums=sums, survey=survey, n_given=self.n_given + 1, waiting=None, n_waiting=0
        )

    def means(self) -> np.ndarray:
        """Find the means from the sums. A constant column gets its value, and an empty one 0."""
        sums = self.summed().sums
        assert sums is not None
        with self.backend.scope():
            means = sums.means(self.backend)
        return np.where(self.survey.varies, means, np.nan_to_num(self.survey.low, posinf=0.0))

    def as_state(self) -> dict[str, Any]:
        """For a pickle, which must name no private class."""
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        if self.waiting is not None:
            table, weights = self.rows()
            state["waiting"] = (None, table.values, weights)
        return state | {"survey": vars(self.survey), "sums": self.sums and vars(self.sums)}

    @classmethod
    def of_state(cls, state: dict[str, Any]) -> Batches:
        """The reverse."""
        sums = state["sums"] and FoldSums(**state["sums"])
        survey = dict(state["survey"])
        if "weight_range" in survey:  # where format version 3 has it
            state = state | {"weight_range": survey.pop("weight_range")}
        return replace(cls(**state), survey=Survey(**survey), sums=sums)
