"""The cross-validation loss of every width, from one pass.

A pair of weight w adds w²·s² − 2w·s·t to the loss, for training and test covariances s and t.
Each piece of w is a polynomial in the distance d, so sums of s² and s·t times powers of d, over
bins of distance, give the loss of all widths.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable

import numpy as np

from fspd_xp._backend import Array, zeros
from fspd_xp._methods.band.narrow import Runs, band_sums, is_narrow
from fspd_xp._methods.band.shapes import Shape
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.folds import Folds, Partition
from fspd_xp._sample.places import TIE, Places
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.tiles import Strip, Tile, Triangle, add_up

#: The number of candidates, for places that are not evenly spaced.
_WIDTHS = 100


def _products(folds: Folds, tile: Tile) -> Array:
    """Sums of s², s·t and t² over the folds, stacked."""
    xp = folds.sample.backend.xp
    return add_up(
        xp.stack([xp.sum(x, axis=0, dtype=xp.float64) for x in (s * s, s * t, t * t)])
        for s, t, _ in folds.covariances(tile)
    )


def _diagonal_sums(folds: Folds, strip: Strip) -> list[tuple[int, Array]]:
    """For evenly spaced places, add up `_products` along each diagonal of each tile.

    Each tile gives the distance of its first diagonal, and the (3, diagonals) sums.
    """
    backend = folds.sample.backend
    xp = backend.xp
    results = []
    for tile in strip:
        products = _products(folds, tile)
        _, rows, cols = products.shape
        # Read back with one more column in each row, the diagonals become columns.
        padded = xp.concat([zeros(backend, (3, rows, rows - 1)), products], axis=2)
        flat = xp.concat([xp.reshape(padded, (3, -1)), zeros(backend, (3, rows))], axis=1)
        sums = xp.sum(xp.reshape(flat, (3, rows, rows + cols)), axis=1)[:, : rows + cols - 1]
        results.append((tile.cols.start - (tile.rows.stop - 1), sums))
    return results


def _sums_by_distance(folds: Folds, reach: int, runner: Runner) -> np.ndarray:
    """The (3, reach + 1) sums at each distance from the diagonal, over both triangles."""
    sample = folds.sample
    backend = sample.backend

    def collect(batches: Iterable[list[tuple[int, Array]]]) -> Array:
        total = zeros(backend, (3, reach + 1))
        for batch in batches:
            for first, sums in batch:
                low = max(first, 0)
                high = min(first + sums.shape[1], reach + 1)
                if low < high:
                    updated = total[:, low:high] + sums[:, low - first : high - first]
                    total = backend.assign(total, (..., slice(low, high)), updated)
        return total

    if isinstance(folds, Partition) and is_narrow(sample, reach):
        runs = Runs(sample.p, sample.n, reach)
        job = functools.partial(band_sums, folds, reach)
        upper = runner.sweep(job, runs, add_up, "cross-validation", depth=4 * folds.count)
    else:
        plan = Triangle(sample.p, sample.n, reach)
        by_tile = functools.partial(_diagonal_sums, folds)
        upper = runner.sweep(by_tile, plan, collect, "cross-validation", depth=2 * folds.depth)
    return np.asarray(backend.to_host(upper) * np.where(np.arange(reach + 1), 2, 1))


def _terms(shape: Shape) -> list[dict[tuple[int, int], float]]:
    """Expand the loss of each piece of a taper in powers of the scaled distance u.

    A coefficient's key is (0 for s² or 1 for s·t, the power of u).
    """
    return [
        {(0, k - 2): c for k, c in enumerate(np.convolve(w, w)) if c}
        | {(1, k - 1): -2 * c for k, c in enumerate(w) if c}
        for _, w in shape.pieces
    ]


def _binned_sums(
    folds: Folds,
    places: Places,
    bin_ends: np.ndarray,
    moments: tuple[tuple[int, int], ...],
    strip: Strip,
) -> Array:
    """For any places, add up t² and then the `moments` in bins of distance: (bins, 1 + moments).

    A distance counts as a share of its own bin's end, so that all sums are of one size.
    """
    backend = folds.sample.backend
    xp = backend.xp
    edges = backend.asarray(bin_ends)
    table = zeros(backend, (edges.shape[0], len(moments) + 1))
    for tile in strip:
        distances = places.distances(backend, tile)
        is_near = distances <= edges[-1]
        if tile.on_diagonal:
            is_near = xp.triu(is_near, k=1)
        near = xp.nonzero(xp.reshape(is_near, (-1,)))[0]
        if not near.shape[0]:
            continue
        distances = xp.take(xp.reshape(distances, (-1,)), near)
        products = xp.reshape(_products(folds, tile), (3, -1))
        sums = 2 * xp.take(products, near, axis=1)  # for both triangles

        bins = xp.searchsorted(edges, distances)
        u = distances / xp.maximum(xp.take(edges, bins), 1e-300)
        inverse = 1 / xp.maximum(u, 0.25)  # the nearest bins are never asked for it
        columns = [sums[kind, :] * (u**k if k >= 0 else inverse**-k) for kind, k in moments]
        table = table + backend.kernels.bin_sums(bins, [sums[2, :], *columns], edges.shape[0])
    return table


def cross_validate(shape: Shape, widest: float, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The widths, and Σ over folds of ‖T(S_train) − S_test‖²_F for each.

    With missing values in the data, entries beyond `widest` are left out. They would add the same
    amount to every width, and only a full pass could find it.
    """
    places = problem.places
    folds = problem.folds()
    runner = problem.runner
    moments = tuple(sorted(set().union(*_terms(shape))))
    step = places.even_step() if widest else 1
    if step is not None:  # a bin for each diagonal, and widths that count steps
        reach = int(widest / step * (1 + TIE))
        widths = edges = np.arange(reach + 1)
        sums = _sums_by_distance(folds, reach, runner)
        on_diagonal = sums[0, 0] - 2 * sums[1, 0]
        sums[:2, 0] = 0
        table = sums[[2, *(kind for kind, _ in moments)]]
    else:
        widths = np.r_[0, np.geomspace(min(places.spacing(), widest) / 2, widest, _WIDTHS)]
        edges = np.unique([end * widths for end, _ in shape.pieces])
        job = functools.partial(_binned_sums, folds, places, edges, moments)
        region = places.region(folds.sample.n, edges[-1])
        by_bin = runner.sweep(job, region, add_up, "cross-validation", depth=2 * folds.depth)
        table = runner.backend.to_host(by_bin).T
        on_diagonal = folds.diagonal_loss()
    if folds.sample.has_missing:
        of_diagonal_estimate = table[0].sum() + on_diagonal
    else:
        held_out = folds.held_out_norm(runner, with_diagonal=step is not None)
        of_diagonal_estimate = held_out + on_diagonal

    # From shares of each bin's own end to shares of the last one's.
    u = edges / (edges[-1] or 1)
    by_moment = {}
    for (kind, k), binned in zip(moments, table[1:], strict=True):
        powers = np.where(u > 0, u, 1.0) ** k
        by_moment[kind, k] = binned * (powers if k == 0 else np.where(u > 0, powers, 0.0))
    return widths * (step or 1), of_diagonal_estimate + _change(shape, by_moment, edges, widths)


def _change(
    shape: Shape, table: dict[tuple[int, int], np.ndarray], edges: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Add up what the pairs within each width add to the held-out loss."""
    total = np.zeros(widths.size)
    stretch = np.where(widths > 0, edges[-1] / np.where(widths > 0, widths, 1), 1.0)
    first = np.zeros(widths.size, int)  # each width's bins of the present piece
    for (end, _), terms in zip(shape.pieces, _terms(shape), strict=True):
        last = np.where(widths > 0, np.searchsorted(edges, end * widths, "right"), 0)
        for (kind, k), coefficient in terms.items():
            # Each running sum starts from its small end, so that the differences lose no digits.
            bins = table[kind, k]
            if k >= 0:
                running = np.r_[0, np.cumsum(bins)]
            else:
                running = -np.r_[np.cumsum(bins[::-1])[::-1], 0]
            total += coefficient * stretch**k * (running[last] - running[first])
        first = last
    return total
