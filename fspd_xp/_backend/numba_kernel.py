"""The fused binning kernel for the CPU. `_estimate.binning` defines what it computes.

Each row of each fold takes two loops: one that LLVM vectorises, which forms the covariances
and the keys, and a scalar one that adds them to their bins.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from fspd_xp._backend.base import Array, Bins, FoldGrams

_STRIDE = 8  # a bin takes one cache line


def _compiled(function: Callable[..., None]) -> Callable[..., None]:
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz", "nnan"},
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache: compile in each process
        return numba.njit(**options)(function)


@intrinsic
def _add_products(context: Any, sums: Any, at: Any, size: Any, test: Any, weight: Any) -> Any:
    """``sums[at:at + 4] += [size, test, size, test] * [weight, weight, size, size]``, as one vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, offset, a, t, w = args
        vector = ir.VectorType(ir.DoubleType(), 4)

        def pack(*values: Any) -> Any:
            packed = ir.Constant(vector, ir.Undefined)
            for lane, value in enumerate(values):
                packed = builder.insert_element(packed, value, ir.IntType(32)(lane))
            return packed

        data = context.make_array(signature.args[0])(context, builder, array).data
        address = builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())
        products = builder.fmul(pack(a, t, a, t), pack(w, w, a, a), flags=("contract",))
        total = builder.fadd(builder.load(address, align=8), products, flags=("contract",))
        builder.store(total, address, align=8)
        return context.get_dummy_value()

    return numba.void(sums, numba.uint64, numba.float64, numba.float64, numba.float64), generate


@_compiled
def _kernel(
    grams: Array,
    fourth: Array,
    row_sums: Array,
    col_sums: Array,
    sizes: Array,
    rate: float,
    least_weight: float,
    on_diagonal: bool,
    edges: Array,
    lookup: Array,
    per_step: float,
    table: Array,
) -> None:
    n_folds, n_rows, n_cols = grams.shape
    adaptive = fourth.size > 0
    n = 0.0
    for fold in range(n_folds):
        n += sizes[fold]
    last_cell = float(lookup.size - 1)
    padded = np.zeros((table.shape[0] + 1) * _STRIDE)
    sums = padded[(-np.int64(padded.ctypes.data) % 64) // 8 :]
    total, size, test = np.empty(n_cols), np.empty(n_cols), np.empty(n_cols)
    weight, key = np.empty(n_cols), np.empty(n_cols)
    cell = np.empty(n_cols, np.int32)
    offsets = np.empty(lookup.size or table.shape[0], np.uint64)  # of each cell's bin in `sums`
    for c in range(offsets.size):
        offsets[c] = (lookup[c] if lookup.size else c) * _STRIDE
    test_squares = 0.0

    for i in range(n_rows):
        first = i + 1 if on_diagonal else 0
        width = n_cols - first
        for j in range(width):
            total[j] = 0.0
        for fold in range(n_folds):
            gram = grams[fold, i, first:]
            for j in range(width):
                total[j] += gram[j]

        for fold in range(n_folds):
            gram, col = grams[fold, i, first:], col_sums[fold, first:]
            n_test = sizes[fold]
            n_train = n - n_test
            train_scale, test_scale = 1 / (n_train - 1), 1 / (n_test - 1)
            train_mean, test_mean = row_sums[fold, i] / n_train, row_sums[fold, i] / n_test
            for j in range(width):
                s = (total[j] - gram[j] - train_mean * col[j]) * train_scale
                t = (gram[j] - test_mean * col[j]) * test_scale
                size[j] = abs(s)
                test[j] = -t if s < 0 else t
                test_squares += t * t

            keys = size
            if adaptive:
                keys, moment = key, fourth[fold, i, first:]
                per_row = rate / n_train
                for j in range(width):
                    spread = (moment[j] - (n_train - 2) * size[j] * size[j]) * per_row
                    weight[j] = np.sqrt(max(spread, least_weight * least_weight))
                    key[j] = size[j] / weight[j]

            if lookup.size:
                for j in range(width):
                    cell[j] = np.int32(min(keys[j] * per_step, last_cell))
            else:
                for j in range(width):
                    low, high = 0, edges.size
                    while low < high:
                        middle = (low + high) >> 1
                        low, high = (
                            (middle + 1, high) if edges[middle] <= keys[j] else (low, middle)
                        )
                    cell[j] = low

            if adaptive:
                for j in range(width):
                    at = offsets[np.uint32(cell[j])]
                    _add_products(sums, at, size[j], test[j], weight[j])
                    sums[at + np.uint64(4)] += weight[j] * weight[j]
            else:
                for j in range(width):
                    at = offsets[np.uint32(cell[j])]
                    _add_products(sums, at, size[j], test[j], 1.0)
                    sums[at + np.uint64(4)] += 1.0

    for b in range(table.shape[0]):
        for m in range(5):
            table[b, m] += sums[b * _STRIDE + m]
    table[0, 5] += test_squares


def bin_folds(tile: FoldGrams, bins: Bins, table: Array) -> None:
    """Add one tile's moments to `table`."""
    grams = np.ascontiguousarray(tile.grams)
    _kernel(
        grams,
        grams[:0] if tile.fourth is None else np.ascontiguousarray(tile.fourth),
        np.ascontiguousarray(tile.row_sums),
        np.ascontiguousarray(tile.col_sums),
        tile.sizes,
        tile.rate,
        tile.least_weight,
        tile.on_diagonal,
        bins.edges,
        bins.lookup,
        bins.per_step,
        table,
    )
