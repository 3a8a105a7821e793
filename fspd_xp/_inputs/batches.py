"""What `partial_fit` keeps of its batches: the rows, or from some size only their sums.

Row i, counted over all batches, belongs to fold i mod k. If the method follows the rows'
dependence and the first rows show one, those get the folds that `fit` would give them, and later
rows are dealt in runs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, backend_of, cast, float_type, is_sparse
from fspd_xp._backend.operands import moved
from fspd_xp._checks import check_choice, check_flag
from fspd_xp._errors import Labels, name_columns
from fspd_xp._inputs.data import MissingPolicy, Survey, densified, survey_columns
from fspd_xp._inputs.design import relative_weights
from fspd_xp._inputs.folds import number_of_folds
from fspd_xp._inputs.options import MISSING
from fspd_xp._inputs.tables import Table
from fspd_xp._inputs.zero_mean import NEEDS_WHOLE_ROWS, row_for_mean
from fspd_xp._methods import Method
from fspd_xp._methods.blend.folds import is_tall
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.data import Data
from fspd_xp._sample.dependence import Dependence
from fspd_xp._sample.outliers import FEWEST_ROWS, FarValues
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tall.summed import FoldSums, SummedData

#: Small batches wait until they hold this many values, as one large product is faster.
_WAITING_VALUES = 1 << 17
_ROWS_FOR_SPREAD = 1000


def _surveyed(survey: Survey, table: Table, weights: np.ndarray) -> Survey:
    """Add the rows of positive weight to a survey. An infinity is an error."""
    if not np.any(weights > 0):
        return survey
    data = Data(table.values, table.columns, table.row_labels, kept_rows=weights > 0)
    return survey.joined(survey_columns(data, "X", bool(survey.varies.all())))


@dataclass(frozen=True)
class Batches:
    """All that `partial_fit` has been given so far, as rows or as sums.

    Adding a batch gives a new value, so that a bad one changes nothing.
    """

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
    follows_dependence: bool = False
    #: So many rows in turn go to the sums of one fold.
    run_length: int = 1
    #: What a warning says, if the rows that are summed depend on each other and their folds leak.
    leak: str | None = None
    far_values: FarValues | None = field(default=None, repr=False)

    @classmethod
    def like(
        cls,
        table: Table,
        backend: Backend,
        n_folds: int,
        missing: str,
        highest_power: int | None,
        follows_dependence: bool,
    ) -> Batches:
        """Start without rows, for the columns of `table`."""
        p = table.values.shape[1]
        template = backend.xp.zeros((0, p), dtype=backend.xp.float32, device=backend.device)
        survey = Survey.of_no_rows(p)
        return cls(
            n_folds,
            missing,
            highest_power,
            table.labels,
            template,
            survey,
            follows_dependence=follows_dependence,
        )

    @property
    def backend(self) -> Backend:
        """The backend that holds the rows and the sums."""
        return backend_of(self.template)

    @property
    def sums_are_smaller(self) -> bool:
        """Whether the rows that count are enough to be replaced by their sums."""
        n = self.survey.n_rows
        p = self.template.shape[1]
        return is_tall(n, p) and n > self.n_folds * p

    def plus(self, table: Table, weights: np.ndarray, policy: MissingPolicy) -> Batches:
        """Return a copy that also holds the rows of `table`. A refused batch changes nothing."""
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
            if np.any(survey.n_missing > self.survey.n_missing):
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
        self, table: Table, weights: np.ndarray, survey: Survey, policy: MissingPolicy
    ) -> tuple[Survey, np.ndarray]:
        """Apply `missing` to a batch with missing values, and give its survey and weights.

        A row that is dropped gets a weight of zero.
        """
        xp = table.backend.xp
        is_missing = table.backend.to_host(xp.isnan(table.values)) & (weights > 0)[:, None]
        if self.missing == "raise" or (self.missing == "pairwise" and not policy.allows_pairwise):
            ways = 'missing="pairwise" or "drop"' if policy.allows_pairwise else 'missing="drop"'
            cell = table.cell(*np.argwhere(is_missing)[0].tolist())
            raise ValueError(f"X has a missing value (NaN) at {cell}. Start again with {ways}.")
        if self.missing == "drop" and self.sums is not None:
            weights = np.where(is_missing[:, survey.varies].any(axis=1), 0.0, weights)
            survey = _surveyed(self.survey, table, weights)
        return survey, weights

    def _check_dropped(self, survey: Survey) -> None:
        """Refuse a column that had missing values while it was constant, and now varies.

        Its missing values cost no row then, and rows cannot be taken out of the sums again.
        """
        if self.missing != "drop" or self.sums is None:
            return
        if (late := np.flatnonzero(survey.varies & (survey.n_missing > 0))).size:
            raise ValueError(
                f"X starts to vary in {name_columns(late, self.labels)}, which had missing values "
                "before. "
                'The rows with those are summed already, so missing="drop" cannot drop them. Start '
                'again with missing="pairwise".'
            )

    def rows(self) -> tuple[Table, np.ndarray]:
        """Join the rows that are not summed yet into one table, and give their weights."""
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
        if self.missing != "drop" or not self.survey.n_missing.any():
            return started._with_first_sums()

        # Until now the rows with missing values were kept. Enough must be left without them.
        table, weights = self.rows()
        is_missing = self.backend.to_host(self.backend.xp.isnan(table.values))
        weights = np.where(is_missing[:, self.survey.varies].any(axis=1), 0.0, weights)
        survey = _surveyed(Survey.of_no_rows(p), table, weights)
        started = replace(started, survey=survey, waiting=(None, table.values, weights))
        return (
            started._with_first_sums() if started.sums_are_smaller else replace(started, sums=None)
        )

    def folds_of_rows(self, follows_dependence: bool) -> tuple[np.ndarray, str | None]:
        """Give each row's fold, before any is summed; and what to warn of if those folds leak."""
        table, weights = self.rows()
        n_folds = max(2, min(self.n_folds, self.survey.n_rows // 2))
        folds = np.arange(weights.size) % n_folds
        counts = weights > 0
        if self.survey.n_rows < 4 or not self.survey.varies.any():
            return folds, None
        with self.backend.scope():
            data = Data(table.values, self.survey.set_aside(table.columns), kept_rows=counts)
            data = replace(data, weights=relative_weights(weights[counts]))
            found = Dependence.of(data, for_warning=not follows_dependence)
        if not follows_dependence:
            return folds, found.leak
        in_turn = Splits(data.n, n_folds, folds[counts])
        labels = found.kept_together(in_turn, data.weights).labels
        assert labels is not None
        folds[counts] = labels
        return folds, None

    def _with_first_sums(self) -> Batches:
        """Sum the first rows, and learn from them how to deal the later ones to the folds."""
        folds, leak = self.folds_of_rows(self.follows_dependence)
        is_in_turn = np.array_equal(folds, np.arange(folds.size) % self.n_folds)
        run_length = 1 if is_in_turn else self.survey.n_rows // self.n_folds
        return replace(self, run_length=run_length, leak=leak).summed(folds)

    def summed(self, folds: np.ndarray | None = None) -> Batches:
        """Add the waiting rows to the sums: of the given `folds`, or of those next in turn."""
        assert self.sums is not None
        if self.waiting is None:
            return self
        table, weights = self.rows()
        first = self.n_given - self.n_waiting
        if folds is None:
            folds = np.arange(first, self.n_given) // self.run_length % self.n_folds
        with self.backend.scope():
            sums = self.sums.plus(table.values, folds, weights, bool(self.survey.n_missing.any()))
            tally = self.far_values or self._new_tally(table.values, weights)
            tally = tally and tally.plus(table.values, weights, first)
        return replace(self, sums=sums, far_values=tally, waiting=None, n_waiting=0)

    def _new_tally(self, block: Array, weights: np.ndarray) -> FarValues | None:
        """Start to count outliers, if these rows are enough to show the spread."""
        rows = np.flatnonzero(weights > 0)
        if rows.size < FEWEST_ROWS:
            return None
        rows = rows[:: -(-rows.size // _ROWS_FOR_SPREAD)]
        some = self.backend.xp.take(block, self.backend.asarray(rows), axis=0)
        return FarValues.none_yet(self.backend.to_host(some).astype(float), None)

    def as_data(self) -> SummedData:
        """Describe all the rows so far as `as_data` would, but from their sums."""
        summed = self.summed()
        sums, tally, survey = summed.sums, summed.far_values, self.survey
        assert sums is not None
        if tally is not None:  # for weights with a mean of 1, as the spread has them
            tally = tally._replace(squares=tally.squares * survey.n_rows / sums.sizes[:, 1].sum())
        if not survey.varies.any():
            raise ValueError("No column of X has varied yet, so there is nothing to estimate.")
        if sums.sizes[:, 0].min() < 2:
            raise ValueError(
                f"Row i goes to fold i mod {self.n_folds}, and the rows of one fold have been "
                "dropped, for their missing values or their weights. Start again with another cv."
            )
        return SummedData(
            self.template,
            survey.set_aside(Columns.all_fitted(survey.n_missing.size, self.labels)),
            n_missing=int(survey.n_missing[survey.varies].sum()),
            splits=Splits(survey.n_rows, self.n_folds),
            far_values=tally,
            folds=sums,
            has_weights=self.weight_range[0] < self.weight_range[1],
            n_dropped=self.n_given - survey.n_rows,
        )

    def with_row_for_mean(self) -> Batches:
        """The sums with one more row, in the first fold; see zero_mean.py."""
        summed = self.summed()
        sums = summed.sums
        assert sums is not None
        if self.survey.n_missing[self.survey.varies].any():
            raise ValueError(NEEDS_WHOLE_ROWS)
        _, mass, squares = sums.sizes.sum(axis=0)
        is_empty = self.survey.n_rows - self.survey.n_missing < 2
        row = np.where(is_empty, np.nan, row_for_mean(self.means(), mass**2 / squares))[None, :]
        weight = np.array([squares / mass])
        with self.backend.scope():
            sums = sums.plus(self.backend.asarray(row), np.zeros(1, int), weight, is_empty.any())
        survey = _surveyed(self.survey, Table(row), weight)
        return replace(summed, sums=sums, survey=survey, n_given=self.n_given + 1)

    def means(self) -> np.ndarray:
        """Find the means from the sums. A constant column gets its value, and an empty one 0."""
        sums = self.summed().sums
        assert sums is not None
        with self.backend.scope():
            means = sums.means(self.backend)
        return np.where(self.survey.varies, means, np.nan_to_num(self.survey.low, posinf=0.0))

    def as_state(self) -> dict[str, Any]:
        """Give the fields in plain types, since a pickle must name no private class."""
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        if self.waiting is not None:
            table, weights = self.rows()
            state["waiting"] = (None, table.values, weights)
        state["far_values"] = self.far_values and tuple(self.far_values)
        return state | {"survey": vars(self.survey), "sums": self.sums and self.sums.as_state()}

    @classmethod
    def of_state(cls, state: dict[str, Any]) -> Batches:
        """Rebuild the batches from what `as_state` gave, in this release or an earlier one."""
        sums = state["sums"] and FoldSums.of_state(state["sums"])
        survey = dict(state["survey"])
        if "gaps" in survey:  # format version 3
            survey["n_missing"] = survey.pop("gaps")
            state = state | {"weight_range": survey.pop("weight_range")}
        tally = state.get("far_values") and FarValues._make(state["far_values"])
        return replace(cls(**state), survey=Survey(**survey), sums=sums, far_values=tally)


class BatchRecipe(NamedTuple):
    """What `partial_fit` must keep for a method. The fields are those of `Batches`."""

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
