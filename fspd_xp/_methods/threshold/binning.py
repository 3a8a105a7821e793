"""The cross-validation loss of every threshold, exactly, from one pass over the matrix.

For a training entry s with test entry t and weight w (1 unless adaptive), put a = |s| and
b = t·sign(s). On a piece of a rule, |T(s)| = slope·a − shrink·λw, so (T(s) − t)² is a
polynomial in λ. Its coefficients are w², w(a − b), a(a − 2b) and t², and where the slope is not 1
also wa and a². The piece depends only on where the key a/w lies among the multiples of λ. Those
moments, summed in bins between all the candidates' break points, give every candidate's loss.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend
from fspd_xp._backend.kernels.base import HELD_OUT, Bins
from fspd_xp._methods.threshold.rules import PIECES
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.folds import Folds, Partition
from fspd_xp._sample.tiles import Strip, Triangle, add_up

_MOST_CELLS = 8192
#: What the Numba kernel saves on each entry of each fold, at the least, on one core.
_SAVED_SECONDS = 12e-9


def _lattice(edges: np.ndarray) -> tuple[np.ndarray, float]:
    """The bin of each step, and the steps in a unit, if the edges are multiples of one step."""
    positive = edges[edges > 0]
    if positive.size and positive[-1] / _MOST_CELLS < positive[0]:
        # An even grid steps by its first value, and SCAD's break points by a tenth of that.
        for steps in (1, 10):
            cells = edges / positive[0] * steps
            whole = np.round(cells)
            if cells[-1] < _MOST_CELLS and np.allclose(cells, whole, rtol=2e-15, atol=0):
                lookup = np.searchsorted(whole, np.arange(whole[-1] + 1), "right")
                return lookup.astype(np.int32), float(steps / positive[0])
    return np.zeros(0, np.int32), 0.0


def make_bins(backend: Backend, edges: np.ndarray) -> Bins:
    """Bins between sorted, distinct edges."""
    lookup, per_step = _lattice(edges)
    return Bins(backend.asarray(edges), backend.asarray(lookup), per_step)


def _bin_strip(folds: Folds, bins: Bins, n_moments: int, may_fuse: bool, strip: Strip) -> Array:
    """Add up a strip's moments, as a (bins, n_moments) table."""
    kernels = folds.sample.backend.kernels
    fused = kernels.fused_binning(bins.count * n_moments, folds.sample.dtype) if may_fuse else None
    if fused is not None and isinstance(folds, Partition):
        return add_up(fused(folds.data(tile), bins, n_moments) for tile in strip)
    return add_up(
        kernels.bin_entries(entries, tile.on_diagonal, bins, n_moments)
        for tile in strip
        for entries in folds.covariances(tile)
    )


def bin_all(folds: Folds, bins: Bins, n_moments: int, runner: Runner) -> np.ndarray:
    """Add up the moments of all entries above the diagonal, through a fused kernel if one pays."""
    sample = folds.sample
    kernels = sample.backend.kernels
    saved = _SAVED_SECONDS * folds.count * sample.p**2 / 2
    # The generic path holds the interpreter for most of its time, so more cores do not help it.
    may_fuse = isinstance(folds, Partition) and runner.repays(
        "binning", sample.dtype, saved, threaded=False
    )
    if not (may_fuse and kernels.fused_binning(bins.count * n_moments, sample.dtype)):
        depth = 4 * folds.depth
    elif not kernels.streams_tiles:
        depth = 2 * folds.count
    else:  # the kernel holds no tile, but a depth of 1 makes enough of them for the threads
        depth = 0 if sample.p > _limits.FEW_TILES_UP_TO else 1
    job = functools.partial(_bin_strip, folds, bins, n_moments, may_fuse)
    table = runner.sweep(job, Triangle(sample.p, sample.n), add_up, "cross-validation", depth)
    return sample.backend.to_host(table)


def tail_sums(table: np.ndarray, edges: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """Totals over the keys at or above each cutoff, which must be one of the edges."""
    return np.cumsum(table[::-1], axis=0)[::-1][np.searchsorted(edges, cutoffs, "right")]


@dataclass(frozen=True)
class Candidates:
    """The thresholds to choose among, under one rule. `ties` is `rules.tie_factor`."""

    rule: str
    grid: np.ndarray
    ties: float

    @property
    def moment_count(self) -> int:
        """How many of the moments the rule needs, in the order above."""
        return 4 if all(piece.slope == 1 for piece in PIECES[self.rule]) else 6

    @functools.cached_property
    def cutoffs(self) -> np.ndarray:
        """Give the key at which each piece of each candidate starts, as (pieces, candidates)."""
        return np.array([piece.start * self.grid for piece in PIECES[self.rule]]) * self.ties

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """The sorted, distinct cutoffs, between which the entries are binned."""
        return np.unique(self.cutoffs)

    def loss(self, table: np.ndarray) -> np.ndarray:
        """Give Σ (T(s) − t)² for each candidate, from a (bins, moments) table.

        A third axis of the table may hold several data sets, and is then the second of the loss.
        """
        grid = self.grid if table.ndim == 2 else self.grid[:, None]
        # The keys on a piece are those above its start, less those above the next one's.
        tails = tail_sums(table, self.edges, self.cutoffs)
        on_pieces = tails - np.concatenate([tails[1:], np.zeros_like(tails[:1])])
        loss = np.zeros_like(grid) + table[:, HELD_OUT].sum(axis=0)  # as if every entry were zero
        for (_, slope, shrink), sums in zip(
            PIECES[self.rule], on_pieces.swapaxes(1, 2), strict=True
        ):
            quadratic, linear, constant = sums[:3]
            if slope != 1:
                linear = linear + (slope - 1) * sums[4]
                constant = slope * (constant + (slope - 1) * sums[5])
            loss += constant - shrink * grid * (2 * linear - shrink * grid * quadratic)
        return loss
