"""Launch the kernels in the .cu files. Every scalar gets its C type here, as CuPy checks none."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, TypeAlias

import cupy
import numpy as np

from fspd_xp._backend.kernels.base import (
    Bins,
    FoldData,
    FoldTile,
    RitzEnd,
    ScaledMatrix,
    ScreeningBounds,
)

DeviceArray: TypeAlias = Any  # a cupy.ndarray, which has no types

#: Shared memory that a block may use on every GPU, without opting in to more.
SHARED_BYTES = 48 * 1024
_THREADS = 256
_MOST_BLOCKS = 1024
#: Entries for each thread, which repay the clearing and summing of its block's sums.
_LEAST_SHARE = 16
_MOST_COPIES = 16
#: The side of a block's entries in sieve.cu, and the rows of data that it holds at once.
_SIEVE_SIDE = 64
_SIEVE_ROWS = 32
#: From this many stored entries, a pass over the matrix takes longer than a launch.
_HEAVY_FROM = 1 << 21


def source_of(file: str) -> str:
    """Give the text that is compiled for one .cu file."""
    parts = (files(__package__).joinpath(name) for name in ("common.cuh", f"{file}.cu"))
    return "".join(part.read_text(encoding="ascii") for part in parts)


@functools.cache
def _kernel(file: str, name: str, dtype: np.dtype) -> Any:
    real = "float" if dtype == np.float32 else "double"
    return cupy.RawKernel(source_of(file), name, options=(f"-DREAL={real}",))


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


def _lanes(terms: float, each: int) -> int:
    """Count the threads that share a sum, so that each has some terms: a power of two up to 32."""
    return min(1 << max(int(terms // each).bit_length() - 1, 0), 32)


def _tables(size: int, n_bins: int, n_moments: int) -> tuple[DeviceArray, int, int]:
    """Make a table for each block that bins `size` entries; with its copies, and their bytes."""
    table_bytes = 8 * n_bins * n_moments
    copies = min(_MOST_COPIES, SHARED_BYTES // table_bytes)
    return cupy.empty((_blocks(size), n_bins, n_moments), np.float64), copies, copies * table_bytes


def _binned(
    name: str, arguments: tuple[Any, ...], size: int, bins: Bins, n_moments: int
) -> DeviceArray:
    """Run a kernel that bins the moments of `size` entries, and add up the tables of its blocks."""
    tables, copies, shared = _tables(size, bins.count, n_moments)
    layout = _ints(bins.count - 1, bins.lookup.shape[0], n_moments, copies)
    histogram = (bins.edges, bins.lookup, tables, *layout, np.float64(bins.per_step))
    launch = _kernel("binning", name, arguments[0].dtype)
    launch((len(tables),), (_THREADS,), (*arguments, *histogram), shared_mem=shared)
    return cupy.sum(tables, axis=0)


def bin_sums(index: DeviceArray, columns: Sequence[DeviceArray], count: int) -> DeviceArray:
    """Launch the kernel that adds up columns in bins, as `Kernels.bin_sums` does."""
    tables, copies, shared = _tables(max(index.size, 1), count, len(columns))
    arguments = (
        cupy.ascontiguousarray(cupy.stack(columns), np.float64),
        cupy.ascontiguousarray(index, np.int32),
        np.int32(index.size),
        tables,
        *_ints(count, len(columns), copies),
    )
    launch = _kernel("binning", "bin_sums", tables.dtype)
    launch((len(tables),), (_THREADS,), arguments, shared_mem=shared)
    return cupy.sum(tables, axis=0)


def bin_folds(tile: FoldData, bins: Bins, n_moments: int) -> DeviceArray:
    """Form a tile's covariances from cuBLAS's products, and bin them as `bin_entries` does."""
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
    """Launch the kernel that bins a tile's moments, as `Kernels.bin_entries` does."""
    train = cupy.ascontiguousarray(tile.train)
    arguments = (
        train,
        cupy.ascontiguousarray(tile.test),
        train if tile.weight is None else cupy.ascontiguousarray(tile.weight, train.dtype),
        *_ints(*train.shape, on_diagonal, tile.weight is not None),
    )
    return _binned("bin_entries", arguments, train[0].size, bins, n_moments)


def survivors(keys: DeviceArray, cutoff: float, on_diagonal: bool) -> DeviceArray:
    """Launch the kernel of `Kernels.survivors`. Only reading the count synchronises."""
    keys = cupy.ascontiguousarray(keys)
    positions = cupy.empty(keys.size, np.int32)
    count = cupy.zeros(1, np.int32)
    least = keys.dtype.type(min(cutoff, float(np.finfo(keys.dtype).max)))
    arguments = (keys, positions, count, *_ints(*keys.shape, on_diagonal), least)
    _kernel("binning", "survivors", keys.dtype)((_blocks(keys.size),), (_THREADS,), arguments)
    return positions[: int(count[0])]


def sift(
    bounds: ScreeningBounds, rows: slice, cols: slice, share: float
) -> tuple[DeviceArray, DeviceArray]:
    """Launch the kernel of `Kernels.sift`.

    Only reading the count synchronises, unless the lists prove too short.
    """
    data, squares, means, bars, gains, slack = bounds
    n_parts, length, p = data.shape
    fourth, whole_fourth = squares or (data, data)
    arrays = tuple(map(cupy.ascontiguousarray, (data, fourth, whole_fourth, means, bars, gains)))
    sizes = _ints(n_parts, means.shape[0], length, fourth.shape[1], whole_fourth.shape[1], p)
    test = (*_ints(rows.start, rows.stop, cols.start, cols.stop, bool(squares)), np.float32(slack))
    height, width = rows.stop - rows.start, cols.stop - cols.start
    blocks = -(-height // _SIEVE_SIDE) * -(-width // _SIEVE_SIDE)

    # Room for the pairs that are expected, and a margin. If more come, the kernel only counts them.
    room = int(1.5 * share * height * width) + 16 * (height + width)
    while True:
        listed = cupy.empty((2, room), np.int32)
        count = cupy.zeros(1, np.uint64)
        arguments = (*arrays, listed[0], listed[1], count, np.int64(room), *sizes, *test)
        launch = _kernel("sieve", "sift", data.dtype)
        launch((blocks,), (_THREADS,), arguments, shared_mem=8 * _SIEVE_ROWS * _SIEVE_SIDE)
        n_listed = int(count[0])
        if n_listed <= room:
            return listed[0, :n_listed], listed[1, :n_listed]
        room = n_listed


def pair_products(stack: DeviceArray, rows: DeviceArray, cols: DeviceArray) -> DeviceArray:
    """Launch the kernel for the products of listed pairs, as `Kernels.pair_products` does."""
    products = cupy.empty((stack.shape[1], rows.size), stack.dtype)
    lanes = _lanes(stack.shape[2], each=4)
    if rows.size:
        arguments = (
            cupy.ascontiguousarray(stack),
            cupy.ascontiguousarray(rows, np.int32),
            cupy.ascontiguousarray(cols, np.int32),
            products,
            *_ints(*stack.shape[1:], rows.size, lanes),
        )
        launch = _kernel("sieve", "pair_products", stack.dtype)
        launch((_blocks(_LEAST_SHARE * lanes * products.size),), (_THREADS,), arguments)
    return products


def masked_rows(*arguments: Any) -> None:
    """Launch the twin of the kernel in masked.py. A block takes a row at a time."""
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
    launch = _kernel("masked", "masked_rows", factors.dtype)
    launch((min(stop - start, 16 * _MOST_BLOCKS),), (threads,), arguments, shared_mem=8 * threads)


def small_eigh(matrices: DeviceArray, with_vectors: bool) -> tuple[DeviceArray, DeviceArray]:
    """Find the eigenvalues and eigenvectors of a (count, n, n) stack, in float64.

    Without `with_vectors`, the second array holds no values.
    """
    count, n, _ = matrices.shape
    work = cupy.ascontiguousarray(matrices.astype(np.float64))  # a copy, which it overwrites
    bases = cupy.empty(work.shape if with_vectors else 1, np.float64)
    values = cupy.empty((count, n), np.float64)
    arguments = (work, bases, values, np.int32(with_vectors))
    _kernel("eigen", "small_eigh", work.dtype)(
        (count,), (n,), arguments, shared_mem=8 * (4 * n + 2)
    )
    return values, work


def _rows_of(matrix: ScaledMatrix, p: int) -> tuple[tuple[DeviceArray, ...], int, int]:
    """Give a matrix's arrays for a solver's step, the threads to a row, and the blocks."""
    values = cupy.ascontiguousarray(matrix.values)
    pattern: Any = matrix.pattern
    lanes = _lanes(values.size / p, each=24)
    if pattern is None:
        indices = [cupy.empty(1, np.int32)] * 2
    else:
        indices = [each.astype(np.int32, copy=False) for each in (pattern.indptr, pattern.indices)]
        lanes = max(lanes, _lanes(pattern.longest_row, each=32))  # it would hold up all the others
    blocks = min(-(-p * lanes // _THREADS), _MOST_BLOCKS // 2)
    return (*indices, values, cupy.ascontiguousarray(matrix.diagonal, np.float64)), lanes, blocks


class _LanczosRun:
    """A run that stays on the device, and takes one launch for each step. See lanczos.cu."""

    def __init__(self, operator: ScaledMatrix, start: np.ndarray) -> None:
        p = start.size
        self._matrix, lanes, self._blocks = _rows_of(operator, p)
        self._kernel = _kernel("lanczos", "lanczos_step", operator.values.dtype)
        self._shape = _ints(p, operator.pattern is None)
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
        """Give the next steps' diagonal and off-diagonal entries, (count, 2), in one wait."""
        # A step's off-diagonal entry is the length of the next vector, so the run is one ahead.
        sums = cupy.empty((count + 1 - len(self._unread), self._blocks, 2), np.float64)
        for step in range(len(sums)):
            self._launch(sums[step])
        totals = np.concatenate([self._unread, sums.get().sum(axis=1)])
        self._unread = totals[-1:]
        squares, products = totals.T
        alpha = products / np.where(squares > 0, squares, 1.0)
        return np.column_stack([alpha[:-1], np.sqrt(squares[1:])])


class _LobpcgRun:
    """A run toward both ends that stays on the device. See lobpcg.cu, whose sizes these are."""

    _END = 18
    _RECORD = 8
    _GRAM = 32

    def __init__(
        self, operator: ScaledMatrix, start: np.ndarray, in_two_launches: bool | None = None
    ) -> None:
        p = start.size
        if in_two_launches is None:
            in_two_launches = math.prod(operator.values.shape) >= _HEAVY_FROM
        self._matrix, lanes, self._blocks = _rows_of(operator, p)
        self._in_two_launches = in_two_launches
        self._settings = _ints(p, operator.pattern is None, in_two_launches, lanes)
        self._factor = np.float64(operator.factor)
        staged = max(_THREADS // lanes * (2 * self._RECORD + 1), 128)
        self._shared_bytes = 8 * (2 * self._END + _THREADS + 1 + staged)

        # Each end starts with the start vector as its x, and with no bound on the residual.
        state = np.zeros((2, self._END))
        state[:, 1] = np.inf
        state[:, 4] = 1
        self._state = cupy.asarray(state)
        self._records = cupy.zeros((p, 2, self._RECORD), np.float64)
        self._records[:, :, 0] = cupy.asarray(start)[:, None]
        self._spare = cupy.empty(self._records.shape, np.float64)
        self._searches = cupy.empty((p, 2), np.float64)
        self._grams = cupy.empty((self._blocks, 2, self._GRAM), np.float64)
        self._n_ended = cupy.zeros(1, np.int32)

    def __call__(self, steps: int, tol: float) -> tuple[RitzEnd, RitzEnd]:
        """Take so many more steps. Reading where both ends then stand is the one wait."""
        dtype = self._state.dtype
        p = self._settings[0]
        shared = (self._searches, self._state, self._grams, self._n_ended)
        constants = (*self._settings, self._factor, np.float64(tol))
        for _ in range(steps):
            if self._in_two_launches:
                arguments = (self._state, self._records, self._searches, p)
                search = _kernel("lobpcg", "lobpcg_search", dtype)
                search((_blocks(_LEAST_SHARE * 2 * int(p)),), (_THREADS,), arguments)
            _kernel("lobpcg", "lobpcg_step", dtype)(
                (self._blocks,),
                (_THREADS,),
                (*self._matrix, self._records, self._spare, *shared, *constants),
                shared_mem=self._shared_bytes,
            )
            self._records, self._spare = self._spare, self._records
        low, high = (
            RitzEnd(value, residual, int(taken), bool(has_converged))
            for value, residual, taken, has_converged in self._state.get()[:, :4].tolist()
        )
        return low, high


lanczos_step = _LanczosRun
lobpcg_step = _LobpcgRun
