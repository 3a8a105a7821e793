"""The candidate thresholds, and the cross-validation loss of each."""

from __future__ import annotations

import functools

import numpy as np

from fspd_xp._backend import Array, itemsize, zeros
from fspd_xp._backend.kernels.base import HELD_OUT, Bins
from fspd_xp._methods.threshold import binning, rules
from fspd_xp._methods.threshold.entries import Thresholded
from fspd_xp._methods.threshold.largest import largest_off_diagonal
from fspd_xp._methods.threshold.screening import Losses, screen
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.folds import Folds
from fspd_xp._sample.partition import Partition
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Strip, Triangle, add_up

#: The paper's grid, as shares of its largest value.
_STEPS = np.arange(101) / 100
_LARGEST_DELTA = 4.0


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
    """The paper's candidates."""
    return _STEPS * (_LARGEST_DELTA if adaptive else largest_off_diagonal(sample, runner))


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
