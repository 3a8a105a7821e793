"""The CPU kernels of screening: list a tile's large entries, and then form those exactly.

The first multiplies and tests a patch at a time, in registers, so a tile's products never reach
memory. Neither allocates or calls anything, which keeps their compilation short.
"""

from __future__ import annotations

import functools
import math
from typing import TypeAlias

import numpy as np
from numba import uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from fspd_xp._backend.kernels.base import BinnedPairs, Bins, PairData, ScreeningBounds
from fspd_xp._backend.kernels.jit import Block, compiled, count_at_most, inlined
from fspd_xp._backend.kernels.numba_patches import (
    HEIGHT,
    WIDTH,
    add_product,
    dot,
    larger,
    load,
    magnitudes,
    not_negative,
    store,
)

_CACHE_LINE = 64
_MOMENTS = 6
_kernel = functools.partial(compiled, allocates=False)
#: The fields of `Bins`.
_Layout: TypeAlias = tuple[Block, Block, float]
#: The row panels and the column panels of each array of a `ScreeningBounds`.
_Panels: TypeAlias = tuple[tuple[Block, Block], ...]


def _aligned(*shape: int) -> Block:
    """An empty float32 array that starts on a cache line, so that no vector straddles two."""
    size = 4 * math.prod(shape)
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(np.float32).reshape(shape)


@inlined
def _fill_panels(stack: Block, start: int, panels: Block, width: int) -> None:
    """Copy variables from `start` on into (panels, folds, rows of data, width).

    A last panel that reaches beyond the variables repeats the last variable.
    """
    n_folds, length, p = stack.shape
    for panel in range(len(panels)):
        first = start + panel * width
        for fold in range(n_folds):
            for k in range(length):
                if first + width <= p:
                    for lane in range(width):
                        panels[panel, fold, k, lane] = stack[fold, k, uint64(first + lane)]
                else:
                    for lane in range(width):
                        panels[panel, fold, k, lane] = stack[fold, k, min(first + lane, p - 1)]


@_kernel
def _fill_both(stack: Block, top: int, left: int, panels: tuple[Block, Block]) -> None:
    """Fill the panels of a tile's rows and of its columns.

    The widths are constants here, so that a panel's row is one vector copy.
    """
    _fill_panels(stack, top, panels[0], HEIGHT)
    _fill_panels(stack, left, panels[1], WIDTH)


def _panels(stack: Block, rows: slice, cols: slice) -> tuple[Block, Block]:
    """A tile's variables of a (folds, rows of data, p) stack, in the order that patches read."""
    panels = (
        _aligned(math.ceil((rows.stop - rows.start) / HEIGHT), *stack.shape[:2], HEIGHT),
        _aligned(math.ceil((cols.stop - cols.start) / WIDTH), *stack.shape[:2], WIDTH),
    )
    _fill_both(np.ascontiguousarray(stack), rows.start, cols.start, panels)
    return panels


@inlined
def _margins(
    panels: _Panels, gains: Block, slack: float, i: int, j: int, margins: Block, bars: Block
) -> None:
    """By how much each fold of a patch passes the test of `ScreeningBounds`.

    One patch fills AVX2's registers. So each is stored before the next product starts, or the
    compiler would spill inside that product's loop.
    """
    data, means, bar_factors, squares, whole_squares = panels
    whole = len(gains) - 1
    total = whole + 1

    # `margins` first holds what each fold leaves out of the total, and the total itself.
    store(margins, whole, 0)
    store(margins, total, 0)
    for fold in range(whole):
        gram = add_product(0, data, i, j, fold)
        store(margins, total, gram + load(margins, total))
        store(margins, fold, add_product(gram, means, i, j, fold))

    if squares[0].size:
        for fold in range(whole):
            store(bars, fold, add_product(0, squares, i, j, fold))
        store(bars, whole, add_product(0, whole_squares, i, j, 0))
        for fold in range(whole + 1):
            size = (magnitudes(load(margins, total) - load(margins, fold)) + slack) * gains[fold]
            store(margins, fold, size * size - load(bars, fold))
    else:
        store(bars, 0, add_product(0, bar_factors, i, j, 0))
        for fold in range(whole + 1):
            size = (magnitudes(load(margins, total) - load(margins, fold)) + slack) * gains[fold]
            store(margins, fold, size - load(bars, 0))


@_kernel
def _sift(
    panels: _Panels,
    gains: Block,
    slack: float,
    tile: tuple[int, int, int, int],
    scratch: tuple[Block, Block],
    listed: Block,
    passes: Block,
) -> int:
    """List and count the pairs that pass `ScreeningBounds`, with the folds in which they do.

    The whole sample counts as a last fold, which leaves nothing out.
    """
    row_panels, col_panels = panels[0]
    top, bottom, left, right = tile
    margins, bars = scratch
    n_tests = len(gains)
    count = 0
    for j in range(len(col_panels)):
        first_col = left + j * WIDTH
        for i in range(len(row_panels)):
            first_row = top + i * HEIGHT
            if first_row >= first_col + WIDTH:  # wholly below the diagonal
                break
            _margins(panels, gains, slack, i, j, margins, bars)
            most = load(margins, 0)
            for fold in range(1, n_tests):
                most = larger(most, load(margins, fold))

            for offset, bits in enumerate(not_negative(most)):
                row = first_row + offset
                while bits:
                    lane = trailing_zeros(bits)
                    bits &= bits - 1
                    col = first_col + lane
                    listed[count, 0] = row
                    listed[count, 1] = col
                    for fold in range(n_tests):
                        passes[count, fold] = margins[fold, offset, lane] >= 0
                    count += (row < col) & (row < bottom) & (col < right)
    return count


@inlined
def _weight(
    fourth: float, s: float, mass: float, divisor: float, rate: float, least: float
) -> float:
    """Form one entry's adaptive weight, by the formula of `adaptive_weights`."""
    spread = (s * s * (mass - 2 * divisor) + fourth) * (rate / mass)
    return math.sqrt(max(spread, least * least))


@inlined
def _add_moments(table: Block, bins: _Layout, s: float, t: float, w: float) -> None:
    """Add to `table` the moments of a training entry s, its test entry t and its weight w."""
    edges, lookup, per_step = bins
    key = abs(s) / w
    if lookup.size:
        at = uint64(lookup[uint64(min(key * per_step, lookup.size - 1.0))])
    else:
        at = uint64(count_at_most(edges, key))
    table[at, 0] += w * w
    table[at, 1] += math.copysign(w, s) * (s - t)
    table[at, 2] += s * (s - t - t)
    table[at, 3] += t * t
    table[at, 4] += w * abs(s)
    table[at, 5] += s * s


@_kernel
def _bin_pairs(
    pairs: tuple[Block, ...],
    bins: _Layout,
    listed: Block,
    passes: Block,
    grams: Block,
    table: Block,
    keys: Block,
) -> None:
    """Form the listed pairs exactly, in the folds in which they pass.

    A fold's moments are added to `table`, and the whole sample's key is written to `keys`.
    """
    stack, sums, squares, whole_squares, sizes, rate, least = pairs
    n_folds = len(grams)
    for pair in range(len(listed)):
        i = uint64(listed[pair, 0])
        j = uint64(listed[pair, 1])
        # `grams` gets each fold's product of the two variables, and `total` their sum.
        total = 0.0
        for fold in range(n_folds):
            grams[fold] = dot(stack, i, j, fold)
            total += grams[fold]

        w = 1.0
        for fold in range(n_folds):
            if passes[pair, fold]:
                mass = sizes[fold, 0]
                divisor = sizes[fold, 1]
                # s and t are the training and the test covariance, each about its own mean.
                means = sums[fold, i] * sums[fold, j]
                s = (total - grams[fold] - means / mass) / divisor
                t = (grams[fold] - means / sizes[fold, 2]) / sizes[fold, 3]
                if squares.size:
                    w = _weight(dot(squares, i, j, fold), s, mass, divisor, rate, least)
                _add_moments(table, bins, s, t, w)

        if passes[pair, n_folds]:
            mass = sizes[n_folds, 0]
            divisor = sizes[n_folds, 1]
            s = total / divisor
            if squares.size:
                w = _weight(dot(whole_squares, i, j, 0), s, mass, divisor, rate, least)
            keys[pair] = abs(s) / w


def screen_tile(
    bounds: ScreeningBounds, pairs: PairData, bins: Bins, rows: slice, cols: slice
) -> BinnedPairs:
    """Bin a tile's large entries and list their pairs, as `Kernels.screen_tile` does."""
    n_folds = bounds.data.shape[0]
    squares = bounds.squares or (bounds.data[:0], bounds.data[:0])
    stacks = (bounds.data, bounds.means[:, None, :], bounds.bars[None, None, :], *squares)
    panels = tuple(_panels(stack, rows, cols) for stack in stacks)
    # There is room for every entry, and one to overwrite. Untouched pages take no memory.
    room = (rows.stop - rows.start) * (cols.stop - cols.start) + 1
    listed: Block = np.empty((room, 2), np.int32)
    passes = np.empty((room, n_folds + 1), bool)
    tile = (rows.start, rows.stop, cols.start, cols.stop)
    scratch = (_aligned(n_folds + 2, HEIGHT, WIDTH), _aligned(n_folds + 1, HEIGHT, WIDTH))
    count = _sift(panels, bounds.gains, np.float32(bounds.slack), tile, scratch, listed, passes)

    listed = listed[:count]
    table: Block = np.zeros((bins.count, _MOMENTS))
    keys: Block = np.zeros(count)
    arrays = (*map(np.ascontiguousarray, pairs[:-2]), pairs.rate, pairs.least_weight)
    layout = (bins.edges, bins.lookup, bins.per_step)
    _bin_pairs(arrays, layout, listed, passes, np.empty(n_folds), table, keys)
    return BinnedPairs(table, listed[:, 0], listed[:, 1], keys)
