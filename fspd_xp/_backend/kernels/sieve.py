"""The CPU kernels of screening: list a tile's large entries, and multiply out the listed pairs.

They allocate nothing and call nothing, which keeps their compilation short.
"""

from __future__ import annotations

import functools

import numpy as np
from numba import int64, uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from fspd_xp._backend.kernels.base import Sieve, SieveTile
from fspd_xp._backend.kernels.jit import Block, compiled

_WORD = 64
#: A product with this moves the lowest bits of eight bytes into the top byte.
_PACK = np.uint64(0x0102040810204080)


@compiled
def _mark(
    grams: Block,
    fourth: Block,
    whole: Block,
    sieve: tuple[Block, Block, Block, float],
    top: int,
    left: int,
    scratch: tuple[Block, Block],
    marks: Block,
) -> None:
    means, bars, gains, slack = sieve
    totals, most = scratch
    n_folds, n_rows, n_cols = grams.shape
    stop = uint64(n_cols)
    shift = uint64(left)
    last = gains[n_folds]
    for i in range(n_rows):
        start = uint64(i + 1 if top == left else 0)
        bar = bars[top + i]
        for j in range(start, stop):
            totals[j] = grams[0, i, j] + grams[1, i, j]
            most[j] = -1
        for fold in range(2, n_folds):
            for j in range(start, stop):
                totals[j] += grams[fold, i, j]
        for fold in range(n_folds):
            mean = means[fold, top + i]
            gain = gains[fold]
            for j in range(start, stop):
                size = totals[j] - grams[fold, i, j] - mean * means[fold, shift + j]
                size = (abs(size) + slack) * gain
                size = size * size - fourth[fold, i, j] if len(whole) else size
                most[j] = size if size > most[j] else most[j]
        for j in range(start, stop):
            size = (abs(totals[j]) + slack) * last
            if len(whole):
                marks[i, j] = (most[j] >= 0) | (size * size >= whole[0, i, j])
            else:
                marks[i, j] = (size if size > most[j] else most[j]) >= bar * bars[shift + j]


@compiled
def _list_marks(words: Block, top: int, left: int, rows: Block, cols: Block) -> int:
    """Few are set, so 64 marks at a time are packed into bits, and only those are visited."""
    count = 0
    for i in range(words.shape[0]):
        for first in range(0, words.shape[1], 8):
            bits = uint64(0)
            for k in range(8):
                bits |= (words[i, uint64(first + k)] * _PACK) >> uint64(56) << uint64(8 * k)
            while bits:
                rows[count] = top + i
                cols[count] = left + 8 * first + int64(trailing_zeros(bits))
                bits &= bits - uint64(1)
                count += 1
    return count


@functools.partial(compiled, reorder_sums=True)
def _pair_products(stack: Block, rows: Block, cols: Block, products: Block) -> None:
    zero = stack.dtype.type(0)
    for pair in range(len(rows)):
        i = uint64(rows[pair])
        j = uint64(cols[pair])
        for fold in range(stack.shape[1]):
            total = zero
            for k in range(stack.shape[2]):
                total += stack[i, fold, k] * stack[j, fold, k]
            products[fold, pair] = total


def sift(tile: SieveTile, sieve: Sieve) -> tuple[Block, Block]:
    """See `Kernels.sift`."""
    top, left, grams, fourth = tile
    _, height, width = grams.shape
    scratch = np.empty(width, np.float32), np.empty(width, np.float32)
    marks = np.zeros((height, -(-width // _WORD) * _WORD), np.uint8)
    arrays = map(np.ascontiguousarray, (grams, *(fourth or (grams[:0], grams[:0]))))
    _mark(*arrays, (*sieve[:3], np.float32(sieve.slack)), top, left, scratch, marks)
    rows, cols = np.empty((2, np.count_nonzero(marks)), np.intp)
    _list_marks(marks.view("<u8"), top, left, rows, cols)
    return rows, cols


def pair_products(stack: Block, rows: Block, cols: Block) -> Block:
    """See `Kernels.pair_products`."""
    products = np.empty((stack.shape[1], rows.size), stack.dtype)
    _pair_products(np.ascontiguousarray(stack), rows, cols, products)
    return products
