"""The fused binning kernel for the CPU. `Kernels.bin_entries` defines what it computes.

A tile is cut into blocks that stay in the cache, and BLAS forms a block's products. Each row of
each fold then takes three loops: one forms the entries, one finds their bins, and one adds them up.
LLVM vectorises the first two. Indices are unsigned, so that nothing checks for negative ones.
"""

from __future__ import annotations

import functools
import math
from typing import TypeAlias

import numpy as np
import scipy.linalg  # noqa: F401 (Numba calls SciPy's BLAS, which must be loaded to be limited)
from numba import uint64

from fspd_xp._backend.kernels.base import HELD_OUT, Bins, FoldData
from fspd_xp._backend.kernels.jit import Block, compiled, count_at_most, inlined

_HEIGHT, _WIDTH = 24, 224  # of a block; BLAS's small kernel works in sixes and 32s
_LANES = 8  # of a bin in the flat table, which then fills one cache line
#: The fields of `Bins`, and whether step c is bin c + 1. Then the table starts at bin 1.
_Layout: TypeAlias = tuple[Block, Block, float, bool]


@inlined
def _find_bins(bins: _Layout, keys: Block, start: int, stop: int, at: Block) -> None:
    """Write to `at` where each key's bin starts in the table."""
    edges, lookup, per_step, is_even = bins
    if not lookup.size:
        for j in range(start, stop):
            at[j] = count_at_most(edges, keys[j]) * _LANES
        return
    last_cell = lookup.size - 1.0
    lanes = np.int32(_LANES if is_even else 1)
    for j in range(start, stop):
        at[j] = np.int32(min(keys[j] * per_step, last_cell)) * lanes
    if not is_even:
        for j in range(start, stop):
            at[j] = lookup[at[j]] * _LANES


@functools.partial(compiled, allocates=False)
def _bin_block(
    products: tuple[Block, Block],
    height: int,
    above: int,
    folds: tuple[Block, Block, Block, float, float],
    bins: _Layout,
    scratch: tuple[Block, Block],
    table: Block,
    has_six: bool,
) -> None:
    """Bin the entries (i, j) of one block for which j > i + `above`."""
    grams, fourth = products
    row_sums, col_sums, sizes, rate, least_weight = folds
    rows, at = scratch
    total, key, weight, linear, constant, held_out, size = (
        rows[0],
        rows[1],
        rows[2],
        rows[3],
        rows[4],
        rows[5],
        rows[6],
    )
    stop = uint64(grams.shape[2])
    for i in range(height):
        start = uint64(min(max(i + above + 1, 0), grams.shape[2]))
        total[:] = 0
        for fold in range(len(grams)):
            for j in range(start, stop):
                total[j] += grams[fold, i, j]

        for fold in range(len(grams)):
            mass, divisor = sizes[fold, 0], sizes[fold, 1]
            train_mean, test_mean = row_sums[i, fold] / mass, row_sums[i, fold] / sizes[fold, 2]
            per_train, per_test = 1 / divisor, 1 / sizes[fold, 3]
            for j in range(start, stop):
                s = (total[j] - grams[fold, i, j] - train_mean * col_sums[fold, j]) * per_train
                t = (grams[fold, i, j] - test_mean * col_sums[fold, j]) * per_test
                size[j] = abs(s)
                linear[j] = t - s if s < 0 else s - t
                constant[j] = s * (s - t - t)
                held_out[j] += t * t
            if fourth.size:  # as in `adaptive_weights`
                excess, per_row = mass - 2 * divisor, rate / mass
                for j in range(start, stop):
                    spread = (size[j] * size[j] * excess + fourth[fold, i, j]) * per_row
                    weight[j] = math.sqrt(max(spread, least_weight**2))
                    key[j] = size[j] / weight[j]

            _find_bins(bins, key if fourth.size else size, start, stop, at)
            # Each entry is read before the first sum is stored, since the arrays might overlap.
            if has_six:
                for j in range(start, stop):
                    k, w, a, first, second = at[j], weight[j], size[j], linear[j], constant[j]
                    table[k] += w * w
                    table[k + uint64(1)] += w * first
                    table[k + uint64(2)] += second
                    table[k + uint64(4)] += w * a
                    table[k + uint64(5)] += a * a
            else:
                for j in range(start, stop):
                    k, w, first, second = at[j], weight[j], linear[j], constant[j]
                    table[k] += w * w
                    table[k + uint64(1)] += w * first
                    table[k + uint64(2)] += second


@compiled
def _bin_panel(
    data: tuple[Block, Block],
    squares: tuple[Block, Block],
    products: tuple[Block, Block],
    left: int,
    folds: tuple[Block, Block, Block, float, float],
    bins: _Layout,
    scratch: tuple[Block, Block],
    table: Block,
    has_six: bool,
) -> None:
    """Bin the blocks of a tile's columns from `left` on, which is beyond the rows off the diagonal.

    Each of `data` and `squares` has the tile's row variables, (folds, variables, rows of data), and
    the panel's column variables, (folds, rows of data, variables).
    """
    grams, fourth = products
    n_rows = min(data[0].shape[1], left + grams.shape[2])
    for top in range(0, n_rows, _HEIGHT):
        height = min(_HEIGHT, n_rows - top)
        for fold in range(len(grams)):
            np.dot(data[0][fold][top : top + height], data[1][fold], grams[fold][:height])
        for fold in range(len(fourth)):
            np.dot(squares[0][fold][top : top + height], squares[1][fold], fourth[fold][:height])
        of_block = (folds[0][top:], *folds[1:])
        _bin_block(products, height, top - left, of_block, bins, scratch, table, has_six)


def bin_folds(tile: FoldData, bins: Bins, n_moments: int) -> np.ndarray:
    """Add up one tile's moments, as a (bins, n_moments) table."""
    data, squares = (
        [np.ascontiguousarray(side) for side in sides]
        for sides in (tile.data, tile.squares or [side[:0, ...] for side in tile.data])
    )
    row_sums, col_sums = np.array(tile.sums[0].T, float, order="C"), np.asarray(tile.sums[1], float)
    lookup = np.asarray(bins.lookup)
    is_even = lookup.size > 0 and np.array_equal(lookup, np.arange(1, lookup.size + 1))
    table = np.zeros((bins.count, _LANES))
    rows = np.zeros((7, _WIDTH))
    rows[2] = 1  # the weights, unless they are adaptive
    scratch = (rows, np.empty(_WIDTH, np.uint32))

    for left in range(0, data[1].shape[1], _WIDTH):
        columns = slice(left, left + _WIDTH)
        panel, square_panel = (np.ascontiguousarray(s[1][:, columns].mT) for s in (data, squares))
        products = [
            np.empty((len(s), _HEIGHT, panel.shape[2]), s.dtype) for s in (panel, square_panel)
        ]
        sums = (row_sums, np.ascontiguousarray(col_sums[:, columns]))
        _bin_panel(
            (data[0], panel),
            (squares[0], square_panel),
            tuple(products),
            left if tile.on_diagonal else len(row_sums),
            (*sums, tile.sizes, tile.rate, tile.least_weight),
            (bins.edges, lookup, bins.per_step, is_even),
            scratch,
            (table[1:] if is_even else table).ravel(),
            n_moments > HELD_OUT + 1,
        )
    table[0, HELD_OUT] = rows[5].sum()
    return table[:, :n_moments]
