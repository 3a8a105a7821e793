"""Launch the kernels in the .cu files. Every scalar gets its C type here, as CuPy checks none."""

from __future__ import annotations

import functools
from importlib.resources import files
from typing import Any, TypeAlias

import cupy
import numpy as np

from fspd_xp._backend.kernels.base import Bins, FoldData, FoldTile, Sieve, SieveTile

DeviceArray: TypeAlias = Any  # a cupy.ndarray, which has no types

#: Shared memory that a block may use on every GPU, without opting in to more.
SHARED_BYTES = 48 * 1024
_THREADS = 256
_MOST_BLOCKS = 1024
#: Entries for each thread, which repay the clearing and summing of its block's histograms.
_LEAST_SHARE = 16
_MOST_COPIES = 16
_FILES = {"masked_rows": "masked.cu", "sift": "sieve.cu", "pair_products": "sieve.cu"}


@functools.cache
def _kernel(name: str, itemsize: int) -> Any:
    source = files(__package__).joinpath(_FILES.get(name, "binning.cu")).read_text(encoding="ascii")
    real = "float" if itemsize == 4 else "double"
    return cupy.RawKernel(source, name, options=(f"-DREAL={real}",))


def _blocks(entries: int) -> int:
    return min(_MOST_BLOCKS, -(-entries // (_THREADS * _LEAST_SHARE)))


def _scales(tile: FoldData, dtype: Any) -> DeviceArray:
    """Each fold's constants, which spare the kernel its divisions."""
    mass, divisor = tile.sizes[:, 0], tile.sizes[:, 1]
    columns = [*(1 / tile.sizes[:, k] for k in range(4)), 2 * divisor - mass, tile.rate / mass]
    return cupy.ascontiguousarray(cupy.stack(columns, axis=1), dtype)


def _cross(left: DeviceArray, right: DeviceArray) -> DeviceArray:
    return cupy.ascontiguousarray(left @ right.swapaxes(-1, -2))


def _binned(
    name: str, arrays: list[DeviceArray], scalars: list[Any], size: int, bins: Bins, n_moments: int
) -> DeviceArray:
    """Run a binning kernel over `size` entries, and add up the tables of its blocks."""
    table_bytes, blocks = 8 * bins.count * n_moments, _blocks(size)
    copies = min(_MOST_COPIES, SHARED_BYTES // table_bytes)
    tables = cupy.empty((blocks, bins.count, n_moments), np.float64)
    layout = map(np.int32, (bins.count - 1, bins.lookup.shape[0], n_moments, copies))
    histogram = (bins.edges, bins.lookup, tables, *layout, np.float64(bins.per_step))
    launch = _kernel(name, arrays[0].dtype.itemsize)
    launch((blocks,), (_THREADS,), (*arrays, *scalars, *histogram), shared_mem=copies * table_bytes)
    return cupy.sum(tables, axis=0)


def bin_folds(tile: FoldData, bins: Bins, n_moments: int) -> DeviceArray:
    """The (bins, moments) table of one tile. cuBLAS forms the products."""
    grams = _cross(*tile.data)
    fourth = grams if tile.squares is None else _cross(*tile.squares)
    sums = [cupy.ascontiguousarray(side, grams.dtype) for side in tile.sums]
    shape = map(np.int32, (*grams.shape, tile.on_diagonal, tile.squares is not None))
    arrays = [grams, fourth, *sums, _scales(tile, grams.dtype)]
    scalars = [*shape, grams.dtype.type(tile.least_weight**2)]
    return _binned("bin_folds", arrays, scalars, grams[0].size, bins, n_moments)


def bin_entries(tile: FoldTile, on_diagonal: bool, bins: Bins, n_moments: int) -> DeviceArray:
    """The same table, from covariances that are ready."""
    train, test = (cupy.ascontiguousarray(side) for side in tile[:2])
    weight = train if tile.weight is None else cupy.ascontiguousarray(tile.weight, train.dtype)
    scalars = list(map(np.int32, (*train.shape, on_diagonal, tile.weight is not None)))
    return _binned("bin_entries", [train, test, weight], scalars, train[0].size, bins, n_moments)


def survivors(keys: DeviceArray, cutoff: float, on_diagonal: bool) -> DeviceArray:
    """See `Kernels.survivors`. Reading the count is the one synchronisation."""
    keys = cupy.ascontiguousarray(keys)
    positions, count = cupy.empty(keys.size, np.int32), cupy.zeros(1, np.int32)
    least = keys.dtype.type(min(cutoff, float(np.finfo(keys.dtype).max)))
    arguments = (keys, positions, count, *map(np.int32, (*keys.shape, on_diagonal)), least)
    _kernel("survivors", keys.dtype.itemsize)((_blocks(keys.size),), (_THREADS,), arguments)
    return positions[: int(count[0])]


def sift(tile: SieveTile, sieve: Sieve) -> tuple[DeviceArray, DeviceArray]:
    """See `Kernels.sift`. Reading the count is the one synchronisation."""
    top, left, grams, fourth = tile
    arrays = map(cupy.ascontiguousarray, (grams, *(fourth or (grams, grams)), *sieve[:3]))
    size, width = grams.shape[1] * grams.shape[2], grams.shape[2]
    positions, count = cupy.empty(size, np.int32), cupy.zeros(1, np.int32)
    layout = map(np.int32, (*grams.shape, sieve.bars.shape[0], top, left, fourth is not None))
    arguments = (*arrays, positions, count, *layout, np.float32(sieve.slack))
    _kernel("sift", 4)((_blocks(size),), (_THREADS,), arguments)
    positions = positions[: int(count[0])]
    return positions // width + top, positions % width + left


def pair_products(stack: DeviceArray, rows: DeviceArray, cols: DeviceArray) -> DeviceArray:
    """See `Kernels.pair_products`."""
    products = cupy.empty((stack.shape[1], rows.size), stack.dtype)
    if rows.size:
        places = (cupy.ascontiguousarray(side, np.int32) for side in (rows, cols))
        arguments = (
            cupy.ascontiguousarray(stack),
            *places,
            products,
            *map(np.int32, (*stack.shape[1:], rows.size)),
        )
        launch = _kernel("pair_products", stack.dtype.itemsize)
        launch((_blocks(_LEAST_SHARE * products.size),), (_THREADS,), arguments)
    return products


def masked_rows(*arguments: Any) -> None:
    """See masked.py. A block takes a row at a time."""
    *arrays, start, stop = arguments
    indptr, indices, *others = arrays
    factors, threads = others[2], 64
    places = (index.astype(np.int32, copy=False) for index in (indptr, indices))
    launch = _kernel("masked_rows", factors.dtype.itemsize)
    scalars = map(np.int32, (factors.shape[1], start, stop))
    blocks = min(stop - start, 16 * _MOST_BLOCKS)
    launch((blocks,), (threads,), (*places, *others, *scalars), shared_mem=8 * threads)
