"""The cross-validation loss of every width, from sums along the diagonals."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array, zeros
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.folds import Folds, held_out_norm
from fspd_xp._sample.sample import PairwiseSample
from fspd_xp._sample.tiles import Strip, Triangle, add_up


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
            padded = xp.concat([zeros(backend, (3, rows, rows - 1)), products], axis=2)
            flat = xp.concat([xp.reshape(padded, (3, -1)), zeros(backend, (3, rows))], axis=1)
            sums = xp.sum(xp.reshape(flat, (3, rows, rows + cols)), axis=1)[:, : rows + cols - 1]
            results.append((tile.cols.start - (tile.rows.stop - 1), sums))
        return results


def _sums_by_distance(folds: Folds, reach: int, runner: Runner) -> np.ndarray:
    """The (3, reach + 1) sums at each distance from the diagonal, over both triangles."""
    sample, backend = folds.sample, folds.sample.backend

    def collect(batches: Iterable[list[tuple[int, Array]]]) -> Array:
        total = zeros(backend, (3, reach + 1))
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
