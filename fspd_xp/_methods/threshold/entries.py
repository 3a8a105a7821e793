"""The entries of a thresholded sample covariance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array, slices
from fspd_xp._methods.threshold import rules
from fspd_xp._methods.threshold.sieve import Shortlist
from fspd_xp._parallel.chunks import map_chunks
from fspd_xp._sample.assemble import Entries
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile


@dataclass(frozen=True)
class Thresholded(Entries):
    """The off-diagonal entries of a thresholded sample covariance."""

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

    def keyed(self, tile: Tile) -> tuple[Array, Array, Array | None]:
        """A tile's covariances, their signed keys, and their weights if adaptive."""
        entries = self.sample.covariance(tile)
        if not self.adaptive:
            return entries, entries, None
        weight = self.sample.weight(tile, entries)
        return entries, entries / weight, weight

    def dense(self, tile: Tile) -> Array:
        """A whole tile."""
        xp = self.sample.backend.xp
        entries, keys, weight = self.keyed(tile)
        threshold = self.value if weight is None else self.value * weight
        kept = rules.shrink_survivors(xp, self.rule, entries, threshold)
        return xp.where(xp.abs(keys) >= float(self.cutoff(self.value)), kept, 0.0)

    def sparse(self, tile: Tile) -> tuple[Array, Array]:
        """Flat positions and values of a tile's non-zeros above the diagonal."""
        backend, xp = self.sample.backend, self.sample.backend.xp
        entries, keys, weight = self.keyed(tile)
        positions = backend.kernels.survivors(
            keys, float(self.cutoff(self.value)), tile.on_diagonal
        )

        def pick(array: Array) -> Array:
            return xp.take(xp.reshape(array, (-1,)), positions)

        threshold = self.value if weight is None else self.value * pick(weight)
        return positions, rules.shrink_survivors(xp, self.rule, pick(entries), threshold)

    def among(self, listed: Shortlist) -> Iterator[tuple[Array, Array, Array]]:
        """Rows, columns and values of the non-zeros, from a list that covers them."""
        sample, backend, cutoff = self.sample, self.sample.backend, float(self.cutoff(self.value))
        xp, products = backend.xp, backend.kernels.pair_products
        squares = sample.squares(sample.z)[:, None, :] if self.adaptive else None
        pairs = zip(*listed.reaching(xp, cutoff), strict=True)
        rows, cols = (xp.concat(side) for side in pairs)

        def piece(some: slice) -> tuple[Array, Array, Array]:
            # Never by a kernel, so that the matrix has the same bits whether one was ready or not.
            i, j = rows[some], cols[some]
            entries = products(sample.z[:, None, :], i, j)[0, :] / (sample.n - 1)
            weight = xp.ones_like(entries)
            if squares is not None:
                fourth = products(squares, i, j)[0, :]
                weight = sample.weight_from(fourth, entries, sample.mass, sample.n - 1, sample.rate)
            keep = xp.abs(entries / weight) >= cutoff
            return (
                i[keep],
                j[keep],
                rules.shrink_survivors(xp, self.rule, entries[keep], self.value * weight[keep]),
            )

        yield from map_chunks(backend, piece, [slice(0, 0), *slices(backend, rows.shape[0], 8)])
