"""A symmetric matrix held as a dense array of any backend."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import (
    HOST,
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
from fspd_xp._matrix.products import vector_products
from fspd_xp._matrix.symmetric import Factor, OffDiagonal, Pairs, StoredEntries, Symmetric
from fspd_xp._parallel import threads
from fspd_xp._parallel.threads import from_rows, map_chunks


class DenseMatrix(Symmetric):
    """A symmetric matrix as a (p, p) array.

    It is worked through in chunks of rows, so that no temporary is as large as the matrix.
    """

    def __init__(self, backend: Backend, array: Array, overwrite: bool = False) -> None:
        self.backend = backend
        self._overwrite = overwrite
        self.array = array
        self.diagonal = backend.xp.asarray(backend.xp.linalg.diagonal(array), copy=True)

    @functools.cached_property
    def _survey(self) -> tuple[int, OffDiagonal]:
        backend = self.backend
        xp = backend.xp
        array = backend.by_rows(self.array)
        ones = backend.asarray(np.ones(self.size))

        def survey(rows: slice) -> tuple[Array, Array, Array]:
            sizes = as_float64(xp.abs(array[rows, :]))
            count = xp.count_nonzero(sizes > 0)
            sizes = backend.set_diagonal(sizes, 0.0, rows.start)
            return count, sizes @ ones, backend.row_squares(sizes)

        counts, radius, squares = zip(
            *map_chunks(backend, survey, slices(backend, *array.shape)), strict=True
        )
        return int(xp.sum(xp.stack(counts))), OffDiagonal(xp.concat(radius), xp.concat(squares))

    @property
    def nonzeros(self) -> int:
        return self._survey[0]

    @property
    def off_diagonal(self) -> OffDiagonal:
        return self._survey[1]

    def __matmul__(self, other: Array) -> Array:
        return self.array @ other

    def products(self) -> AbstractContextManager[Callable[[Array], Array]]:
        if self.dtype != self.backend.xp.float64:
            return super().products()
        return vector_products(self.backend, self.array)

    def plus_outer(self, loadings: Array) -> DenseMatrix:
        """The matrix plus ``loadings @ loadings.T``."""
        backend = self.backend
        xp = backend.xp
        p = self.size
        array = self.array
        if not self._overwrite:
            self._require_copy(self.bytes)
            array = xp.asarray(array, copy=True)
        # One triangle is mirrored, since a matrix product need not round (i, j) like (j, i).
        height = max(backend.chunk_of(p * p) // p, min(loadings.shape[1], 128), 1)
        for top in range(0, p, height):
            rows = slice(top, min(top + height, p))
            rest = slice(top, p)
            block = array[rows, rest]
            if loadings.shape[1] > _limits.FACTORS_SINGLY_UP_TO:
                block = block + loadings[rows, :] @ loadings[rest, :].T
            else:
                for column in xp.unstack(loadings, axis=1):
                    block = block + column[rows, None] * column[rest]
            block = xp.triu(block, k=1)
            array = backend.assign(array, (rest, rows), block.T)
            array = backend.assign(array, (rows, rest), xp.tril(array[rows, rest]) + block)
        diagonal = self.diagonal + xp.sum(loadings**2, axis=1)
        return DenseMatrix(backend, backend.set_diagonal(array, diagonal))

    def disposable(self) -> DenseMatrix:
        return DenseMatrix(self.backend, self.array, overwrite=True)

    def mapped(self, change: Callable[[StoredEntries], Array], diagonal: Array) -> DenseMatrix:
        backend = self.backend
        shape = (self.size, self.size)
        if not self._overwrite:
            self._require_copy(self.bytes)
        old = self.array if self._overwrite else backend.by_rows(self.array)

        def new_rows(rows: slice) -> Array:
            return change(StoredEntries(old[rows, :], lambda v: v[rows, None], lambda v: v))

        out = self.array if self._overwrite else None
        array = from_rows(backend, shape, self.dtype, slices(backend, *shape), new_rows, out)
        return DenseMatrix(backend, backend.set_diagonal(array, cast(diagonal, self.dtype)))

    def dense(self) -> Array:
        return self.array

    def csr(self) -> SparseArray:
        backend = self.backend
        xp = backend.xp
        rows = []
        columns = []
        values = []
        for chunk in slices(backend, self.size, self.size):
            flat = xp.reshape(self.array[chunk, :], (-1,))
            positions = xp.nonzero(flat != 0)[0]
            rows.append(cast(positions // self.size + chunk.start, xp.int32))
            columns.append(cast(positions % self.size, xp.int32))
            values.append(xp.take(flat, positions))
        return backend.csr_of_entries(
            xp.concat(values), xp.concat(rows), xp.concat(columns), self.size
        )

    def factor(self) -> Factor | None:
        backend = self.backend
        xp = backend.xp
        backend.memory.require(
            0 if self._overwrite and backend is HOST else self.bytes,
            "A Cholesky factorisation",
            "Free some memory, or do without it.",
        )
        with threads.alone_below(self.size, _limits.FACTOR_THREADS_FROM):
            lower = backend.cholesky(self.array, self._overwrite)
        if lower is None:
            return None

        def logdet() -> float:
            return 2 * float(np.log(backend.to_host(xp.linalg.diagonal(lower)), dtype=float).sum())

        return Factor(
            solve=functools.partial(backend.cholesky_solve, lower),
            whiten=functools.partial(backend.lower_solve, lower),
            colorize=lower.__matmul__,
            logdet=logdet,
        )

    def components(self) -> np.ndarray:
        from scipy.sparse import csr_array, vstack
        from scipy.sparse.csgraph import connected_components

        backend = self.backend
        xp = backend.xp
        linked = self.array[0, :] != 0
        chunks = list(slices(backend, self.size, self.size))
        # Most full matrices have every variable within two steps of the first.
        if xp.all(xp.concat([xp.any((self.array[r, :] != 0) & linked, axis=1) for r in chunks])):
            return np.zeros(self.size, int)
        support = vstack([csr_array(backend.to_host(self.array[rows, :] != 0)) for rows in chunks])
        return np.asarray(connected_components(support, directed=False)[1])

    def blocks(self, members: np.ndarray) -> Array:
        xp = self.backend.xp
        index = self.backend.asarray(members, self.backend.xp.int64)
        positions = index[:, :, None] * self.size + index[:, None, :]
        entries = xp.take(xp.reshape(self.array, (-1,)), xp.reshape(positions, (-1,)))
        return xp.reshape(entries, positions.shape)

    @property
    def values(self) -> Array:
        return self.array

    def with_values(self, values: Array, diagonal: Array) -> DenseMatrix:
        return DenseMatrix(
            self.backend, self.backend.set_diagonal(values, cast(diagonal, values.dtype))
        )

    def values_of(self, other: Symmetric) -> Array:
        return other.dense()

    def outer(self, factors: Array) -> Array:
        backend = self.backend
        xp = backend.xp
        p = self.size
        product = zeros(backend, (p, p), factors.dtype)
        for rows in slices(backend, p, p):  # mirrored, as a product need not be exactly symmetric
            block = xp.triu(factors[rows, :] @ factors[rows.start :, :].T, k=1)
            product = backend.assign(product, (rows, slice(rows.start, p)), block)
            place = (slice(rows.start, p), rows)
            product = backend.assign(product, place, product[place] + block.T)
        return product

    def total(self, function: Callable[..., Array], *values: Array) -> float:
        backend = self.backend
        xp = backend.xp

        def of_rows(rows: slice) -> Array:
            terms = function(*(as_float64(array[rows, :]) for array in values))
            return xp.sum(backend.set_diagonal(terms, 0.0, rows.start))

        return float(
            xp.sum(xp.stack(map_chunks(backend, of_rows, slices(backend, self.size, self.size))))
        )

    def pairs(self, other: Symmetric) -> Iterator[Pairs]:
        backend = self.backend
        p = self.size
        first = backend.by_rows(self.array)
        second = backend.by_rows(other.dense())
        index = arange(backend, 0, p)
        for rows in slices(backend, p, p, temporaries=16):
            blocks = (backend.xp.triu(array[rows, rows.start :], k=1) for array in (first, second))
            yield Pairs(index[rows, None], index[None, rows.start :], *blocks)

    def with_submatrices(self, parts: Iterable[tuple[np.ndarray, Symmetric]]) -> Symmetric:
        blocks = []
        for members, block in parts:
            if members.size == self.size:
                return block
            blocks.append((members[None, :], block.dense()[None, ...]))
        return self.with_blocks(blocks)

    def embedded(self, members: np.ndarray, diagonal: Array) -> DenseMatrix:
        backend = self.backend
        xp = backend.xp
        shape = (diagonal.shape[0],) * 2
        self._require_copy(math.prod(shape) * itemsize(xp, self.dtype))
        inside, place = self._places(members, shape[0])

        def rows_of(rows: slice) -> Array:
            block = xp.take(xp.take(self.array, place[rows], axis=0), place, axis=1)
            return xp.where(inside[rows, None] & inside, block, 0.0)

        array = from_rows(backend, shape, self.dtype, slices(backend, *shape), rows_of)
        return DenseMatrix(backend, backend.set_diagonal(array, diagonal))

    def submatrix(self, members: np.ndarray) -> Symmetric:
        if np.array_equal(members, np.arange(self.size)):
            return self
        xp = self.backend.xp
        index = self.backend.asarray(members, self.backend.xp.int64)
        return DenseMatrix(self.backend, xp.take(xp.take(self.array, index, axis=0), index, axis=1))
