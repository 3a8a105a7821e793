"""A symmetric matrix held in compressed sparse rows, by SciPy or by CuPy."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from fspd_xp._backend import (
    Array,
    SparseArray,
    arange,
    as_float64,
    cast,
    itemsize,
    slices,
    zeros,
)
from fspd_xp._backend.base import Backend
from fspd_xp._backend.host import HOST
from fspd_xp._backend.kernels.base import Pattern
from fspd_xp._matrix import csr_factor
from fspd_xp._matrix.band_storage import filled_band
from fspd_xp._matrix.products import band_products, vector_products
from fspd_xp._matrix.symmetric import Factor, OffDiagonal, Pairs, StoredEntries, Symmetric, Work
from fspd_xp._parallel.threads import map_chunks

#: Peak bytes for each non-zero while a CSR result is assembled, repaired and handed over.
BYTES_PER_NONZERO = 48
FEWER_ENTRIES = (
    "Bound the non-zeros with Threshold(max_density=...) or Band(max_width=...), or take out "
    "common factors with POET()."
)


class CsrMatrix(Symmetric):
    """A symmetric matrix as its diagonal and a CSR array of all other entries.

    The diagonal is kept apart, since the repair changes it and only scales the rest.
    """

    def __init__(
        self, backend: Backend, off: SparseArray, diagonal: Array, pattern: Pattern | None = None
    ) -> None:
        self.backend = backend
        self.off = off
        self.diagonal = diagonal
        self._pattern = pattern or Pattern(off.indptr, off.indices)

    @classmethod
    def from_sparse(cls, backend: Backend, matrix: SparseArray) -> CsrMatrix:
        """Take a symmetric CSR array with sorted, distinct indices."""
        # Not eliminate_zeros: the cuSPARSE routine behind it has dropped negative entries too.
        xp = backend.xp
        is_kept = (backend.row_indices(matrix) != matrix.indices) & (matrix.data != 0)
        kept_before = xp.cumulative_sum(is_kept, dtype=matrix.indptr.dtype, include_initial=True)
        kept = xp.nonzero(is_kept)[0] if backend is not HOST else is_kept  # one wait, and not two
        parts = (matrix.data[kept], matrix.indices[kept], kept_before[matrix.indptr])
        return cls(backend, backend.csr(*parts, shape=matrix.shape), matrix.diagonal())

    @classmethod
    def from_upper(
        cls, backend: Backend, rows: Array, columns: Array, values: Array, diagonal: Array
    ) -> CsrMatrix:
        """Assemble from the distinct, non-zero entries above the diagonal."""
        off = backend.mirrored_csr(values, rows, columns, diagonal.shape[0])
        return cls(backend, off, diagonal)

    def _with_values(self, values: Array) -> SparseArray:
        # The constructor would check the indices again, which makes a device wait.
        off = copy.copy(self.off)
        off.data = values
        return off

    @property
    def pattern(self) -> Pattern:
        return self._pattern

    def entries(self) -> tuple[Array, Array, Array]:
        """Rows, columns and values of the off-diagonal non-zeros, in row order."""
        return self.backend.row_indices(self.off), self.off.indices, self.off.data

    @functools.cached_property
    def nonzeros(self) -> int:
        return int(self.off.nnz) + int(np.count_nonzero(self.host_diagonal))

    @functools.cached_property
    def off_diagonal(self) -> OffDiagonal:
        backend = self.backend
        ones = backend.asarray(np.ones(self.size))
        sizes = as_float64(backend.xp.abs(self.off.data))
        radius = self._with_values(sizes) @ ones
        sizes *= sizes
        return OffDiagonal(radius, self._with_values(sizes) @ ones)

    @functools.cached_property
    def reach(self) -> int:
        rows, columns, _ = self.entries()
        return int(self.backend.xp.max(columns - rows)) if self.off.nnz else 0

    def __matmul__(self, other: Array) -> Array:
        self.backend.check_operand(other)
        product = self.off @ other
        product += (self.diagonal if other.ndim == 1 else self.diagonal[:, None]) * other
        return product

    @functools.cached_property
    def _band(self) -> np.ndarray | None:
        return filled_band(self.off) if self.backend is HOST and self.dtype == np.float64 else None

    @contextlib.contextmanager
    def products(self) -> Iterator[Callable[[Array], Array]]:
        band = self._band
        with (
            vector_products(self.backend, self.off)
            if band is None
            else band_products(band) as multiply
        ):
            yield lambda vector: multiply(vector) + self.diagonal * vector

    def mapped(self, change: Callable[[StoredEntries], Array], diagonal: Array) -> CsrMatrix:
        rows = functools.cache(lambda: self.backend.row_indices(self.off))  # not every change asks
        chunk = StoredEntries(self.values, lambda v: v[rows()], lambda v: v[self.off.indices])
        return self.with_values(cast(change(chunk), self.dtype), diagonal)

    def dense(self) -> Array:
        self.backend.memory.require(
            self._dense_bytes() + 4 * self.off.nnz,
            f"A dense {self.size:,} × {self.size:,} matrix",
            "Work with the sparse matrix instead.",
        )
        if self.backend is HOST:
            return HOST.set_diagonal(self.off.toarray(order="C"), self.diagonal)
        # CuPy's toarray sorts a copy of the entries, and makes two dense arrays.
        array = _scattered(self.backend, self.off.shape, *self.entries())
        return self.backend.set_diagonal(array, self.diagonal)

    def _dense_bytes(self) -> int:
        return self.size**2 * itemsize(self.backend.xp, self.dtype)

    def csr(self) -> SparseArray:
        self.backend.memory.require(self.bytes, "The sparse result", FEWER_ENTRIES)
        return self.off + _diagonal_csr(self.backend, self.diagonal)

    @functools.cached_property
    def _factoring(self) -> csr_factor.Plan:
        return csr_factor.plan_for(self, self.off)

    def factor(self) -> Factor | None:
        return self._factoring.factor(self, self.off)

    def for_kept_factor(self) -> CsrMatrix:
        same = self.with_values(self.values, self.diagonal)
        same._factoring = csr_factor.plan_for(self, self.off, reorder=True)
        return same

    @property
    def factor_work(self) -> Work:
        return Work(self._factoring.operations, self._factoring.bytes)

    def components(self) -> np.ndarray:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        indices, indptr = map(self.backend.to_host, (self.off.indices, self.off.indptr))
        support = csr_array((np.ones(indices.size, bool), indices, indptr), shape=self.off.shape)
        return np.asarray(connected_components(support, directed=False)[1])

    def _rows_of(self, members: Array) -> tuple[Array, Array, Array]:
        """List the entries among some variables, which are renumbered as in `members`."""
        xp = self.backend.xp
        position = zeros(self.backend, self.size, xp.int64) - 1
        position[members] = arange(self.backend, 0, members.shape[0])
        chosen = self.off[members].tocoo()
        columns = position[chosen.col]
        inside = xp.nonzero(columns >= 0)[0]
        return chosen.row[inside], columns[inside], chosen.data[inside]

    def blocks(self, members: np.ndarray) -> Array:
        backend = self.backend
        count, side = members.shape
        index = backend.asarray(members.ravel(), backend.xp.int64)
        rows, columns, values = self._rows_of(index)
        stacked = _scattered(backend, (count * side, side), rows, columns % side, values)
        every_row = arange(backend, 0, count * side)
        stacked[every_row, every_row % side] = self.diagonal[index]
        return backend.xp.reshape(stacked, (count, side, side))

    @property
    def values(self) -> Any:
        return self.off.data

    def with_values(self, values: Array, diagonal: Array) -> CsrMatrix:
        off = self._with_values(values)
        return CsrMatrix(self.backend, off, cast(diagonal, values.dtype), self.pattern)

    def _has_pattern_of(self, other: CsrMatrix) -> bool:
        if self.off.indices is other.off.indices and self.off.indptr is other.off.indptr:
            return True
        if self.off.nnz != other.off.nnz:
            return False
        pairs = ((self.off.indptr, other.off.indptr), (self.off.indices, other.off.indices))
        return all(self.backend.xp.all(ours == theirs) for ours, theirs in pairs)

    def values_of(self, other: Symmetric) -> Any:
        xp = self.backend.xp
        if not isinstance(other, CsrMatrix):
            return other.dense()[self.entries()[:2]]
        ours = self.off
        theirs = other.off
        if self._has_pattern_of(other):
            return theirs.data
        if not theirs.nnz:
            return xp.zeros_like(ours.data, dtype=other.dtype)
        wanted = self._flat_positions()
        keys = other._flat_positions()
        order = xp.argsort(keys)
        at = order[xp.minimum(xp.searchsorted(keys[order], wanted), theirs.nnz - 1)]
        return xp.where(keys[at] == wanted, theirs.data[at], 0.0)

    def _flat_positions(self) -> Array:
        rows, columns, _ = self.entries()
        return cast(rows, self.backend.xp.int64) * self.size + columns

    def outer(self, factors: Array) -> Array:
        xp = self.backend.xp
        rows, columns, values = self.entries()

        def dots(part: slice) -> Array:
            return xp.sum(factors[rows[part]] * factors[columns[part]], axis=1)

        sums = map_chunks(
            self.backend, dots, slices(self.backend, values.shape[0], factors.shape[1])
        )
        return xp.concat([factors[:0, 0], *sums])

    def total(self, function: Callable[..., Array], *values: Array) -> float:
        xp = self.backend.xp
        parts = slices(self.backend, self.off.nnz, 1)
        return float(
            sum(xp.sum(function(*(as_float64(array[part]) for array in values))) for part in parts)
        )

    def pairs(self, other: Symmetric) -> Iterator[Pairs]:
        everything = (*self.entries(), self.values_of(other))
        for part in slices(self.backend, self.off.nnz, 1, temporaries=16):
            above = self.backend.xp.nonzero(everything[0][part] < everything[1][part])[0]
            if above.shape[0]:
                yield Pairs(*(array[part][above] for array in everything))

    def with_submatrices(self, parts: Iterable[tuple[np.ndarray, Symmetric]]) -> Symmetric:
        result = None
        for members, block in parts:
            if members.size == self.size:
                return block
            if result is None:
                rows = self.backend.row_indices(self.off)
                diagonal = self.backend.xp.asarray(self.diagonal, copy=True)
                result = CsrMatrix(self.backend, self._with_values(self.values.copy()), diagonal)
            chosen = self._places(members)[0]
            result.values[chosen[rows]] = block.values
            result.diagonal[chosen] = block.diagonal
        return result or self

    def embedded(self, members: np.ndarray, diagonal: Array) -> CsrMatrix:
        backend = self.backend
        size = diagonal.shape[0]
        off = self.off
        # Each row starts where the next member's row does, so those of the others are empty.
        members_before = np.searchsorted(members, np.arange(size + 1))
        indptr = off.indptr[backend.asarray(members_before)]
        indices = backend.asarray(members, off.indices.dtype)[off.indices]
        wider = backend.csr(off.data, indices, indptr, shape=(size, size))
        return CsrMatrix(backend, wider, diagonal)

    def submatrix(self, members: np.ndarray) -> Symmetric:
        if np.array_equal(members, np.arange(self.size)):
            return self
        index = self.backend.asarray(members, self.backend.xp.int64)
        rows, columns, values = self._rows_of(index)
        off = self.backend.csr_of_entries(values, rows, cast(columns, rows.dtype), members.size)
        return CsrMatrix(self.backend, off, self.diagonal[index])


def _scattered(
    backend: Backend, shape: tuple[int, int], rows: Array, columns: Array, values: Array
) -> Array:
    """Make a dense array from its non-zeros."""
    flat = zeros(backend, math.prod(shape), values.dtype)
    for part in slices(backend, values.shape[0], 1):
        positions = cast(rows[part], backend.xp.int64) * shape[1] + columns[part]
        flat = backend.scatter(flat, positions, values[part])
    return backend.xp.reshape(flat, shape)


def _diagonal_csr(backend: Backend, diagonal: Array) -> SparseArray:
    size = diagonal.shape[0]
    steps = backend.asarray(np.arange(size + 1, dtype=np.int32))
    return backend.csr(diagonal, steps[:-1], steps, shape=(size, size))
