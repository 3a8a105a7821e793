"""A symmetric matrix held in compressed sparse rows, by SciPy or by CuPy."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, arange, cast, itemsize, slices, wide, zeros
from fspd_xp._backend.base import Backend
from fspd_xp._backend.host import HOST
from fspd_xp._matrix.band_storage import filled_band
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp._matrix.products import band_products, vector_products
from fspd_xp._matrix.symmetric import Factor, OffDiagonal, Pairs, Symmetric
from fspd_xp._parallel.chunks import map_chunks

if TYPE_CHECKING:
    from fspd_xp._matrix.sparse_factor import Ordering

#: Peak bytes for each non-zero while a CSR result is assembled, repaired and handed over.
BYTES_PER_NONZERO = 48
FEWER_ENTRIES = (
    "Bound the non-zeros with Threshold(max_density=...) or Band(max_width=...), or take out "
    "common factors with POET()."
)


class CsrMatrix(Symmetric):
    """The diagonal is kept apart, since the repair changes it and only scales the rest."""

    def __init__(self, backend: Backend, off: Any, diagonal: Array) -> None:
        self.backend = backend
        self.off = off
        self.diagonal = diagonal

    @classmethod
    def from_sparse(cls, backend: Backend, matrix: Any) -> CsrMatrix:
        """Take a symmetric CSR array with sorted, distinct indices."""
        # Not eliminate_zeros: the cuSPARSE routine behind it has dropped negative entries too.
        xp, rows = backend.xp, matrix.tocoo(copy=False).row
        keep = (rows != matrix.indices) & (matrix.data != 0)
        kept_before = xp.cumulative_sum(keep, dtype=matrix.indptr.dtype, include_initial=True)
        parts = (matrix.data[keep], matrix.indices[keep], kept_before[matrix.indptr])
        return cls(backend, backend.sparse.csr_array(parts, shape=matrix.shape), matrix.diagonal())

    @classmethod
    def from_upper(
        cls, backend: Backend, rows: Array, columns: Array, values: Array, diagonal: Array
    ) -> CsrMatrix:
        """Assemble from the distinct, non-zero entries above the diagonal."""
        shape = (diagonal.shape[0],) * 2
        upper = backend.sparse.coo_array((values, (rows, columns)), shape=shape).tocsr()
        return cls(backend, upper + upper.T.tocsr() if upper.nnz else upper, diagonal)

    def _with_values(self, values: Array) -> Any:
        off = self.off
        return self.backend.sparse.csr_array((values, off.indices, off.indptr), shape=off.shape)

    def entries(self) -> tuple[Array, Array, Array]:
        """Rows, columns and values of the off-diagonal non-zeros, in row order."""
        return self.off.tocoo(copy=False).row, self.off.indices, self.off.data

    @functools.cached_property
    def nonzeros(self) -> int:
        return int(self.off.nnz) + int(self.backend.xp.count_nonzero(self.diagonal))

    @functools.cached_property
    def off_diagonal(self) -> OffDiagonal:
        backend = self.backend
        ones = zeros(backend, self.size) + 1
        sizes = wide(backend.xp.abs(self.off.data))
        radius = self._with_values(sizes) @ ones
        sizes *= sizes
        return OffDiagonal(radius, self._with_values(sizes) @ ones)

    @functools.cached_property
    def reach(self) -> int:
        rows, columns, _ = self.entries()
        return int(self.backend.xp.max(columns - rows)) if self.off.nnz else 0

    def __matmul__(self, other: Array) -> Array:
        product = self.off @ other
        product += (self.diagonal if other.ndim == 1 else self.diagonal[:, None]) * other
        return product

    @functools.cached_property
    def _band(self) -> np.ndarray | None:
        return filled_band(self.off) if self.backend is HOST else None

    @contextlib.contextmanager
    def products(self) -> Iterator[Callable[[Array], Array]]:
        band = self._band
        with (
            vector_products(self.backend, self.off)
            if band is None
            else band_products(band) as multiply
        ):
            yield lambda vector: multiply(vector) + self.diagonal * vector

    def _from_parts(self, values: Array, diagonal: Array) -> CsrMatrix:
        backend = self.backend
        off = self._with_values(cast(values, self.dtype))
        return CsrMatrix(backend, off, cast(diagonal, self.dtype))

    def rebuilt(self, factor: Any, diagonal: Array) -> CsrMatrix:
        if not isinstance(factor, float):
            factor = factor[self.off.indices]
        return self._from_parts(self.off.data * factor, diagonal)

    def rescaled(self, scale: Array, diagonal: Array) -> CsrMatrix:
        rows, columns, values = self.entries()
        return self._from_parts(values * (scale[rows] * scale[columns]), diagonal)

    def astype(self, dtype: Any) -> CsrMatrix:
        if dtype == self.dtype:
            return self
        off = self._with_values(cast(self.off.data, dtype))
        return CsrMatrix(self.backend, off, cast(self.diagonal, dtype))

    def dense(self) -> Array:
        self.backend.memory.require(
            self._dense_bytes() + 4 * self.off.nnz,
            f"A dense {self.size:,} × {self.size:,} matrix",
            "Work with the sparse matrix instead.",
        )
        if self.backend is HOST:
            return HOST.set_diagonal(self.off.toarray(order="C"), self.diagonal)
        # CuPy's toarray sorts a copy of the entries, and makes two dense arrays.
        array, (rows, columns, values) = (
            zeros(self.backend, self.off.shape, self.dtype),
            self.entries(),
        )
        for part in slices(self.backend, values.shape[0], 1):
            array[rows[part], columns[part]] = values[part]
        return self.backend.set_diagonal(array, self.diagonal)

    def _dense_bytes(self) -> int:
        return self.size**2 * itemsize(self.backend.xp, self.dtype)

    def csr(self) -> Any:
        self.backend.memory.require(self.bytes, "The sparse result", FEWER_ENTRIES)
        return self.off + _diagonal_csr(self.backend, self.diagonal)

    @property
    def _factors_sparsely(self) -> bool:
        """CuPy has no sparse Cholesky, so a device factors a dense copy."""
        return self.backend is HOST and self.size > _limits.DENSE_FACTOR_UP_TO

    @functools.cached_property
    def _ordering(self) -> Ordering:
        from fspd_xp._matrix.sparse_factor import Ordering

        return Ordering.of(self.off)

    def factor(self) -> Factor | None:
        if self._factors_sparsely:
            if not HOST.memory.fits(self._ordering.bytes):
                self._ordering = self._ordering.by_minimum_degree(self.off)
            return self._ordering.factor(self.off, np.asarray(self.diagonal))
        return DenseMatrix(self.backend, self.dense()).factor()

    @property
    def bytes(self) -> float:
        return (itemsize(self.backend.xp, self.dtype) + 4) * (self.off.nnz + self.size)

    def factor_cost(self, spare: float = 0) -> float:
        cost = self._ordering.operations if self._factors_sparsely else self.size**3 / 3
        return cost if self.backend.memory.fits(self.factor_bytes + spare) else math.inf

    @property
    def factor_bytes(self) -> float:
        return self._ordering.bytes if self._factors_sparsely else 2 * self._dense_bytes()

    def components(self) -> np.ndarray:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        indices, indptr = map(self.backend.to_host, (self.off.indices, self.off.indptr))
        support = csr_array((np.ones(indices.size, bool), indices, indptr), shape=self.off.shape)
        return np.asarray(connected_components(support, directed=False)[1])

    def _rows_of(self, members: Array) -> tuple[Array, Array, Array]:
        """The entries of whole components, with the variables renumbered as in `members`."""
        position = zeros(self.backend, self.size, self.backend.xp.int64)
        position[members] = arange(self.backend, 0, members.shape[0])
        chosen = self.off[members].tocoo()
        return chosen.row, position[chosen.col], chosen.data

    def blocks(self, members: np.ndarray) -> Array:
        backend, (count, side) = self.backend, members.shape
        index = backend.asarray(members.ravel(), backend.xp.int64)
        rows, columns, values = self._rows_of(index)
        stacked = zeros(backend, (count * side, side), self.dtype)
        stacked[rows, columns % side] = values
        every_row = arange(backend, 0, count * side)
        stacked[every_row, every_row % side] = self.diagonal[index]
        return backend.xp.reshape(stacked, (count, side, side))

    def with_blocks(self, blocks: Sequence[tuple[np.ndarray, Array]]) -> CsrMatrix:
        if not blocks:
            return self
        xp, (values, start, place) = self.backend.xp, self._block_table(blocks)
        rows, columns, old = self.entries()

        def replaced(old: Array, first: Array, offset: Array) -> Array:
            return xp.where(first >= 0, values[xp.where(first >= 0, first + offset, 0)], old)

        off = replaced(old, start[rows], place[columns])
        return self._from_parts(off, replaced(self.diagonal, start, place))

    @property
    def values(self) -> Any:
        return self.off.data

    def with_values(self, values: Array, diagonal: Array) -> CsrMatrix:
        return CsrMatrix(self.backend, self._with_values(values), cast(diagonal, values.dtype))

    def values_of(self, other: Symmetric) -> Any:
        xp = self.backend.xp
        if not isinstance(other, CsrMatrix):
            return other.dense()[self.entries()[:2]]
        ours, theirs = self.off, other.off
        if ours.nnz == theirs.nnz and xp.all(ours.indices == theirs.indices) & xp.all(
            ours.indptr == theirs.indptr
        ):
            return theirs.data
        if not theirs.nnz:
            return xp.zeros_like(ours.data, dtype=other.dtype)
        wanted, keys = (
            cast(m.entries()[0], xp.int64) * self.size + m.off.indices for m in (self, other)
        )
        order = xp.argsort(keys)
        at = order[xp.minimum(xp.searchsorted(keys[order], wanted), theirs.nnz - 1)]
        return xp.where(keys[at] == wanted, theirs.data[at], 0.0)

    def outer(self, factors: Array) -> Array:
        xp, (rows, columns, values) = self.backend.xp, self.entries()

        def dots(part: slice) -> Array:
            return xp.sum(factors[rows[part]] * factors[columns[part]], axis=1)

        sums = map_chunks(
            self.backend, dots, slices(self.backend, values.shape[0], factors.shape[1])
        )
        return xp.concat([factors[:0, 0], *sums])

    def total(self, function: Callable[..., Array], *values: Array) -> float:
        xp, parts = self.backend.xp, slices(self.backend, self.off.nnz, 1)
        return float(
            sum(xp.sum(function(*(wide(array[part]) for array in values))) for part in parts)
        )

    def pairs(self, other: Symmetric) -> Iterator[Pairs]:
        everything = (*self.entries(), self.values_of(other))
        for part in slices(self.backend, self.off.nnz, 1, temporaries=16):
            above = self.backend.xp.nonzero(everything[0][part] < everything[1][part])[0]
            if above.shape[0]:
                yield Pairs(*(array[part][above] for array in everything))

    def block(self, members: np.ndarray) -> Array:
        (rows, columns, values), (inside, place) = self.entries(), self._places(members)
        both, block = (
            inside[rows] & inside[columns],
            zeros(self.backend, (members.size,) * 2, self.dtype),
        )
        block[place[rows[both]], place[columns[both]]] = values[both]
        return self.backend.set_diagonal(block, self.diagonal[inside])

    def plus_block(self, members: np.ndarray, block: Array) -> CsrMatrix:
        (rows, columns, values), (inside, place) = self.entries(), self._places(members)
        added = self.backend.xp.where(
            inside[rows] & inside[columns], block[place[rows], place[columns]], 0.0
        )
        return self.with_values(values + added, self.diagonal)

    def with_submatrix(self, members: np.ndarray, block: Symmetric) -> Symmetric:
        if members.size == self.size:
            return block
        chosen = self._places(members)[0]
        values, diagonal = self.values.copy(), self.backend.xp.asarray(self.diagonal, copy=True)
        values[chosen[self.entries()[0]]], diagonal[chosen] = block.values, block.diagonal
        return self.with_values(values, diagonal)

    def embedded(self, members: np.ndarray, diagonal: Array) -> CsrMatrix:
        backend = self.backend
        size = diagonal.shape[0]
        off = self.off
        # Each row starts where the next member's row does, so those of the others are empty.
        members_before = np.searchsorted(members, np.arange(size + 1))
        indptr = off.indptr[backend.asarray(members_before)]
        indices = backend.asarray(members, off.indices.dtype)[off.indices]
        wider = backend.sparse.csr_array((off.data, indices, indptr), shape=(size, size))
        return CsrMatrix(backend, wider, diagonal)

    def submatrix(self, members: np.ndarray) -> Symmetric:
        if members.size == self.size:
            return self
        index = self.backend.asarray(members, self.backend.xp.int64)
        rows, columns, values = self._rows_of(index)
        entries = (values, (rows, cast(columns, rows.dtype)))
        off = self.backend.sparse.coo_array(entries, shape=(members.size,) * 2).tocsr()
        return CsrMatrix(self.backend, off, self.diagonal[index])


def _diagonal_csr(backend: Backend, diagonal: Array) -> Any:
    size = diagonal.shape[0]
    steps = cast(arange(backend, 0, size + 1), backend.xp.int32)
    return backend.sparse.csr_array((diagonal, steps[:-1], steps), shape=(size, size))
