"""The fused binning kernel for the CPU. `_methods.threshold.binning` defines what it computes.

A tile is cut into blocks that stay in the cache. BLAS forms a block's products. Each row of each
fold then takes a loop that LLVM vectorises, which forms the covariances and finds their cells,
and a scalar one that adds them to their bins. Three things keep these loops fast: indices are
unsigned, so that nothing checks for negative ones; there are no slices, which would count
references; and reassociation is off, since it moves the divisions back into the loops.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg  # noqa: F401 (Numba calls SciPy's BLAS, which must be loaded to be limited)
from numba import uint64

from fspd_xp._backend.kernels.base import Bins, FoldData
from fspd_xp._backend.kernels.jit import Block, compiled, count_at_most, inlined
from fspd_xp._backend.kernels.numba_vectors import (
    UNROLL,
    add_pair,
    add_pairs,
    add_quad,
    add_quads,
    prefer_wide_vectors,
)

_LANES = 8  # a bin takes one cache line
_HEIGHT, _WIDTH = 24, 224  # of a block; BLAS's small kernel works in sixes and 32s


@inlined
def _aligned_zeros(size: int) -> Block:
    padded = np.zeros(size + _LANES)
    return padded[(-np.int64(padded.ctypes.data) % 64) // 8 :]


@inlined
def _aligned_stack(count: int, height: int, width: int, like: Block) -> Block:
    size = count * height * width
    padded = np.empty(size + 16, like.dtype)
    start = (-np.int64(padded.ctypes.data) % 64) // like.itemsize
    return padded[start : start + size].reshape(count, height, width)


@inlined
def _inverse_root(value: float) -> float:
    """1/√value to two ulps, by Newton's method: several times faster than the divider."""
    root = np.int64(0x5FE6EB50C7B537A9 - (np.float64(value).view(np.int64) >> 1)).view(np.float64)
    root *= 1.5 - 0.5 * (value * root) * root
    root *= 1.5 - 0.5 * (value * root) * root
    root *= 1.5 - 0.5 * (value * root) * root
    return root + root * (0.5 - 0.5 * (value * root) * root)


@compiled
def _bin_block(
    products: tuple[Block, Block],
    height: int,
    above: int,
    folds: tuple[Block, Block, Block, float, float],
    bins: tuple[Block, Block, float],
    scad: bool,
    scratch: tuple[Block, ...],
) -> None:
    """Bin the entries (i, j) of one block for which j > i + `above`."""
    prefer_wide_vectors()
    grams, fourth = products
    row_sums, col_sums, sizes, rate, least = folds
    edges, lookup, per_step = bins
    sums, records, totals, held_out, key, weight, at = scratch
    n_folds = grams.shape[0]
    n_cols = grams.shape[2]
    adaptive = fourth.size > 0
    searched = lookup.size == 0
    plain = not (adaptive or scad or searched)
    cells_are_bins = not searched  # an even grid from 0: cell c is bin c + 1
    for c in range(lookup.size):
        cells_are_bins &= lookup[c] == c + 1
    cell_scale, cell_shift = (_LANES, _LANES) if cells_are_bins else (1, 0)
    last_cell = float(lookup.size - 1)

    for i in range(height):
        start = uint64(min(max(i + above + 1, 0), n_cols))
        stop = uint64(n_cols)
        whole = start + (stop - start) // uint64(UNROLL) * uint64(UNROLL)
        for j in range(start, stop):
            totals[i, j] = grams[0, i, j] + grams[1, i, j]
        for fold in range(2, n_folds):
            for j in range(start, stop):
                totals[i, j] += grams[fold, i, j]

        for fold in range(n_folds):
            n_train = sizes[fold, 0]
            divisor = sizes[fold, 1]
            n_test = sizes[fold, 2]
            train_scale = 1 / divisor
            test_scale = 1 / sizes[fold, 3]
            excess = 2 * divisor - n_train
            train_mean = row_sums[i, fold] / n_train
            test_mean = row_sums[i, fold] / n_test
            if plain:
                for j in range(start, stop):
                    gram = grams[fold, i, j]
                    col = col_sums[fold, j]
                    s = (totals[i, j] - gram - train_mean * col) * train_scale
                    t = (gram - test_mean * col) * test_scale
                    cell = np.int32(min(abs(s) * per_step, last_cell))
                    at[j] = cell * cell_scale + cell_shift
                    records[uint64(2) * j] = t - s if s < 0 else s - t
                    records[uint64(2) * j + uint64(1)] = s * (s - t - t)
                    held_out[j] += t * t
            else:
                if adaptive:
                    per_row = rate / n_train
                    for j in range(start, stop):
                        s = totals[i, j] - grams[fold, i, j] - train_mean * col_sums[fold, j]
                        s *= train_scale
                        spread = (fourth[fold, i, j] - excess * s * s) * per_row
                        spread = max(spread, least)
                        inverse = _inverse_root(spread)
                        weight[j] = spread * inverse
                        key[j] = abs(s) * inverse
                for j in range(start, stop):
                    gram = grams[fold, i, j]
                    col = col_sums[fold, j]
                    w = weight[j]
                    s = (totals[i, j] - gram - train_mean * col) * train_scale
                    t = (gram - test_mean * col) * test_scale
                    records[uint64(4) * j] = w * (t - s if s < 0 else s - t)
                    records[uint64(4) * j + uint64(1)] = s * (s - t - t)
                    records[uint64(4) * j + uint64(2)] = w * (abs(s) if scad else w)
                    records[uint64(4) * j + uint64(3)] = s * s
                    held_out[j] += t * t
                    key[j] = key[j] if adaptive else abs(s)
                if searched:
                    for j in range(start, stop):
                        at[j] = count_at_most(edges, key[j]) * _LANES
                else:
                    for j in range(start, stop):
                        cell = np.int32(min(key[j] * per_step, last_cell))
                        at[j] = cell * cell_scale + cell_shift

            if not (searched or cells_are_bins):
                for j in range(start, stop):
                    at[j] = lookup[at[j]] * _LANES
            if plain:
                for j in range(start, whole, uint64(UNROLL)):
                    add_pairs(sums, at, records, j)
                for j in range(whole, stop):
                    add_pair(sums, at, records, j)
            else:
                for j in range(start, whole, uint64(UNROLL)):
                    add_quads(sums, at, records, j)
                for j in range(whole, stop):
                    add_quad(sums, at, records, j)
            if adaptive and scad:
                for j in range(start, stop):
                    sums[at[j] + uint64(5)] += weight[j] * weight[j]


@inlined
def _transposed(stack: Block, start: int, stop: int) -> Block:
    """Some variables of a (folds, variables, rows) stack, as (folds, rows, variables)."""
    count = stack.shape[0]
    length = stack.shape[2]
    result = _aligned_stack(count, length, stop - start, stack)
    for fold in range(count):
        for j in range(stop - start):
            for k in range(length):
                result[fold, k, j] = stack[fold, start + j, k]
    return result


@compiled
def _bin_tile(
    data: tuple[Block, Block],
    squares: tuple[Block, Block],
    on_diagonal: bool,
    folds: tuple[Block, Block, Block, float, float],
    bins: tuple[Block, Block, float],
    scad: bool,
) -> tuple[Block, float]:
    """The bins' lanes, and the total of t²."""
    prefer_wide_vectors()
    rows, cols = data
    row_squares, col_squares = squares
    row_sums, col_sums, sizes, rate, least = folds
    n_folds = len(rows)
    n_rows = rows.shape[1]
    n_cols = cols.shape[1]
    n_squares = len(row_squares)
    sums = _aligned_zeros((bins[0].size + 1) * _LANES)
    held_out = _aligned_zeros(_WIDTH)
    totals = _aligned_zeros(_HEIGHT * _WIDTH)[: _HEIGHT * _WIDTH].reshape(_HEIGHT, _WIDTH)
    key = _aligned_zeros(_WIDTH)
    weight = _aligned_zeros(_WIDTH)
    weight[:] = 1
    records = _aligned_zeros(4 * _WIDTH)
    at = np.empty(_WIDTH, np.uint32)
    scratch = (sums, records, totals, held_out, key, weight, at)

    for left in range(0, n_cols, _WIDTH):
        right = min(left + _WIDTH, n_cols)
        panel = _transposed(cols, left, right)
        square_panel = _transposed(col_squares, left, right)
        panel_sums = np.ascontiguousarray(col_sums[:, left:right])
        grams = _aligned_stack(n_folds, _HEIGHT, right - left, rows)
        fourth = _aligned_stack(n_squares, _HEIGHT, right - left, rows)
        for top in range(0, min(n_rows, right) if on_diagonal else n_rows, _HEIGHT):
            height = min(_HEIGHT, n_rows - top)
            for f in range(n_folds):
                np.dot(rows[f][top : top + height], panel[f], grams[f][:height])
            for f in range(n_squares):
                np.dot(row_squares[f][top : top + height], square_panel[f], fourth[f][:height])
            above = top - left if on_diagonal else -_HEIGHT
            block_folds = (row_sums[top:], panel_sums, sizes, rate, least)
            _bin_block((grams, fourth), height, above, block_folds, bins, scad, scratch)
    return sums, held_out.sum()


def bin_folds(tile: FoldData, bins: Bins, table: Block) -> None:
    """Add one tile's moments to `table`; see `Kernels.bin_folds`."""
    data = tuple(np.ascontiguousarray(side) for side in tile.data)
    squares = tuple(side[:0] for side in data)
    if tile.squares is not None:
        squares = tuple(np.ascontiguousarray(side) for side in tile.squares)
    row_sums, col_sums = (
        np.array(sums, float, order="C") for sums in (tile.sums[0].T, tile.sums[1])
    )
    folds = (row_sums, col_sums, tile.sizes, tile.rate, tile.least_weight**2)
    adaptive = tile.squares is not None
    scad = table.shape[1] > 4
    layout = (bins.edges, bins.lookup, bins.per_step)
    sums, held_out = _bin_tile(data, squares, tile.on_diagonal, folds, layout, scad)
    lanes = [5 if adaptive else 4, 0, 1, 7, 2, 3] if scad else [2, 0, 1, 7]
    sums[7] = held_out  # no record reaches this lane
    table += sums[: len(table) * _LANES].reshape(-1, _LANES)[:, lanes]
