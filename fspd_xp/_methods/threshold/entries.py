"""The entries of a thresholded sample covariance.

An entry's key is what the threshold is compared with: its size, over its weight if adaptive.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, slices
from fspd_xp._methods.threshold import rules
from fspd_xp._methods.threshold.sieve import CandidatePairs, pairs_reaching
from fspd_xp._parallel.runner import Runner
from fspd_xp._parallel.threads import map_chunks
from fspd_xp._sample.assemble import Entries, Pieces
from fspd_xp._sample.complete import CompleteSample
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
    #: A list that covers the non-zeros, if tuning has made one.
    pairs: CandidatePairs | None = None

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
        """Form a tile of the thresholded covariance, with its zeros."""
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

    def listed(self, runner: Runner) -> Pieces | None:
        """Form only the entries that tuning has listed, or that the sieve lists now."""
        sample = self.sample
        if not isinstance(sample, CompleteSample):
            return None
        backend = sample.backend
        xp = backend.xp
        cutoff = float(self.cutoff(self.value))
        if self.pairs is not None:
            found = self.pairs.reaching(xp, cutoff)
        elif (sifted := pairs_reaching(sample, self.adaptive, cutoff, runner)) is not None:
            found = sifted
        else:
            return None

        def piece(some: slice) -> tuple[Array, Array, Array]:
            rows, cols = (side[some] for side in found)
            entries = sample.covariances_at(rows, cols)
            weight = sample.weights_at(rows, cols, entries) if self.adaptive else None
            keys = entries if weight is None else entries / weight
            kept = xp.nonzero(xp.abs(keys) >= cutoff)[0]
            values = self._shrunk(entries, weight)
            return xp.take(rows, kept), xp.take(cols, kept), xp.take(values, kept)

        chunks = list(slices(backend, found[0].shape[0], 8)) or [slice(0, 0)]
        return map_chunks(backend, piece, chunks)
