"""The entries of a banded or tapered sample covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fspd_xp._backend import Array, cast
from fspd_xp._methods.band.shapes import SHAPES
from fspd_xp._parallel.runner import Region
from fspd_xp._sample.assemble import Entries
from fspd_xp._sample.places import Places
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile


@dataclass(frozen=True)
class Banded(Entries):
    """The off-diagonal entries of a banded or tapered sample covariance."""

    sample: Sample
    places: Places
    width: float
    shape: str

    @property
    def region(self) -> Region:
        return self.places.region(self.sample.n, self.width)

    @property
    def is_empty(self) -> bool:
        return self.width == 0

    @property
    def is_semidefinite(self) -> bool:
        valid = self.is_empty or self.places.dimensions <= SHAPES[self.shape].dimensions
        return valid and self.sample.is_semidefinite

    @property
    def band(self) -> int:
        return self.places.band(self.width)

    def compact(self) -> tuple[Entries, Array | None]:
        if self.places.coordinates is None or self.is_empty:
            return self, None
        order = self.places.compact_order()
        ordered = replace(self, sample=self.sample.in_order(order), places=self.places.take(order))
        return ordered, self.sample.backend.asarray(order)

    def dense(self, tile: Tile) -> Array:
        """A whole tile."""
        backend, xp, shape = self.sample.backend, self.sample.backend.xp, SHAPES[self.shape]
        entries = self.sample.covariance(tile)
        if self.is_empty:
            return xp.zeros_like(entries)
        u = self.places.distances(backend, tile) / self.width
        weights = cast(shape.weight(xp, xp.minimum(u, 1.0)), entries.dtype)
        return xp.where(u <= shape.end, entries * weights, 0.0)
