"""The cross-validation loss of every threshold, exactly, from one pass over the matrix.

For a training entry s with test entry t and weight w (1 unless adaptive), put a = |s| and
b = t·sign(s). On a piece of a rule, |T(s)| = slope·a − shrink·λw, so (T(s) − t)² is a
polynomial in λ whose coefficients are wa, wb, a², ab, w² and t². The piece depends only on
where the key a/w lies among the multiples of λ. Those six moments, summed in bins between all
the candidates' break points, therefore give every candidate's loss.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array, Backend, Bins
from fspd_xp._estimate.folds import Folds, FoldTile, Partition
from fspd_xp._estimate.rules import PIECES
from fspd_xp._estimate.tiles import Strip

N_MOMENTS = 6  # wa, wb, a², ab, w², t²; only the total of the last matters, and bin 0 holds it
_MOST_CELLS = 8192


def break_points(rule: str, grid: np.ndarray) -> np.ndarray:
    """Where each piece of each candidate starts, (pieces, candidates)."""
    return np.array([piece.start * grid for piece in PIECES[rule]])


def make_bins(backend: Backend, edges: np.ndarray) -> Bins:
    """Bins between sorted, distinct edges, with a lookup table if they lie on a lattice."""
    lookup, per_step = np.zeros(0, np.int32), 0.0
    positive = edges[edges > 0]
    # An even grid steps by its first value, and SCAD's break points by a tenth of that.
    for steps in (1, 10) if positive.size and positive[-1] / _MOST_CELLS < positive[0] else ():
        cells = edges / positive[0] * steps
        if cells[-1] < _MOST_CELLS and np.allclose(cells, np.round(cells), rtol=2e-15, atol=0):
            cells, per_step = np.round(cells), float(steps / positive[0])
            lookup = np.searchsorted(cells, np.arange(cells[-1] + 1), "right").astype(np.int32)
            break
    return Bins(backend.asarray(edges), backend.asarray(lookup), per_step)


def bin_index(backend: Backend, keys: Array, bins: Bins) -> Array:
    """The bin of each key in a vector."""
    xp, keys = backend.xp, backend.wide(keys)
    if not bins.lookup.shape[0]:
        return xp.searchsorted(bins.edges, keys, side="right")
    cells = xp.minimum(keys * bins.per_step, float(bins.lookup.shape[0] - 1))
    return xp.take(bins.lookup, xp.astype(cells, xp.int64))


def moments(backend: Backend, tile: FoldTile, on_diagonal: bool, bins: Bins) -> Array:
    """The (bins, 6) table of one tile, in plain Array API: the fused kernels' reference."""
    xp = backend.xp

    def flat(array: Array) -> Array:
        return backend.wide(xp.reshape(xp.triu(array, k=1) if on_diagonal else array, (-1,)))

    s, t = flat(tile.train), flat(tile.test)
    a, b = xp.abs(s), xp.copysign(xp.ones_like(s), s) * t
    if tile.weight is None:
        keys, columns = a, [a, b, a * a, s * t, flat(xp.ones_like(tile.train))]
    else:
        w = flat(tile.weight)
        keys = a / backend.wide(xp.reshape(tile.weight, (-1,)))
        columns = [w * a, w * b, a * a, s * t, w * w]
    table = backend.bin_sums(bin_index(backend, keys, bins), columns, bins.count)
    squares = backend.assign(backend.zeros((bins.count, 1)), (0, 0), t @ t)
    return xp.concat([table, squares], axis=1)


@dataclass(frozen=True)
class BinMoments:
    """The job that fills the table."""

    folds: Folds
    bins: Bins

    def _fused(self) -> Partition | None:
        folds, sample = self.folds, self.folds.sample
        entries = folds.count * sample.p**2 / 2
        usable = isinstance(folds, Partition) and sample.backend.can_fuse(entries, self.bins)
        return folds if usable and isinstance(folds, Partition) else None

    @property
    def depth(self) -> int:
        """Tile-sized arrays held at once."""
        return self.folds.count * (1 if self._fused() else 2)

    def __call__(self, strip: Strip) -> Array:
        backend, fused = self.folds.sample.backend, self._fused()
        table = backend.zeros((self.bins.count, N_MOMENTS))
        for tile in strip:
            if fused:
                backend.bin_folds(fused.grams(tile), self.bins, table)
            else:
                table += moments(backend, self.folds.covariances(tile), tile.on_diagonal, self.bins)
        return table


def tail_sums(table: np.ndarray, edges: np.ndarray, cutoffs: np.ndarray) -> np.ndarray:
    """Totals over the keys at or above each cutoff, which must be one of the edges."""
    return np.cumsum(table[::-1], axis=0)[::-1][np.searchsorted(edges, cutoffs, "right")]


def loss_curve(rule: str, grid: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Σ (T(s) − t)² − Σ t² for each candidate, from the `tail_sums` at its break points."""
    loss = np.zeros(grid.size)
    within = tails - np.concatenate([tails[1:], np.zeros_like(tails[:1])])
    for (_, slope, shrink), (wa, wb, aa, ab, ww, _) in zip(PIECES[rule], within.mT, strict=True):
        cut = shrink * grid
        loss += slope * (slope * aa - 2 * ab) - cut * (2 * (slope * wa - wb) - cut * ww)
    return loss
