"""Launch the kernels in the .cu files. Every scalar gets its C type here, as CuPy checks none."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, TypeAlias

import cupy
import numpy as np

from fspd_xp._backend.kernels.base import Bins, FoldData, FoldTile, ScaledMatrix, Sieve, SieveTile

DeviceArray: TypeAlias = Any  # a cupy.ndarray, which has no types

#: Shared memory that a block may use on every GPU, without opting in to more.
SHARED_BYTES = 48 * 1024
_THREADS = 256
_MOST_BLOCKS = 1024
#: Entries for each thread, which repay the clearing and summing of its block's sums.
_LEAST_SHARE = 16
_MOST_COPIES = 16
_FILES = {
    "bin_folds": "binning.cu",
    "bin_entries": "binning.cu",
    "survivors": "binning.cu",
    "sift": "sieve.cu",
    "pair_products": "sieve.cu",
    "masked_rows": "masked.cu",
    "lanczos_step": "lanczos.cu",
    "small_eigh": "eigen.cu",
}


@functools.cache
def _kernel(name: str, itemsize: int) -> Any:
    source = files(__package__).joinpath(_FILES[name]).read_text(encoding="ascii")
    real = "float" if itemsize == 4 else "double"
    return cupy.RawKernel(source, name, options=(f"-DREAL={real}",))


def _ints(*values: int) -> tuple[np.int32, ...]:
    return tuple(map(np.int32, values))


def _blocks(entries: int) -> int:
    return min(_MOST_BLOCKS, -(-entries // (_THREADS * _LEAST_SHARE)))


def _scales(tile: FoldData, dtype: np.dtype) -> DeviceArray:
    """Each fold's constants, which spare the kernel its divisions."""
    mass, divisor = tile.sizes.T[:2]
    columns = np.column_stack([1 / tile.sizes, 2 * divisor - mass, tile.rate / mass])
    return cupy.asarray(np.ascontiguousarray(columns, dtype))


def _cross(left: DeviceArray, right: DeviceArray) -> DeviceArray:
    return cupy.ascontiguousarray(left @ right.swapaxes(-1, -2))


def _binned(
    name: str, arguments: tuple[Any, ...], size: int, bins: Bins, n_moments: int
) -> DeviceArray:
    """Run a binning kernel over `size` entries, and add up the tables of its blocks."""
    table_bytes = 8 * bins.count * n_moments
    copies = min(_MOST_COPIES, SHARED_BYTES // table_bytes)
    blocks = _blocks(size)
    tables = cupy.empty((blocks, bins.count, n_moments), np.float64)
    layout = _ints(bins.count - 1, bins.lookup.shape[0], n_moments, copies)
    histogram = (bins.edges, bins.lookup, tables, *layout, np.float64(bins.per_step))
    launch = _kernel(name, arguments[0].dtype.itemsize)
    launch((blocks,), (_THREADS,), (*arguments, *histogram), shared_mem=copies * table_bytes)
    return cupy.sum(tables, axis=0)


def bin_folds(tile: FoldData, bins: Bins, n_moments: int) -> DeviceArray:
    """The (bins, moments) table of one tile. cuBLAS forms the products."""
    grams = _cross(*tile.data)
    arguments = (
        grams,
        grams if tile.squares is None else _cross(*tile.squares),
        *(cupy.ascontiguousarray(side, grams.dtype) for side in tile.sums),
        _scales(tile, grams.dtype),
        *_ints(*grams.shape, tile.on_diagonal, tile.squares is not None),
        grams.dtype.type(tile.least_weight**2),
    )
    return _binned("bin_folds", arguments, grams[0].size, bins, n_moments)


def bin_entries(tile: FoldTile, on_diagonal: bool, bins: Bins, n_moments: int) -> DeviceArray:
    """The same table, from covariances that are ready."""
    train = cupy.ascontiguousarray(tile.train)
    arguments = (
        train,
        cupy.ascontiguousarray(tile.test),
        train if tile.weight is None else cupy.ascontiguousarray(tile.weight, train.dtype),
        *_ints(*train.shape, on_diagonal, tile.weight is not None),
    )
    return _binned("bin_entries", arguments, train[0].size, bins, n_moments)


def survivors(keys: DeviceArray, cutoff: float, on_diagonal: bool) -> DeviceArray:
    """See `Kernels.survivors`. Reading the count is the one wait."""
    keys = cupy.ascontiguousarray(keys)
    positions = cupy.empty(keys.size, np.int32)
    count = cupy.zeros(1, np.int32)
    least = keys.dtype.type(min(cutoff, float(np.finfo(keys.dtype).max)))
    arguments = (keys, positions, count, *_ints(*keys.shape, on_diagonal), least)
    _kernel("survivors", keys.dtype.itemsize)((_blocks(keys.size),), (_THREADS,), arguments)
    return positions[: int(count[0])]


def sift(tile: SieveTile, sieve: Sieve) -> tuple[DeviceArray, DeviceArray]:
    """See `Kernels.sift`. Reading the count is the one wait."""
    top, left, grams, fourth = tile
    _, height, width = grams.shape
    positions = cupy.empty(height * width, np.int32)
    count = cupy.zeros(1, np.int32)
    arrays = (grams, *(fourth or (grams, grams)), sieve.means, sieve.bars, sieve.gains)
    arguments = (
        *map(cupy.ascontiguousarray, arrays),
        positions,
        count,
        *_ints(*grams.shape, sieve.bars.shape[0], top, left, fourth is not None),
        np.float32(sieve.slack),
    )
    _kernel("sift", 4)((_blocks(positions.size),), (_THREADS,), arguments)
    positions = positions[: int(count[0])]
    return positions // width + top, positions % width + left


def pair_products(stack: DeviceArray, rows: DeviceArray, cols: DeviceArray) -> DeviceArray:
    """See `Kernels.pair_products`."""
    products = cupy.empty((stack.shape[1], rows.size), stack.dtype)
    if rows.size:
        arguments = (
            cupy.ascontiguousarray(stack),
            cupy.ascontiguousarray(rows, np.int32),
            cupy.ascontiguousarray(cols, np.int32),
            products,
            *_ints(*stack.shape[1:], rows.size),
        )
        launch = _kernel("pair_products", stack.dtype.itemsize)
        launch((_blocks(_LEAST_SHARE * products.size),), (_THREADS,), arguments)
    return products


def masked_rows(*arguments: Any) -> None:
    """See masked.py. A block takes a row at a time."""
    indptr, indices, target, inverse_weights, factors, *outputs, start, stop = arguments
    threads = 64
    arguments = (
        indptr.astype(np.int32, copy=False),
        indices.astype(np.int32, copy=False),
        target,
        inverse_weights,
        factors,
        *outputs,
        *_ints(factors.shape[1], start, stop),
    )
    launch = _kernel("masked_rows", factors.dtype.itemsize)
    launch((min(stop - start, 16 * _MOST_BLOCKS),), (threads,), arguments, shared_mem=8 * threads)


def small_eigh(matrices: DeviceArray, with_vectors: bool) -> tuple[DeviceArray, DeviceArray]:
    """For a (count, n, n) stack, in float64. Without vectors, the second array means nothing."""
    count, n, _ = matrices.shape
    work = cupy.ascontiguousarray(matrices.astype(np.float64))  # a copy, which it overwrites
    bases = cupy.empty(work.shape if with_vectors else 1, np.float64)
    values = cupy.empty((count, n), np.float64)
    arguments = (work, bases, values, np.int32(with_vectors))
    _kernel("small_eigh", 8)((count,), (n,), arguments, shared_mem=8 * (4 * n + 2))
    return values, work


class LanczosRun:
    """A run that stays on the device, and takes one launch for each step. See lanczos.cu."""

    def __init__(self, operator: ScaledMatrix, start: np.ndarray) -> None:
        p = start.size
        values = cupy.ascontiguousarray(operator.values)
        is_dense = operator.pattern is None
        pattern: Sequence[DeviceArray] = operator.pattern or [cupy.empty(1, np.int32)] * 2
        # Threads share a row once each still has a few dozen of its entries.
        lanes = min(1 << max((values.size // p // 24).bit_length() - 1, 0), 32)
        self._blocks = min(-(-p * lanes // _THREADS), _MOST_BLOCKS // 2)
        self._kernel = _kernel("lanczos_step", values.dtype.itemsize)
        self._matrix = (
            *(index.astype(np.int32, copy=False) for index in pattern),
            values,
            cupy.ascontiguousarray(operator.diagonal, np.float64),
        )
        self._shape = _ints(p, is_dense)
        self._settings = np.int32(lanes), np.float64(operator.factor)

        records = np.zeros((p, 4))
        records[:, 0] = start
        records[:, 3] = 1
        self._records = cupy.asarray(records)
        if operator.scale is not None:
            self._records[:, 3] = operator.scale
        self._spare = cupy.empty((p, 4), np.float64)
        self._last_sums: DeviceArray | None = None
        self._unread = np.zeros((0, 2))

    def _launch(self, sums: DeviceArray) -> None:
        is_first = self._last_sums is None
        last_sums = sums if is_first else self._last_sums
        arrays = (*self._matrix, self._records, self._spare, last_sums, sums)
        arguments = (*arrays, *self._shape, np.int32(is_first), *self._settings)
        self._kernel((self._blocks,), (_THREADS,), arguments, shared_mem=8 * (2 * _THREADS + 2))
        self._records, self._spare = self._spare, self._records
        self._last_sums = sums

    def __call__(self, count: int) -> np.ndarray:
        """The next steps' diagonal and off-diagonal entries, (count, 2). That is one wait."""
        # A step's off-diagonal entry is the length of the next vector, so the run is one ahead.
        sums = cupy.empty((count + 1 - len(self._unread), self._blocks, 2), np.float64)
        for step in range(len(sums)):
            self._launch(sums[step])
        totals = np.concatenate([self._unread, sums.get().sum(axis=1)])
        self._unread = totals[-1:]
        squares, products = totals.T
        alpha = products / np.where(squares > 0, squares, 1.0)
        return np.column_stack([alpha[:-1], np.sqrt(squares[1:])])
