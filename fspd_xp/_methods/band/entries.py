"""The entries of a banded or tapered sample covariance."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

from fspd_xp._backend import Array, arange, as_float64, cast
from fspd_xp._matrix.csr import BYTES_PER_NONZERO
from fspd_xp._methods.band.narrow import Runs, band_entries, is_narrow
from fspd_xp._methods.band.shapes import SHAPES
from fspd_xp._parallel.runner import Region, Runner
from fspd_xp._sample.assemble import Entries, Pieces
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

    def listed(self, runner: Runner) -> Pieces | None:
        """The non-zeros, where a narrow band of evenly spaced places gives them directly."""
        sample = self.sample
        backend = sample.backend
        step = self.places.even_step()
        if step is None or not (reach := self.band) or not is_narrow(sample, reach):
            return None

        size = 2 * reach * sample.p * BYTES_PER_NONZERO
        backend.memory.require(size, f"A band of {reach:,} diagonals", "Use a smaller width.")
        distances = as_float64(arange(backend, 1, reach + 1)) * step
        job = functools.partial(band_entries, sample, cast(self.taper(distances), sample.dtype))
        return runner.sweep(job, Runs(sample.p, sample.n, reach), list, "first stage", depth=4)

    def taper(self, distances: Array) -> Array:
        """The weights of pairs at these distances."""
        xp = self.sample.backend.xp
        shape = SHAPES[self.shape]
        u = distances / self.width
        return xp.where(u <= shape.end, shape.weight(xp, xp.minimum(u, 1.0)), 0.0)

    def dense(self, tile: Tile) -> Array:
        """Form a tile of the banded or tapered covariance, with its zeros."""
        backend = self.sample.backend
        entries = self.sample.covariance(tile)
        if self.is_empty:
            return backend.xp.zeros_like(entries)
        weights = cast(self.taper(self.places.distances(backend, tile)), entries.dtype)
        return backend.xp.where(weights != 0, entries * weights, 0.0)
