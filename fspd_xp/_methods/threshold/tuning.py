"""The candidate thresholds, and the cross-validation loss of each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, itemsize, zeros
from fspd_xp._backend.kernels.base import Bins
from fspd_xp._methods.threshold import binning, rules
from fspd_xp._methods.threshold.binning_pass import fill_table
from fspd_xp._methods.threshold.entries import Thresholded
from fspd_xp._methods.threshold.shortlist import Shortlist
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.folds import Folds
from fspd_xp._sample.sample import PairwiseSample, Sample
from fspd_xp._sample.tiles import Strip, Triangle, add_up

_STEPS = np.arange(101) / 100
_LARGEST_DELTA = 4.0
_PILOT = 256


@dataclass(frozen=True)
class _LargestEntry:
    sample: Sample
    depth = 1

    def __call__(self, strip: Strip) -> Array:
        xp, extremes = self.sample.backend.xp, []
        for tile in strip:
            entries = self.sample.covariance(tile)
            if isinstance(self.sample, PairwiseSample):  # thin pairs must not stretch the grid
                entries = xp.where(self.sample.reliability(tile) >= 1, entries, 0.0)
            entries = xp.triu(entries, k=1) if tile.on_diagonal else entries
            extremes += [xp.max(entries), -xp.min(entries)]
        return xp.max(xp.stack(extremes))


def _sweep_largest(sample: Sample, runner: Runner) -> float:
    xp = sample.backend.xp
    return runner.sweep(
        _LargestEntry(sample),
        Triangle(sample.p, sample.n),
        lambda parts: abs(float(xp.max(xp.stack(list(parts))))),
        "largest entry",
    )


def largest_off_diagonal(sample: Sample, runner: Runner) -> float:
    """The largest |sᵢⱼ| with i ≠ j.

    As |sᵢⱼ| ≤ σᵢσⱼ, a good lower bound from the most variable columns often rules out nearly
    all the others, which saves a pass over the matrix.
    """
    backend, xp = sample.backend, sample.backend.xp
    if type(sample) is Sample and sample.p > _limits.PILOT_ABOVE:
        spread = xp.sqrt(sample.variances())
        order = xp.argsort(-spread)

        def most_variable(count: int) -> Sample:
            return Sample(backend, xp.take(sample.z, order[:count], axis=0), sample.n)

        bound = _sweep_largest(most_variable(_PILOT), runner)
        rivals = int(xp.count_nonzero(spread * xp.max(spread) > bound))
        if rivals <= _PILOT:
            return bound
        if rivals < 0.8 * sample.p:
            sample = most_variable(rivals)
    return _sweep_largest(sample, runner)


@dataclass(frozen=True)
class _CountKeys:
    entries: Thresholded
    bins: Bins
    depth = 4

    def __call__(self, strip: Strip) -> Array:
        backend, xp = self.entries.sample.backend, self.entries.sample.backend.xp
        counts = zeros(backend, (self.bins.count, 1))
        for tile in strip:
            keys = xp.abs(self.entries.keyed(tile)[1])
            keys = xp.reshape(xp.triu(keys, k=1) if tile.on_diagonal else keys, (-1,))
            index = binning.bin_index(backend, keys, self.bins)
            counts += backend.kernels.bin_sums(index, [xp.ones_like(keys)], self.bins.count)
        return counts


def densities(entries: Thresholded, grid: np.ndarray, runner: Runner) -> np.ndarray:
    """The density that each candidate would give, without building any of them."""
    sample = entries.sample
    # Rounded as the keys are, so that these comparisons are the ones that build the matrix.
    cutoffs = (
        entries.cutoff(grid).astype(f"f{itemsize(sample.backend.xp, sample.z.dtype)}").astype(float)
    )
    edges = np.unique(cutoffs)
    job = _CountKeys(entries, binning.make_bins(sample.backend, edges))
    plan = Triangle(sample.p, sample.n)
    counts = runner.sweep(job, plan, add_up, "counting non-zeros")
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


def cross_validate(
    rule: str, adaptive: bool, grid: np.ndarray, folds: Folds, runner: Runner
) -> tuple[np.ndarray, Shortlist | None]:
    """Σ over folds of ‖T(S_train) − S_test‖²_F for each candidate, and the largest entries."""
    sample = folds.sample
    ties = rules.tie_factor(sample.backend, rule, sample.z.dtype)
    cutoffs = binning.break_points(rule, grid) * ties
    edges, count = np.unique(cutoffs), binning.moment_count(rule)
    table, listed = fill_table(folds, edges, count, adaptive, runner)
    upper = binning.loss_curve(rule, grid, table, edges, cutoffs)
    return np.asarray(2 * upper + folds.diagonal_loss()), listed
