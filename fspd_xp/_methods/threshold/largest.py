"""The largest covariance off the diagonal, at which the grid of thresholds ends."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array
from fspd_xp._methods.threshold.sieve import pairs_reaching
from fspd_xp._parallel.runner import Region, Runner
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Strip, Triangle

#: The most variable columns, whose entries are all formed first.
_PILOT = 256


def _extreme_entries(sample: Sample, strip: Strip) -> list[Array]:
    """Find the greatest and the least entry of each tile, which takes no array of magnitudes."""
    xp = sample.backend.xp
    extremes = []
    for tile in strip:
        # The noise of a thin pair must not stretch the grid.
        entries = sample.without_thin_pairs(tile, sample.covariance(tile))
        if tile.on_diagonal:
            entries = sample.backend.set_diagonal(entries, 0.0)
        extremes += [xp.max(entries), xp.min(entries)]
    return extremes


@dataclass(frozen=True)
class _TopRows:
    """The pilot's rows of the triangle."""

    p: int
    n_rows: int

    def strips(self, side: int) -> list[Strip]:
        if side < _PILOT:
            strips = Triangle(self.p, self.n_rows).strips(side)
            return [strip for strip in strips if strip.rows.start < _PILOT]
        width = side * side // _PILOT  # as many entries as a square tile has
        starts = range(0, self.p, width)
        return [Strip(slice(0, _PILOT), at, min(at + width, self.p), width) for at in starts]


def _sweep(sample: Sample, region: Region, runner: Runner) -> float:
    backend = sample.backend
    job = functools.partial(_extreme_entries, sample)
    parts = runner.sweep(job, region, list, "largest entry", depth=1)
    extremes = backend.to_host(backend.xp.stack([value for part in parts for value in part]))
    return float(np.abs(extremes).max())


def largest_off_diagonal(sample: Sample, runner: Runner) -> float:
    """The largest |sᵢⱼ| with i ≠ j.

    As |sᵢⱼ| ≤ σᵢσⱼ, the entries of the most variable columns often rule out nearly all the
    others, which saves a pass over the matrix. Otherwise the sieve lists those that may be larger.
    """
    if not isinstance(sample, CompleteSample) or sample.p <= _limits.PILOT_ABOVE:
        return _sweep(sample, Triangle(sample.p, sample.n), runner)

    spread = np.sqrt(sample.backend.to_host(sample.variances()))
    order = np.argsort(-spread)
    largest = _sweep(sample.in_order(order), _TopRows(sample.p, sample.n), runner)
    others = order[_PILOT:]
    rivals = others[spread[others] * spread[others[0]] > largest]
    if rivals.size < 2:
        return largest
    among = sample.columns(sample.backend.asarray(rivals))
    if (pairs := pairs_reaching(among, False, largest, runner)) is None:
        return max(largest, _sweep(among, Triangle(among.p, among.n), runner))
    entries = sample.backend.to_host(among.covariances_at(*pairs))
    return float(np.abs(entries).max(initial=largest))
