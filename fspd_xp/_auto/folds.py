"""Training data and held-out rows, both standardised by the training rows."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp._backend import Array, cast
from fspd_xp._methods import Method
from fspd_xp._methods.base import Tuned
from fspd_xp._sample.components import components_of
from fspd_xp._sample.fill import filled
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import PairwiseSample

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

    @classmethod
    def of(cls, whole: Problem, train: np.ndarray, test: np.ndarray, fill: bool) -> Fold:
        """Split standardised data. With `fill`, the training rows' gaps are filled."""
        sample, backend, xp = whole.sample, whole.sample.backend, whole.sample.backend.xp
        rows, held = backend.asarray(train), backend.asarray(test)
        part, seen = sample.subset(rows), None
        variances = part.variances()  # a rare variant may be constant in the training rows
        spread = xp.sqrt(xp.where(variances > 1e-10, variances, 1.0))[:, None]
        part = replace(part, z=part.z / spread)
        scores = (xp.take(sample.z, held, axis=1) - sample.means(rows)) / spread
        farthest = _FARTHEST * math.sqrt(sample.n)
        scores = xp.minimum(xp.maximum(scores, -farthest), farthest)
        if isinstance(sample, PairwiseSample) and isinstance(part, PairwiseSample):
            counts = part.counts()[:, None]
            known = counts >= xp.minimum(xp.max(counts) / 2, float(_FEWEST_VALUES))
            seen = xp.take(sample.seen, held, axis=1) * cast(known, scores.dtype)
            scores, part = scores * seen, filled(part) if fill else part
            seen = None if xp.all(seen > 0) else seen
        assert whole.splits is not None
        components = functools.cache(lambda: functools.lru_cache(1)(components_of(part)))
        problem = replace(
            whole,
            sample=part,
            splits=whole.splits.within(train),
            quiet=True,
            components=lambda k: components()(k),
        )
        return cls(problem, scores, seen)

    def tune(self, method: Method) -> Tuned:
        """A method's first stage on the training rows."""
        assert self.problem.splits is not None
        splits = self.problem.splits.at_least(method._least_folds)
        return method._tune(replace(self.problem, splits=splits))
