"""What a method is tuned on: the centred data, its folds and the resources of the call."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fspd_xp._backend import Array, DType
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.folds import Folds, SeparateFolds
from fspd_xp._sample.moments import Moments, is_gappy
from fspd_xp._sample.overlap import thin_pairs, warn_if_weakened
from fspd_xp._sample.partition import Partition
from fspd_xp._sample.places import Places
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.spread import Spread


@dataclass
class Problem:
    """Covariances of `sample` times `unit` are on the working scale.

    That is the correlation scale if `scale` holds standard deviations, and otherwise the data's
    own. `unit` is a power of two, which keeps fourth powers in range and changes no digit. A
    method may replace `sample`, so that the old one leaves memory.
    """

    sample: Sample
    runner: Runner
    dtype: DType  # of the result
    columns: Columns
    places: Places
    #: Of the data in the user's units, on the host. A precomputed matrix has none.
    spread: Spread | None = None
    unit: float = 1.0
    scale: Array | None = None
    splits: Splits | None = None
    in_fold_order: bool = False  # whether the rows follow ``splits.layout()``
    sparse: bool = False
    keep_diagonal: bool = False
    #: The sample before its gaps were filled, while there may be something to say about that.
    unfilled: Moments | None = None
    thin_pairs: int = 0
    has_noted_thin_pairs: bool = False
    fill: bool = False  # whether missing values are to be filled in, and not taken by pairs
    has_short_histories: bool = False  # that have been completed

    def folds(self, *, adaptive: bool = False) -> Folds:
        """The folds, in the form that costs least."""
        assert self.splits is not None
        self.sample.prepare(adaptive)
        if self.in_fold_order and isinstance(self.sample, CompleteSample):
            return Partition.of(self.sample, self.splits, adaptive)
        return SeparateFolds.of(self.sample, self.splits, adaptive)

    def compact(self) -> Problem:
        """The problem with its variables in an order that keeps neighbours together."""
        if self.places.coordinates is None:
            return self
        order = self.places.compact_order()
        labels = self.columns.fitted_labels or range(order.size)
        columns = Columns.all_fitted(order.size, tuple(labels[i] for i in order.tolist()))
        sample = self.sample.in_order(order)
        return replace(self, sample=sample, places=self.places.take(order), columns=columns)

    def note_thin_pairs(self, reach: float = math.inf, will_be_filled: bool = False) -> None:
        """Count the pairs within `reach` that share too few rows, and warn of them, once."""
        gappy = self.unfilled or self.sample
        was_filled = will_be_filled or self.unfilled is not None
        self.unfilled = None
        if self.has_noted_thin_pairs or not gappy.has_gaps:
            return
        self.has_noted_thin_pairs = True
        near = replace(self, sample=gappy).compact()
        assert is_gappy(near.sample)
        self.thin_pairs = thin_pairs(
            near.sample, near.places, reach, near.columns.fitted_labels, self.runner, was_filled
        )

    def warn_if_filling_weakens(self, allows_pairwise: bool) -> None:
        """Compare the filled sample's correlations with those of the shared rows."""
        if self.unfilled is not None:
            warn_if_weakened(self.unfilled, self.sample, allows_pairwise)
