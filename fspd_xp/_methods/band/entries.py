"""The entries of a banded or tapered sample covariance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fspd_xp._backend import Array, arange, cast, wide
from fspd_xp._parallel.runner import Region
from fspd_xp._sample.assemble import Entries
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile, Triangle


def band_weights(xp: Any, distance: Array, width: int, taper: bool) -> Array:
    """The weight of entries `distance` (a float array) from the diagonal."""
    if taper and width:
        return xp.minimum(xp.maximum(2 * (width - distance) / width, 0.0), 1.0)
    return xp.astype(distance <= width, distance.dtype)


@dataclass(frozen=True)
class Banded(Entries):
    """The off-diagonal entries of a banded or tapered sample covariance."""

    sample: Sample
    reach: int
    taper: bool

    @property
    def region(self) -> Region:
        return Triangle(self.sample.p, self.sample.n, self.reach)

    @property
    def is_empty(self) -> bool:
        return self.reach == 0

    def dense(self, tile: Tile) -> Array:
        """A whole tile."""
        backend, xp = self.sample.backend, self.sample.backend.xp
        rows, cols = (wide(arange(backend, side.start, side.stop)) for side in tile)
        weights = band_weights(xp, xp.abs(cols - rows[:, None]), self.reach, self.taper)
        entries = self.sample.covariance(tile)
        return xp.where(weights > 0, entries * cast(weights, entries.dtype), 0.0)
