"""Data with missing values, in memory."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fspd_xp._backend import Array, Backend, DType
from fspd_xp._sample.complete import CompleteSample, RowsInMemory
from fspd_xp._sample.moments import Moments
from fspd_xp._sample.rows import Powers, Rows, Step
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile


@dataclass(frozen=True)
class PairwiseSample(Moments, RowsInMemory):
    """Data with missing values that is held in memory, as a single chunk of rows."""

    held: Rows

    @property
    def p(self) -> int:
        return int(self.held.values.shape[0])

    @property
    def dtype(self) -> DType:
        return self.held.values.dtype

    @property
    def values_held(self) -> int:
        return 2 * math.prod(self.held.values.shape)

    @property
    def has_missing(self) -> bool:
        return True

    @property
    def is_weighted(self) -> bool:
        return self.held.weights is not None

    @functools.cached_property
    def mass(self) -> float:
        weights = self.held.weights
        return self.n if weights is None else float(self.backend.xp.sum(weights))

    @functools.cached_property
    def effective(self) -> float:
        weights = self.held.weights
        return self.n if weights is None else self.mass**2 / float(weights @ weights)

    def power_sum(self, tile: Tile, powers: Powers) -> Array:
        rows = self.held.variables(self.backend, tile.rows)
        cols = self.held.variables(self.backend, tile.cols)
        return rows.power_sum(self.backend, cols, powers)

    def own_sum(self, exponent: int, k: int = 1) -> Array:
        if exponent == 2 and not self.is_weighted:  # without a squared copy
            return self.backend.row_squares(self.held.values)
        return self.held.own_sum(self.backend, exponent, k)

    def chunks(self) -> Iterator[Rows]:
        yield self.held

    def changed(self, step: Step, p: int | None = None) -> PairwiseSample:
        return replace(self, held=step(self.held))

    def completed(self, step: Step) -> Sample:
        return CompleteSample.of(self.backend, step(self.held))

    def overlap_root(self) -> Array:
        _, seen, weights = self.held
        assert seen is not None
        return seen if weights is None else seen * weights**0.5

    def rows(self, index: Array) -> Rows:
        values, seen, weights = self.held
        return Rows(
            self.backend.xp.take(values, index, axis=1),
            self.backend.xp.take(seen, index, axis=1),
            None if weights is None else self.backend.xp.take(weights, index),
        )

    def subset(self, index: Array) -> Sample:
        return in_memory(self.backend, self.rows(index))


def in_memory(backend: Backend, rows: Rows) -> Sample:
    """A sample of some rows, centred on their own mean."""
    if rows.seen is None:
        return CompleteSample.of(backend, rows)
    if rows.weights is not None:
        rows = rows._replace(weights=rows.weights / backend.xp.mean(rows.weights))
    return PairwiseSample(backend, rows.values.shape[1], rows).centred()
