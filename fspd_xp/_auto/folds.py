"""Training data and held-out rows, both standardised by the training rows."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp._backend import Array, as_float64, cast
from fspd_xp._methods import Method
from fspd_xp._methods.base import Tuned
from fspd_xp._sample.components import Components
from fspd_xp._sample.problem import Problem

#: No value lies more than √n standard deviations from the mean of its own sample. A held-out one
#: counts as at most this many times that, or one typing error would choose the shrinkage.
_FARTHEST = 2
#: With fewer training values, a column's scale is too uncertain for it to be scored.
_FEWEST_VALUES = 10


@dataclass(frozen=True)
class Fold:
    """`test` is (p, rows). If any of its values are not there, it is 0 where `seen` is."""

    problem: Problem
    test: Array
    seen: Array | None
    weights: np.ndarray  # of the test rows

    @classmethod
    def of(cls, whole: Problem, fold: int, fill: bool, most: float = math.inf) -> Fold:
        """One fold of standardised data. With `fill`, the training rows' gaps are filled."""
        sample, backend, xp, splits = (
            whole.sample,
            whole.sample.backend,
            whole.sample.backend.xp,
            whole.splits,
        )
        assert splits is not None
        part, (scores, seen, weights) = sample.held_out(splits, fold, most)
        variances = part.variances()  # a rare variant may be constant in the training rows
        spread = xp.sqrt(xp.where(variances > 1e-10, variances, 1.0))[:, None]
        farthest = _FARTHEST * math.sqrt(sample.effective)
        scores = xp.minimum(xp.maximum(scores / spread, -farthest), farthest)
        if seen is not None:
            counts = part.counts()[:, None]
            known = counts >= xp.minimum(xp.max(counts) / 2, float(_FEWEST_VALUES))
            seen = as_float64(seen) * cast(known, scores.dtype)
            scores = scores * seen
            seen = None if xp.all(seen > 0) else seen
        if fill:
            part = part.filled()
        part = part.scaled(1 / spread)
        # The decomposition is made at its first use, and the last residuals are kept.
        components = functools.cache(lambda: functools.lru_cache(1)(Components(part)))
        problem = replace(
            whole,
            sample=part,
            splits=sample.splits_within(splits, fold),
            quiet=True,
            components=lambda k: components()(k),
        )
        weights_on_host = np.ones(scores.shape[1]) if weights is None else backend.to_host(weights)
        return cls(problem, scores, seen, weights_on_host)

    def tune(self, method: Method) -> Tuned:
        """A method's first stage on the training rows."""
        assert self.problem.splits is not None
        splits = self.problem.sample.at_least(self.problem.splits, method._least_folds)
        return method._tune(replace(self.problem, splits=splits))
