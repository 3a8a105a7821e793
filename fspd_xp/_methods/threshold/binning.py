"""The cross-validation loss of every threshold, exactly, from one pass over the matrix.

For a training entry s with test entry t and weight w (1 unless adaptive), put a = |s| and
b = t·sign(s). On a piece of a rule, |T(s)| = slope·a − shrink·λw, so (T(s) − t)² is a
polynomial in λ. Its coefficients are w², w(a − b), a(a − 2b) and t², and where the slope is not 1
also wa and a². The piece depends only on where the key a/w lies among the multiples of λ. Those
moments, summed in bins between all the candidates' break points, give every candidate's loss.
Of t² only the total counts, so a kernel may put it in any bin.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64
from fspd_xp._backend.kernels.base import Bins, FoldTile
from fspd_xp._methods.threshold.rules import PIECES

#: The column of t² in a table of moments.
HELD_OUT = 3
_MOST_CELLS = 8192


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


def bin_index(backend: Backend, keys: Array, bins: Bins) -> Array:
    """The bin of each key in a vector."""
    xp = backend.xp
    keys = as_float64(keys)
    if not bins.lookup.shape[0]:
        return xp.searchsorted(bins.edges, keys, side="right")
    cells = xp.minimum(keys * bins.per_step, float(bins.lookup.shape[0] - 1))
    return xp.take(bins.lookup, xp.astype(cells, xp.int64))


def moments(backend: Backend, tile: FoldTile, on_diagonal: bool, bins: Bins, count: int) -> Array:
    """The (bins, count) table of one tile, in plain Array API: the fused kernels' reference."""
    xp = backend.xp

    def flat(array: Array) -> Array:
        return as_float64(xp.reshape(array, (-1,)))

    def above(array: Array) -> Array:
        """Entries on and below the diagonal get moments of zero."""
        return flat(xp.triu(array, k=1) if on_diagonal else array)

    s = above(tile.train)
    t = above(tile.test)
    a = xp.abs(s)
    error = s - t
    if tile.weight is None:
        # Zeros count as well, but their bin is reached only at λ = 0, where the count drops out.
        w = xp.broadcast_to(backend.asarray(np.ones(1)), s.shape)
        index = bin_index(backend, a, bins)
        columns = [w, xp.copysign(w, s) * error]
    else:
        w = above(tile.weight)
        index = bin_index(backend, a / flat(tile.weight), bins)
        columns = [w * w, xp.copysign(w, s) * error]
    error -= t
    error *= s
    columns.append(error)
    if count > HELD_OUT + 1:
        columns += [w * a, s * s]
    sums = backend.kernels.bin_sums(index, columns, bins.count)
    held_out = xp.broadcast_to(t @ t / bins.count, (bins.count, 1))
    return xp.concat([sums[:, :HELD_OUT], held_out, sums[:, HELD_OUT:]], axis=1)


def tail_sums(table: np.ndarray, edges: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """Totals over the keys at or above each cutoff, which must be one of the edges."""
    return np.cumsum(table[::-1], axis=0)[::-1][np.searchsorted(edges, cutoffs, "right")]


@dataclass(frozen=True)
class Candidates:
    """A rule's thresholds. `ties` is `rules.tie_factor`."""

    rule: str
    grid: np.ndarray
    ties: float

    @property
    def moment_count(self) -> int:
        """How many of the moments the rule needs, in the order above."""
        return 4 if all(piece.slope == 1 for piece in PIECES[self.rule]) else 6

    @functools.cached_property
    def cutoffs(self) -> np.ndarray:
        """Where each piece of each candidate starts, (pieces, candidates)."""
        return np.array([piece.start * self.grid for piece in PIECES[self.rule]]) * self.ties

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """Those of the bins."""
        return np.unique(self.cutoffs)

    def loss(self, table: np.ndarray) -> np.ndarray:
        """Σ (T(s) − t)² for each candidate."""
        grid = self.grid
        # The keys on a piece are those above its start, less those above the next one's.
        tails = tail_sums(table, self.edges, self.cutoffs)
        on_pieces = tails - np.concatenate([tails[1:], np.zeros_like(tails[:1])])
        loss = np.full(grid.size, table[:, HELD_OUT].sum())  # as if every entry were set to zero
        for (_, slope, shrink), sums in zip(PIECES[self.rule], on_pieces.mT, strict=True):
            quadratic, linear, constant = sums[:3]
            if slope != 1:
                linear = linear + (slope - 1) * sums[4]
                constant = slope * (constant + (slope - 1) * sums[5])
            loss += constant - shrink * grid * (2 * linear - shrink * grid * quadratic)
        return loss
