"""Banding and tapering: their entries, and the loss of every width from sums along diagonals."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp._backend import Array, Runner
from fspd_xp._estimate.folds import Folds, held_out_norm
from fspd_xp._estimate.sample import PairwiseSample, Sample
from fspd_xp._estimate.tiles import Strip, Tile, Triangle, add_up


def band_weights(xp: Any, distance: Array, width: int, taper: bool) -> Array:
    """The weight of entries `distance` (a float array) from the diagonal."""
    if taper and width:
        return xp.minimum(xp.maximum(2 * (width - distance) / width, 0.0), 1.0)
    return xp.astype(distance <= width, distance.dtype)


@dataclass(frozen=True)
class Banded:
    """The off-diagonal entries of a banded or tapered sample covariance."""

    sample: Sample
    reach: int
    taper: bool

    def dense(self, tile: Tile) -> Array:
        """A whole tile."""
        backend, xp = self.sample.backend, self.sample.backend.xp
        rows, cols = (backend.wide(backend.arange(side.start, side.stop)) for side in tile)
        weights = band_weights(xp, xp.abs(cols - rows[:, None]), self.reach, self.taper)
        entries = self.sample.covariance(tile)
        return xp.where(weights > 0, entries * backend.cast(weights, entries.dtype), 0.0)

    def sparse(self, tile: Tile) -> tuple[Array, Array]:
        """Flat positions and values of a tile's non-zeros above the diagonal."""
        xp, entries = self.sample.backend.xp, self.dense(tile)
        tiny = float(xp.finfo(entries.dtype).smallest_normal)
        positions = self.sample.backend.survivors(entries, tiny, tile.on_diagonal)
        return positions, xp.take(xp.reshape(entries, (-1,)), positions)


@dataclass(frozen=True)
class _DiagonalSums:
    """Sums of s², s·t and t² over the folds, along each diagonal of each tile."""

    folds: Folds

    @property
    def depth(self) -> int:
        return 2 * self.folds.depth

    def __call__(self, strip: Strip) -> list[tuple[int, Array]]:
        backend, xp = self.folds.sample.backend, self.folds.sample.backend.xp
        results = []
        for tile in strip:
            products = add_up(
                xp.stack([xp.sum(x, axis=0, dtype=xp.float64) for x in (s * s, s * t, t * t)])
                for s, t, _ in self.folds.covariances(tile)
            )
            _, rows, cols = products.shape
            # Read back with one more column in each row, the diagonals become columns.
            padded = xp.concat([backend.zeros((3, rows, rows - 1)), products], axis=2)
            flat = xp.concat([xp.reshape(padded, (3, -1)), backend.zeros((3, rows))], axis=1)
            sums = xp.sum(xp.reshape(flat, (3, rows, rows + cols)), axis=1)[:, : rows + cols - 1]
            results.append((tile.cols.start - (tile.rows.stop - 1), sums))
        return results


def _sums_by_distance(folds: Folds, reach: int, runner: Runner) -> np.ndarray:
    """The (3, reach + 1) sums at each distance from the diagonal, over both triangles."""
    sample, backend = folds.sample, folds.sample.backend

    def collect(batches: Iterable[list[tuple[int, Array]]]) -> Array:
        total = backend.zeros((3, reach + 1))
        for batch in batches:
            for first, sums in batch:
                low, high = max(first, 0), min(first + sums.shape[1], reach + 1)
                if low < high:
                    updated = total[:, low:high] + sums[:, low - first : high - first]
                    total = backend.assign(total, (..., slice(low, high)), updated)
        return total

    plan = Triangle(sample.p, sample.n, reach)
    upper = runner.sweep(_DiagonalSums(folds), plan, collect, "cross-validation")
    return np.asarray(backend.to_host(upper) * np.where(np.arange(reach + 1), 2, 1))


def cross_validate(taper: bool, reach: int, folds: Folds, runner: Runner) -> np.ndarray:
    """Σ over folds of ‖T(S_train) − S_test‖²_F, for each width from 0 to `reach`.

    With gaps in the data, entries beyond `reach` are left out. They would add the same amount
    to every width, and only a full pass could find it.
    """
    ss, st, tt = _sums_by_distance(folds, reach, runner)
    covered = reach == folds.sample.p - 1 or isinstance(folds.sample, PairwiseSample)
    base = tt.sum() if covered else held_out_norm(folds)
    full_weight = np.cumsum(ss - 2 * st)
    if not taper:
        return np.asarray(base + full_weight)

    widths = np.arange(reach + 1)
    half, d = widths // 2, widths.astype(float)

    def on_slope(values: np.ndarray) -> np.ndarray:
        running = np.cumsum(values)
        return np.asarray(running[np.maximum(widths - 1, 0)] - running[half])

    # On the slope w = 2 − 2d/h, so w²·ss − 2w·st is a quadratic in d/h.
    h = np.maximum(d, 1)
    slope = on_slope(ss - st) + on_slope(d * (st - 2 * ss)) / h + on_slope(d * d * ss) / h**2
    return np.asarray(base + full_weight[half] + 4 * slope)
