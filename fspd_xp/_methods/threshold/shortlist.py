"""Set the largest entries aside during cross-validation, which can save the pass that follows.

The threshold is not known yet, so a pilot tile sets a cutoff that lists a modest number of
entries. If the chosen threshold lies above the cutoff, the list holds every non-zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from fspd_xp import _limits
from fspd_xp._backend import Array, arange
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile

#: Entries above the diagonal that the list aims to hold, for each variable.
PER_VARIABLE = 48
_PILOT_SIDE = 384
#: Covers the rounding by which a kernel's keys may differ from the final ones.
_SAFETY = 1.01


class Listed(NamedTuple):
    """Entries above the diagonal of the sample covariance."""

    rows: Array
    cols: Array
    entries: Array
    weights: Array  # adaptive weights; empty for a universal threshold


@dataclass(frozen=True)
class Shortlist:
    """Every entry whose key is at least `least_key`, and perhaps a few more, in pieces."""

    least_key: float
    pieces: list[Listed]

    def covers(self, cutoff: float) -> bool:
        """Whether all keys from `cutoff` up are listed."""
        return cutoff >= _SAFETY * self.least_key


def pilot_cutoff(sample: Sample, adaptive: bool) -> float | None:
    """The key that about `PER_VARIABLE` entries a variable exceed; None if no list is worth it."""
    xp, p = sample.backend.xp, sample.p
    if p < _limits.SHORTLIST_FROM:
        return None
    side = min(_PILOT_SIDE, p // 8)
    chosen = arange(sample.backend, 0, 2 * side)
    chosen = (chosen % side * 2 + chosen // side) * (p // (2 * side))
    pilot = Sample(sample.backend, xp.take(sample.z, chosen, axis=0), sample.n)
    tile = Tile(slice(0, side), slice(side, 2 * side))
    keys = pilot.covariance(tile)
    if adaptive:
        keys = keys / pilot.weight(tile, keys, sample.rate)
    ordered = xp.sort(xp.reshape(xp.abs(keys), (-1,)), stable=False)
    return float(ordered[-1 - side * side * 2 * PER_VARIABLE // p]) or None


def join(sample: Sample, found: list[tuple[Tile, Array]], adaptive: bool) -> Listed:
    """Turn the kernel's records from one strip's tiles into a piece of the list."""
    xp = sample.backend.xp
    records = xp.concat([part for _, part in found])
    rows = records[:, 0] + found[0][0].rows.start
    cols = xp.concat([part[:, 1] + tile.cols.start for tile, part in found])
    entries = xp.astype(records[:, 2] / (sample.n - 1), sample.z.dtype)
    weights = entries[:0]
    if adaptive:
        fourth = xp.astype(records[:, 3], entries.dtype)
        weights = sample.weight_from(fourth, entries, sample.n, sample.rate)
    return Listed(xp.astype(rows, xp.int32), xp.astype(cols, xp.int32), entries, weights)
