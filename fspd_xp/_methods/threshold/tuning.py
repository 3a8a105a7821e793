"""The candidate thresholds, and the cross-validation loss of each."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, itemsize, zeros
from fspd_xp._backend.kernels.base import HELD_OUT, Bins
from fspd_xp._methods.threshold import binning, rules
from fspd_xp._methods.threshold.entries import Thresholded
from fspd_xp._methods.threshold.screening import Losses, screen
from fspd_xp._methods.threshold.sieve import pairs_reaching
from fspd_xp._parallel.runner import Region, Runner
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.folds import Folds, Partition
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Strip, Triangle, add_up

#: The paper's grid, as shares of its largest value.
GRID_STEPS = np.arange(101) / 100
LARGEST_DELTA = 4.0


def _count_keys(entries: Thresholded, bins: Bins, strip: Strip) -> Array:
    """Count a strip's keys in each bin, as a (bins, 1) array."""
    backend = entries.sample.backend
    xp = backend.xp
    counts = zeros(backend, (bins.count, 1))
    for tile in strip:
        keys = xp.reshape(tile.upper(xp, xp.abs(entries.keyed(tile).keys)), (-1,))
        index = bins.index(xp, keys)
        counts += backend.kernels.bin_sums(index, [xp.ones_like(keys)], bins.count)
    return counts


def densities(entries: Thresholded, grid: np.ndarray, runner: Runner) -> np.ndarray:
    """The density that each candidate would give, without building any of them."""
    sample = entries.sample
    # Rounded as the keys are, so that these comparisons are the ones that build the matrix.
    key_type = f"f{itemsize(sample.backend.xp, sample.dtype)}"
    cutoffs = entries.cutoff(grid).astype(key_type).astype(float)
    edges = np.unique(cutoffs)
    job = functools.partial(_count_keys, entries, binning.make_bins(sample.backend, edges))
    plan = Triangle(sample.p, sample.n)
    counts = runner.sweep(job, plan, add_up, "counting non-zeros", depth=4)
    above = binning.tail_sums(sample.backend.to_host(counts), edges, cutoffs)[:, 0]
    return np.asarray((2 * above + sample.p) / sample.p**2)


def default_grid(sample: Sample, adaptive: bool, runner: Runner) -> np.ndarray:
    """Make the paper's 101 even steps, from 0 to the largest entry or, if adaptive, to 4."""
    return GRID_STEPS * (LARGEST_DELTA if adaptive else largest_off_diagonal(sample, runner))


def sparse_enough(
    entries: Thresholded, grid: np.ndarray, max_density: float, unit: float, runner: Runner
) -> np.ndarray:
    """The candidates that leave at most `max_density`."""
    density = densities(entries, grid, runner)
    if density.min() > max_density:
        raise ValueError(
            f"No threshold meets max_density={max_density:g}: the largest one, "
            f"{grid.max() * unit:g}, leaves a density of {density.min():.3g}. Raise max_density, "
            "or give larger thresholds."
        )
    return np.asarray(grid[density <= max_density])


def cross_validate(rule: str, grid: np.ndarray, folds: Folds, runner: Runner) -> Losses:
    """Σ over folds of ‖T(S_train) − S_test‖²_F for each candidate."""
    backend = folds.sample.backend
    candidates = binning.Candidates(rule, grid, rules.tie_factor(backend, rule, folds.sample.dtype))
    bins = binning.make_bins(backend, candidates.edges)
    found = screen(folds, candidates, bins, runner) if isinstance(folds, Partition) else None
    if found is None:
        table = binning.bin_all(folds, bins, candidates.moment_count, runner)
        constant = table[:, HELD_OUT].sum()
        table[:, HELD_OUT] = 0
        found = Losses(candidates.loss(table), constant, np.zeros(grid.size, bool), None)
    # So far only the entries above the diagonal have counted.
    return found._replace(
        change=2 * found.change, constant=2 * found.constant + folds.diagonal_loss()
    )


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
