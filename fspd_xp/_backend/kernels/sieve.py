"""The CPU kernels of screening: list a tile's large entries, and multiply out the listed pairs.

They allocate nothing and call nothing, which keeps their compilation short.
"""

from __future__ import annotations

import functools
import math

import numpy as np
from numba import uint64

from fspd_xp._backend.kernels.base import Sieve, SieveTile
from fspd_xp._backend.kernels.jit import Block, compiled


@compiled
def _sift(
    grams: Block,
    fourth: Block,
    whole: Block,
    sieve: tuple[Block, Block, Block, float],
    top: int,
    left: int,
    scratch: Block,
    listed: Block,
) -> int:
    means, bars, gains, slack = sieve
    n_folds, n_rows, n_cols = grams.shape
    stop, shift, count = uint64(n_cols), uint64(left), uint64(0)
    for i in range(n_rows):
        # The rows of `scratch` hold the totals, and by how much each entry passes its test.
        start, gain, bar = uint64(i + 1 if top == left else 0), gains[n_folds], bars[top + i]
        for j in range(start, stop):
            scratch[0, j] = grams[0, i, j] + grams[1, i, j]
        for fold in range(2, n_folds):
            for j in range(start, stop):
                scratch[0, j] += grams[fold, i, j]
        for j in range(start, stop):
            size = (abs(scratch[0, j]) + slack) * gain
            scratch[1, j] = size * size - whole[0, i, j] if len(whole) else size
        for fold in range(n_folds):
            mean, gain = means[fold, top + i], gains[fold]
            for j in range(start, stop):
                size = scratch[0, j] - grams[fold, i, j] - mean * means[fold, shift + j]
                size = (abs(size) + slack) * gain
                size = size * size - fourth[fold, i, j] if len(whole) else size
                scratch[1, j] = size if size > scratch[1, j] else scratch[1, j]
        if not len(whole):
            for j in range(start, stop):
                scratch[1, j] -= bar * bars[shift + j]
        first = count
        for j in range(start, stop):  # no branch, as none could be predicted
            listed[1, count] = shift + j
            count += uint64(scratch[1, j] >= 0)
        for at in range(first, count):
            listed[0, at] = top + i
    return count


@functools.partial(compiled, reorder_sums=True)
def _pair_products(stack: Block, rows: Block, cols: Block, products: Block) -> None:
    zero = stack.dtype.type(0)
    for pair in range(len(rows)):
        i, j = uint64(rows[pair]), uint64(cols[pair])
        for fold in range(stack.shape[1]):
            total = zero
            for k in range(stack.shape[2]):
                total += stack[i, fold, k] * stack[j, fold, k]
            products[fold, pair] = total


def sift(tile: SieveTile, sieve: Sieve) -> tuple[Block, Block]:
    """See `Kernels.sift`."""
    top, left, grams, fourth = tile
    scratch, listed = (
        np.empty((2, grams.shape[2]), np.float32),
        np.empty((2, math.prod(grams.shape[1:])), np.int32),
    )
    arrays = map(np.ascontiguousarray, (grams, *(fourth or (grams[:0], grams[:0]))))
    count = _sift(*arrays, (*sieve[:3], np.float32(sieve.slack)), top, left, scratch, listed)
    return listed[0, :count].copy(), listed[1, :count].copy()


def pair_products(stack: Block, rows: Block, cols: Block) -> Block:
    """See `Kernels.pair_products`."""
    products = np.empty((stack.shape[1], rows.size), stack.dtype)
    _pair_products(np.ascontiguousarray(stack), rows, cols, products)
    return products
