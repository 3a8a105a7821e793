"""Read tall data a chunk of rows at a time, centred and on the device."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, cast, wide, zeros
from fspd_xp._backend.operands import moved
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.data import Data, Window
from fspd_xp._sample.rows import Rows, Step, ratio
from fspd_xp._sample.spread import Spread, remove_means


def chunk_rows(width: int) -> int:
    """Few enough rows to stay in the cache, and enough to repay adding up their products."""
    return max(_limits.STREAM_CHUNK // width, min(width, _limits.STREAM_CHUNK // 256))


def spread_of(data: Data, runner: Runner) -> tuple[Array, Spread]:
    """The means and the variances, from one pass that merges those of the chunks (Chan 1979)."""
    backend, xp = runner.backend, runner.backend.xp

    def summary(window: Window) -> tuple[Array, Spread]:
        weights = None if data.weights is None else backend.asarray(data.weights[window.span])
        with backend.scope(), np.errstate(all="ignore"):
            block = wide(moved(backend, data.read(window.rows)))
            return remove_means(backend, block, data.has_gaps, weights)[1:]

    size = 8 * 8 * min(_limits.STREAM_CHUNK, data.n * data.p)
    backend.memory.require(size, "Reading the rows in chunks", "Free some memory.")
    means = zeros(backend, data.p)
    total = Spread(means, means, means, means == 0)
    length = max(1, _limits.STREAM_CHUNK // data.p)
    count = -(-data.values.shape[0] // length)
    parts = runner.map(summary, data.windows(length), most=_limits.STREAM_THREADS)
    with runner.bar(parts, count, "means") as shown, np.errstate(all="ignore"):
        for own, part in shown:
            mass, both = total.mass + part.mass, (total.mass > 0) & (part.mass > 0)
            step, share = own - means, ratio(backend, part.mass, mass)
            between = xp.where(both, step * step * total.mass * share, 0.0)
            constant = total.constant & part.constant & ~(both & (step != 0))
            means = means + step * share
            total = Spread(
                total.squares + part.squares + between, mass, total.mass_2 + part.mass_2, constant
            )
    return means, total


@dataclass(frozen=True)
class Source:
    """Rows of `data`, less `means`, times `factors`, and after some `steps` that leave `p`."""

    backend: Backend
    data: Data
    means: Array
    factors: Array
    dtype: Any
    p: int
    has_gaps: bool
    steps: tuple[Step, ...] = ()

    def read(self, window: Window, local: np.ndarray, *sides: slice) -> list[Rows]:
        """Some rows of a window, for each range of variables."""
        if not self.steps:
            return [self._centred(window, local, side) for side in sides]
        rows = self._centred(window, local, slice(0, self.data.p))
        for step in self.steps:
            rows = step(rows)
        return [rows.variables(self.backend, side) for side in sides]

    def _centred(self, window: Window, local: np.ndarray, side: slice) -> Rows:
        backend, xp, data, seen = self.backend, self.backend.xp, self.data, None
        block = moved(backend, data.read(window.rows[local], side))
        block = (block if backend.threaded else wide(block)) - self.means[side]
        block *= self.factors[side]
        if data.has_gaps:
            gaps = xp.isnan(block)
            block, seen = xp.where(gaps, 0.0, block), xp.astype(~gaps, self.dtype).T
        weights = (
            None if data.weights is None else backend.asarray(data.weights[window.span][local])
        )
        return Rows(cast(block, self.dtype).T, seen, weights)
