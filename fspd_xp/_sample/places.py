"""Where the variables lie, and which tiles hold the pairs that are near each other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, arange, as_float64
from fspd_xp._parallel.runner import Region
from fspd_xp._sample.tiles import BAND_SIDE, Strip, Tile, Triangle, add_up

#: Distances this close to a width count as equal to it.
TIE = 1e-9


@dataclass(frozen=True)
class Places:
    """Where the variables lie, as (p, d) coordinates on the host. Without them, i lies at i."""

    p: int
    coordinates: Any = None
    #: For groups that lie far apart, such as chromosomes: the greatest distance within one.
    longest: float | None = None

    @classmethod
    def in_sequence(cls, order: np.ndarray) -> Places:
        """Put variable ``order[k]`` at k."""
        return cls(order.size, np.argsort(order)[:, None].astype(float))

    @property
    def dimensions(self) -> int:
        """The number of coordinates."""
        return 1 if self.coordinates is None else int(self.coordinates.shape[1])

    @property
    def extent(self) -> float:
        """An upper bound on the distances within a group."""
        if self.longest is not None:
            return self.longest
        if self.coordinates is None:
            return self.p - 1
        return float(np.linalg.norm(np.ptp(self.coordinates, axis=0)))

    def spacing(self) -> float:
        """The typical distance to the nearest other place."""
        from scipy.spatial import KDTree

        if self.coordinates is None or len(distinct := np.unique(self.coordinates, axis=0)) < 2:
            return 1
        nearest = KDTree(distinct).query(distinct[:: len(distinct) // 2000 + 1], [2])[0]
        return min(float(np.median(nearest)), self.extent or 1)

    def even_step(self) -> float | None:
        """The step, if the places rise evenly along a line."""
        if self.coordinates is None or self.p == 1:
            return 1
        steps = np.diff(self.coordinates[:, 0])
        even = self.dimensions == 1 and np.ptp(steps) < TIE * steps.min()
        return float(steps.mean()) if even else None

    def distances(self, backend: Backend, tile: Tile) -> Array:
        """Find the distances between a tile's pairs of variables, in float64."""
        if self.coordinates is None:
            rows, cols = (as_float64(arange(backend, side.start, side.stop)) for side in tile)
            return backend.xp.abs(cols - rows[:, None])
        rows, cols = (backend.asarray(self.coordinates[side, :]) for side in tile)
        squares = ((cols[:, k] - rows[:, k, None]) ** 2 for k in range(self.dimensions))
        return backend.xp.sqrt(add_up(squares))

    def take(self, index: np.ndarray) -> Places:
        """Take some of the places. Without coordinates, they close ranks."""
        coordinates = None if self.coordinates is None else self.coordinates[index]
        return Places(index.size, coordinates, self.longest)

    def _main_axis(self) -> np.ndarray:
        return np.asarray(self.coordinates[:, np.argmax(np.ptp(self.coordinates, axis=0))])

    def sweep_order(self) -> np.ndarray:
        """The order along the longest axis, in which near pairs lie in a band."""
        if self.coordinates is None:
            return np.arange(self.p)
        return np.argsort(self._main_axis(), kind="stable")

    def compact_order(self) -> np.ndarray:
        """The order of a k-d tree's leaves, in which near pairs lie in few tiles."""
        from scipy.spatial import KDTree

        return self.sweep_order() if self.dimensions == 1 else KDTree(self.coordinates).indices

    def band(self, reach: float) -> int:
        """How far from the diagonal the pairs within `reach` can lie."""
        if self.coordinates is None or not reach:
            return min(int(reach), self.p - 1)
        if np.any(np.diff(axis := self._main_axis()) < 0):
            return self.p - 1
        return int(
            np.max(np.searchsorted(axis, axis + reach * (1 + TIE), "right") - 1 - np.arange(self.p))
        )

    def region(self, n_rows: int, reach: float) -> Region:
        """The tiles that hold all pairs within `reach`."""
        if self.coordinates is None or not reach:
            return Triangle(self.p, n_rows, self.band(reach))
        return _Nearby(self.p, n_rows, self.coordinates, reach * (1 + TIE))


class _Nearby(NamedTuple):
    p: int
    n_rows: int
    coordinates: np.ndarray
    reach: float

    def strips(self, side: int) -> list[Strip]:
        """Descend a tree of the blocks' bounding boxes, and keep the pairs that are near."""
        side = min(side, BAND_SIDE)
        rows = np.zeros(1, int)
        cols = np.zeros(1, int)
        for level in range(((self.p - 1) // side).bit_length() - 1, -1, -1):
            starts = np.arange(0, self.p, side << level)
            # The corners of each block's bounding box, at this level of the tree.
            low, high = (f.reduceat(self.coordinates, starts) for f in (np.minimum, np.maximum))
            # Each pair of blocks that was near has four pairs of halves.
            rows = 2 * rows[:, None] + [0, 0, 1, 1]
            cols = 2 * cols[:, None] + [0, 1, 0, 1]
            real = (rows <= cols) & (cols < starts.size)
            rows = rows[real]
            cols = cols[real]
            # The distance between two boxes along each axis, which is 0 where they overlap.
            gaps = np.maximum(np.maximum(low[rows] - high[cols], low[cols] - high[rows]), 0)
            near = np.linalg.norm(gaps, axis=1) <= self.reach
            rows = rows[near]
            cols = cols[near]
        return [
            Strip(slice(top, min(top + side, self.p)), first, min(first + side, self.p), side)
            for top, first in sorted(
                zip((rows * side).tolist(), (cols * side).tolist(), strict=True)
            )
        ]
