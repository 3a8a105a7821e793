"""Read tall data a chunk of rows at a time, centred and on the device."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, DType, as_float64, cast, zeros
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.data import Data, Window
from fspd_xp._sample.rows import Rows, Step, ratio
from fspd_xp._sample.spread import Spread, remove_means


def chunk_rows(backend: Backend, width: int) -> int:
    """Count the rows of a chunk: as many as suit the device, and enough to repay their products."""
    return max(backend.stream_chunk() // width, min(width, _limits.STREAM_CHUNK // 256))


def spread_of(data: Data, runner: Runner) -> Spread:
    """The means and the variances, from one pass that merges those of the chunks (Chan 1979)."""
    backend = runner.backend
    xp = backend.xp

    def summary(window: Window) -> Spread:
        weights = None if data.weights is None else backend.asarray(data.weights[window.span])
        with backend.scope(), np.errstate(all="ignore"):
            block = as_float64(data.block(backend, window.rows))
            return remove_means(backend, block, data.has_gaps, weights)[1]

    chunk = backend.stream_chunk()
    size = 8 * 8 * min(chunk, data.n * data.p)
    backend.memory.require(size, "Reading the rows in chunks", "Free some memory.")
    total = Spread._make([zeros(backend, data.p)] * 5)
    length = max(1, chunk // data.p)
    count = -(-data.values.shape[0] // length)
    parts = runner.map(summary, data.windows(length), most=_limits.STREAM_THREADS)
    with runner.bar(parts, count, "means") as shown, np.errstate(all="ignore"):
        for part in shown:
            mass = total.mass + part.mass
            has_both = (total.mass > 0) & (part.mass > 0)
            step = part.mean - total.mean
            jump = xp.where(has_both, xp.abs(step), 0.0)
            share = ratio(backend, part.mass, mass)
            between = jump * jump * total.mass * share
            total = Spread(
                mean=total.mean + step * share,
                squares=total.squares + part.squares + between,
                mass=mass,
                mass_2=total.mass_2 + part.mass_2,
                variation=total.variation + part.variation + 2 * jump * total.mass * share,
            )
    return total


@dataclass(frozen=True)
class Source:
    """Rows of `data`, less `means`, times `factors`, and after some `steps` that leave `p`."""

    backend: Backend
    data: Data
    means: Array
    factors: Array
    dtype: DType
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
        backend = self.backend
        xp = backend.xp
        data = self.data
        seen = None
        block = data.block(backend, window.rows[local], side)
        block = (block if backend.threaded else as_float64(block)) - self.means[side]
        block *= self.factors[side]
        if data.has_gaps:
            gaps = xp.isnan(block)
            block = xp.where(gaps, 0.0, block)
            seen = xp.astype(~gaps, self.dtype).T
        weights = (
            None if data.weights is None else backend.asarray(data.weights[window.span][local])
        )
        return Rows(cast(block, self.dtype).T, seen, weights)
