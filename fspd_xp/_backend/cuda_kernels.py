"""Launch the kernels in kernels.cu. Every scalar gets its C type here, as CuPy checks none."""

from __future__ import annotations

import functools
from importlib.resources import files
from typing import Any

import cupy
import numpy as np

from fspd_xp._backend.base import Array, Bins, FoldData

#: Shared memory that a block may use on every GPU, without opting in to more.
SHARED_BYTES = 48 * 1024
_THREADS = 256
_MOST_BLOCKS = 1024
#: Entries for each thread, which repay the clearing and summing of its block's histograms.
_LEAST_SHARE = 16
_MOST_COPIES = 16


@functools.cache
def _kernel(name: str, itemsize: int) -> Any:
    source = files("fspd_xp._backend").joinpath("kernels.cu").read_text(encoding="ascii")
    real = "float" if itemsize == 4 else "double"
    return cupy.RawKernel(source, name, options=(f"-DREAL={real}",))


def _blocks(entries: int) -> int:
    return min(_MOST_BLOCKS, -(-entries // (_THREADS * _LEAST_SHARE)))


def _scales(tile: FoldData, dtype: Any) -> Array:
    """Each fold's constants, which spare the kernel its divisions."""
    test, train = tile.sizes, tile.n_rows - tile.sizes
    columns = [1 / train, 1 / (train - 1), 1 / test, 1 / (test - 1), train - 2, tile.rate / train]
    return cupy.ascontiguousarray(cupy.stack(columns, axis=1), dtype)


def bin_folds(tile: FoldData, bins: Bins, n_moments: int) -> Array:
    """The (bins, moments) table of one tile. cuBLAS forms the products."""
    grams = cupy.ascontiguousarray(tile.data[0] @ tile.data[1].mT)
    fourth = grams
    if tile.squares is not None:
        fourth = cupy.ascontiguousarray(tile.squares[0] @ tile.squares[1].mT)
    (n_folds, n_rows, n_cols), dtype = grams.shape, grams.dtype
    table_bytes, blocks = 8 * bins.count * n_moments, _blocks(n_rows * n_cols)
    copies = min(_MOST_COPIES, SHARED_BYTES // table_bytes)
    tables = cupy.empty((blocks, bins.count, n_moments), np.float64)
    sums = [cupy.ascontiguousarray(side, dtype) for side in tile.sums]
    shape = (n_folds, n_rows, n_cols, tile.on_diagonal, tile.squares is not None)
    layout = (bins.count - 1, bins.lookup.shape[0], n_moments, copies)
    arguments = (
        *(grams, fourth, *sums, _scales(tile, dtype), bins.edges, bins.lookup, tables),
        *map(np.int32, shape + layout),
        np.float64(bins.per_step),
        dtype.type(tile.least_weight**2),
    )
    launch = _kernel("bin_folds", dtype.itemsize)
    launch((blocks,), (_THREADS,), arguments, shared_mem=copies * table_bytes)
    return cupy.sum(tables, axis=0)


def survivors(keys: Array, cutoff: float, on_diagonal: bool) -> Array:
    """See `Backend.survivors`. Reading the count is the one synchronisation."""
    keys = cupy.ascontiguousarray(keys)
    positions, count = cupy.empty(keys.size, np.int32), cupy.zeros(1, np.int32)
    least = keys.dtype.type(min(cutoff, float(np.finfo(keys.dtype).max)))
    arguments = (keys, positions, count, *map(np.int32, (*keys.shape, on_diagonal)), least)
    _kernel("survivors", keys.dtype.itemsize)((_blocks(keys.size),), (_THREADS,), arguments)
    return positions[: int(count[0])]
