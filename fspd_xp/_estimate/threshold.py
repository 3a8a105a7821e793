"""Thresholding: its candidates, its cross-validation and its entries."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array, Bins, Runner
from fspd_xp._estimate import binning, rules
from fspd_xp._estimate.folds import Folds
from fspd_xp._estimate.sample import Sample
from fspd_xp._estimate.shortlist import Shortlist
from fspd_xp._estimate.table import fill_table
from fspd_xp._estimate.tiles import Strip, Tile, Triangle, add_up
from fspd_xp._methods import Threshold

_STEPS = np.arange(101) / 100
_LARGEST_DELTA = 4.0
_PILOT = 256


@dataclass(frozen=True)
class Thresholded:
    """The off-diagonal entries of a thresholded sample covariance."""

    sample: Sample
    rule: str
    adaptive: bool
    value: float = 0.0

    @property
    def reach(self) -> None:
        """Non-zeros may lie anywhere."""
        return None

    def cutoff(self, value: Array) -> Array:
        """The smallest key that survives a threshold. An entry of zero never does."""
        sample = self.sample
        tiny = float(sample.backend.xp.finfo(sample.z.dtype).smallest_normal)
        return np.maximum(value * rules.tie_factor(sample.backend, self.rule, sample.z.dtype), tiny)

    def keyed(self, tile: Tile) -> tuple[Array, Array, Array | None]:
        """A tile's covariances, their signed keys, and their weights if adaptive."""
        entries = self.sample.covariance(tile)
        if not self.adaptive:
            return entries, entries, None
        weight = self.sample.weight(tile, entries)
        return entries, entries / weight, weight

    def dense(self, tile: Tile) -> Array:
        """A whole tile."""
        xp = self.sample.backend.xp
        entries, keys, weight = self.keyed(tile)
        threshold = self.value if weight is None else self.value * weight
        kept = rules.shrink_survivors(xp, self.rule, entries, threshold)
        return xp.where(xp.abs(keys) >= float(self.cutoff(self.value)), kept, 0.0)

    def sparse(self, tile: Tile) -> tuple[Array, Array]:
        """Flat positions and values of a tile's non-zeros above the diagonal."""
        backend, xp = self.sample.backend, self.sample.backend.xp
        entries, keys, weight = self.keyed(tile)
        positions = backend.survivors(keys, float(self.cutoff(self.value)), tile.on_diagonal)

        def pick(array: Array) -> Array:
            return xp.take(xp.reshape(array, (-1,)), positions)

        threshold = self.value if weight is None else self.value * pick(weight)
        return positions, rules.shrink_survivors(xp, self.rule, pick(entries), threshold)

    def among(self, listed: Shortlist) -> Iterator[tuple[Array, Array, Array]]:
        """Rows, columns and values of the non-zeros, from a list that covers them."""
        xp, cutoff = self.sample.backend.xp, float(self.cutoff(self.value))
        for rows, cols, entries, weights in listed.pieces:
            keep = xp.abs(entries / weights if self.adaptive else entries) >= cutoff
            threshold = self.value * weights[keep] if self.adaptive else self.value
            values = rules.shrink_survivors(xp, self.rule, entries[keep], threshold)
            yield rows[keep], cols[keep], values


@dataclass(frozen=True)
class _LargestEntry:
    sample: Sample
    depth = 1

    def __call__(self, strip: Strip) -> Array:
        xp, extremes = self.sample.backend.xp, []
        for tile in strip:
            entries = self.sample.covariance(tile)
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
    if type(sample) is Sample and sample.p > 4 * _PILOT:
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
        counts = backend.zeros((self.bins.count, 1))
        for tile in strip:
            keys = xp.abs(self.entries.keyed(tile)[1])
            keys = xp.reshape(xp.triu(keys, k=1) if tile.on_diagonal else keys, (-1,))
            index = binning.bin_index(backend, keys, self.bins)
            counts += backend.bin_sums(index, [xp.ones_like(keys)], self.bins.count)
        return counts


def densities(entries: Thresholded, grid: np.ndarray, runner: Runner) -> np.ndarray:
    """The density that each candidate would give, without building any of them."""
    sample = entries.sample
    # Rounded as the keys are, so that these comparisons are the ones that build the matrix.
    cutoffs = (
        entries.cutoff(grid).astype(f"f{sample.backend.itemsize(sample.z.dtype)}").astype(float)
    )
    edges = np.unique(cutoffs)
    job = _CountKeys(entries, binning.make_bins(sample.backend, edges))
    plan = Triangle(sample.p, sample.n)
    counts = runner.sweep(job, plan, add_up, "counting non-zeros")
    above = binning.tail_sums(sample.backend.to_host(counts), edges, cutoffs)[:, 0]
    return np.asarray((2 * above + sample.p) / sample.p**2)


def candidates(method: Threshold, sample: Sample, unit: float, runner: Runner) -> np.ndarray:
    """The values to choose among, in units of `unit`."""
    if method.value is not None:
        grid = np.array([method.value]) / unit
    elif method.grid is not None:
        grid = np.array(method.grid) / unit
    else:
        grid = _STEPS * (
            _LARGEST_DELTA if method.adaptive else largest_off_diagonal(sample, runner)
        )
    if method.max_density is None:
        return grid
    density = densities(Thresholded(sample, method.rule, method.adaptive), grid, runner)
    if density.min() > method.max_density:
        raise ValueError(
            f"No threshold meets max_density={method.max_density:g}: the largest one, "
            f"{grid.max() * unit:g}, leaves a density of {density.min():.3g}. Raise max_density, "
            "or give larger thresholds."
        )
    return np.asarray(grid[density <= method.max_density])


def cross_validate(
    method: Threshold, grid: np.ndarray, folds: Folds, runner: Runner
) -> tuple[np.ndarray, Shortlist | None]:
    """Σ over folds of ‖T(S_train) − S_test‖²_F for each candidate, and the largest entries."""
    rule, sample = method.rule, folds.sample
    ties = rules.tie_factor(sample.backend, rule, sample.z.dtype)
    cutoffs = binning.break_points(rule, grid) * ties
    edges, count = np.unique(cutoffs), binning.moment_count(rule)
    table, listed = fill_table(folds, edges, count, method.adaptive, runner)
    upper = binning.loss_curve(rule, grid, table, edges, cutoffs)
    return np.asarray(2 * upper + folds.diagonal_loss()), listed
