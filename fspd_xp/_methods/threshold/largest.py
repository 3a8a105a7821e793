"""The largest covariance off the diagonal, at which the grid of thresholds ends."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fspd_xp import _limits
from fspd_xp._backend import Array
from fspd_xp._parallel.runner import Region, Runner
from fspd_xp._sample.moments import is_gappy
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Strip, Triangle

_PILOT = 256


@dataclass(frozen=True)
class _LargestEntry:
    sample: Sample
    depth = 1

    def __call__(self, strip: Strip) -> Array:
        xp, extremes = self.sample.backend.xp, []
        for tile in strip:
            entries = self.sample.covariance(tile)
            if is_gappy(self.sample):  # thin pairs must not stretch the grid
                entries = xp.where(self.sample.reliability(tile) >= 1, entries, 0.0)
            entries = xp.triu(entries, k=1) if tile.on_diagonal else entries
            extremes += [xp.max(entries), -xp.min(entries)]
        return xp.max(xp.stack(extremes))


@dataclass(frozen=True)
class _TopRows:
    """The first rows of the triangle."""

    p: int
    n_rows: int

    def strips(self, side: int) -> list[Strip]:
        strips = Triangle(self.p, self.n_rows).strips(min(side, _PILOT))
        return [strip for strip in strips if strip.rows.start < _PILOT]


def _sweep(sample: Sample, region: Region, runner: Runner) -> float:
    xp = sample.backend.xp
    parts = runner.sweep(_LargestEntry(sample), region, list, "largest entry")
    return abs(float(xp.max(xp.stack(parts))))


def largest_off_diagonal(sample: Sample, runner: Runner) -> float:
    """The largest |sᵢⱼ| with i ≠ j.

    As |sᵢⱼ| ≤ σᵢσⱼ, the entries of the most variable columns often rule out nearly all the
    others, which saves a pass over the matrix.
    """
    xp, bound = sample.backend.xp, 0.0
    if sample.is_held and sample.p > _limits.PILOT_ABOVE:
        spread = xp.sqrt(sample.variances())
        order = xp.argsort(-spread)
        sample, spread = sample.columns(order), xp.take(spread, order)[_PILOT:]
        bound = _sweep(sample, _TopRows(sample.p, sample.n), runner)
        if (rivals := int(xp.count_nonzero(spread * spread[0] > bound))) < 2:
            return bound
        sample = replace(sample, z=sample.z[_PILOT : _PILOT + rivals, :])
    return max(bound, _sweep(sample, Triangle(sample.p, sample.n), runner))
