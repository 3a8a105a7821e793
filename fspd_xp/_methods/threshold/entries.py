"""The entries of a thresholded sample covariance.

An entry's key is what the threshold is compared with: its size, over its weight if adaptive.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, slices
from fspd_xp._methods.threshold import rules
from fspd_xp._methods.threshold.sieve import Shortlist
from fspd_xp._parallel.chunks import map_chunks
from fspd_xp._sample.assemble import Entries
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile


class Keyed(NamedTuple):
    """A tile's covariances, their signed keys, and their weights if adaptive."""

    entries: Array
    keys: Array
    weight: Array | None


@dataclass(frozen=True)
class Thresholded(Entries):
    """The off-diagonal entries at the threshold `value`."""

    sample: Sample
    rule: str
    adaptive: bool
    value: float = 0.0

    @property
    def is_semidefinite(self) -> bool:
        return self.value == 0 and self.sample.is_semidefinite

    def cutoff(self, value: float | np.ndarray) -> np.ndarray:
        """The smallest key that survives a threshold. An entry of zero never does."""
        sample = self.sample
        tiny = float(sample.backend.xp.finfo(sample.dtype).smallest_normal)
        return np.maximum(value * rules.tie_factor(sample.backend, self.rule, sample.dtype), tiny)

    def keyed(self, tile: Tile) -> Keyed:
        """A tile before the threshold is applied."""
        entries = self.sample.covariance(tile)
        if not self.adaptive:
            return Keyed(entries, entries, None)
        weight = self.sample.weight(tile, entries)
        return Keyed(entries, entries / weight, weight)

    def _shrunk(self, survivors: Array, weight: Array | None) -> Array:
        threshold = self.value if weight is None else self.value * weight
        return rules.shrink_survivors(self.sample.backend.xp, self.rule, survivors, threshold)

    def dense(self, tile: Tile) -> Array:
        """A whole tile."""
        xp = self.sample.backend.xp
        entries, keys, weight = self.keyed(tile)
        survives = xp.abs(keys) >= float(self.cutoff(self.value))
        return xp.where(survives, self._shrunk(entries, weight), 0.0)

    def sparse(self, tile: Tile) -> tuple[Array, Array]:
        """Flat positions and values of a tile's non-zeros above the diagonal."""
        backend = self.sample.backend
        entries, keys, weight = self.keyed(tile)
        cutoff = float(self.cutoff(self.value))
        positions = backend.kernels.survivors(keys, cutoff, tile.on_diagonal)

        def pick(array: Array) -> Array:
            return backend.xp.take(backend.xp.reshape(array, (-1,)), positions)

        return positions, self._shrunk(pick(entries), None if weight is None else pick(weight))

    def among(self, listed: Shortlist) -> Iterator[tuple[Array, Array, Array]]:
        """Rows, columns and values of the non-zeros, from a list that covers them."""
        backend = self.sample.backend
        xp = backend.xp
        folds = listed.folds
        cutoff = float(self.cutoff(self.value))
        all_rows, all_cols = listed.reaching(cutoff)
        # Never Numba's kernel, so that the matrix has the same bits whether it was ready or not.
        products = backend.kernels.steady_pair_products(self.sample.dtype)

        def piece(some: slice) -> tuple[Array, Array, Array]:
            rows = all_rows[some]
            cols = all_cols[some]
            entries = folds.whole_at(rows, cols, products)
            weight = (
                folds.whole_weights_at(rows, cols, entries, products) if self.adaptive else None
            )
            keys = entries if weight is None else entries / weight
            kept = xp.nonzero(xp.abs(keys) >= cutoff)[0]
            values = self._shrunk(entries, weight)
            return xp.take(rows, kept), xp.take(cols, kept), xp.take(values, kept)

        chunks = list(slices(backend, all_rows.shape[0], 8)) or [slice(0, 0)]
        yield from map_chunks(backend, piece, chunks)
