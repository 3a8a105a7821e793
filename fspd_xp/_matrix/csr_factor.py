"""How a CSR matrix is factored, and what that will cost.

The host has LAPACK's band Cholesky and SuperLU. CuPy has no sparse Cholesky, so a device reduces a
band in batched steps, and takes a dense copy of anything else. If that does not fit, the host does
it. Throughout, `off` is the matrix without its diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import HOST, Array, SparseArray, itemsize, spread_rows, to_host, zeros
from fspd_xp._matrix import cyclic_reduction
from fspd_xp._matrix.cyclic_reduction import CyclicCholesky
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp._matrix.symmetric import Factor, Symmetric

_FILLS_IN = "A sparser estimate fills less: try Threshold(max_density=...) or Band()."


class _Densely:
    """Factor a dense copy."""

    def __init__(self, matrix: Symmetric) -> None:
        self.operations = matrix.size**3 / 3
        self.bytes = 2.0 * matrix.size**2 * itemsize(matrix.backend.xp, matrix.dtype)

    def factor(self, matrix: Symmetric, off: SparseArray) -> Factor | None:
        backend = matrix.backend
        if backend is HOST or (backend.can_factor(matrix.size) and backend.memory.fits(self.bytes)):
            return DenseMatrix(backend, matrix.dense()).factor()
        off = to_host(off)
        if (there := _OnHost(off).factor(matrix, off)) is None:
            return None

        def by_host(apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
            return lambda rhs: backend.asarray(apply(to_host(rhs)))

        return Factor(
            by_host(there.solve), by_host(there.whiten), by_host(there.colorize), there.logdet
        )


class _OnHost:
    """Factor by SciPy, in an order that fills little."""

    def __init__(self, off: SparseArray) -> None:
        from fspd_xp._matrix.sparse_factor import Ordering

        self.ordering = Ordering.of(off)
        self.operations = self.ordering.operations
        self.bytes = self.ordering.bytes

    def factor(self, matrix: Symmetric, off: SparseArray) -> Factor | None:
        if not HOST.memory.fits(self.ordering.bytes):
            self.ordering = self.ordering.by_minimum_degree(off)
            self.bytes = self.ordering.bytes
        return self.ordering.factor(off, to_host(matrix.diagonal))


class _AsBand:
    """Factor by cyclic reduction. With variable i at ``position[i]``, the band has this reach."""

    def __init__(self, matrix: Symmetric, reach: int, position: np.ndarray | None = None) -> None:
        self._position = position
        self._count, self._side = cyclic_reduction.blocks_for(matrix.size, reach)
        self.operations = matrix.size * (max(reach, 16) + 1.0) ** 2
        # Elements in the blocks of the reduction, and in the dense matrix at which it stops.
        band = self._count * self._side**2 * cyclic_reduction.COPIES
        rest = 6 * min(matrix.size, max(_limits.REDUCE_BAND_TO, 2 * self._side)) ** 2
        self.bytes = float(band + rest) * itemsize(matrix.backend.xp, matrix.dtype)

    def factor(self, matrix: Symmetric, off: SparseArray) -> Factor | None:
        backend = matrix.backend
        xp = backend.xp
        backend.memory.require(self.bytes, "Factorising this band", _FILLS_IN)
        factor = CyclicCholesky.of(backend, self._block_rows(matrix, off))
        if factor is None:
            return None
        count, side = self._count, self._side
        # The variables' places in the blocks, before and after whitening. The rest is padding.
        plain = np.arange(matrix.size) if self._position is None else self._position
        white = np.argsort(factor.order_of_blocks())[plain // side] * side + plain % side

        def into(places: np.ndarray, vectors: Array) -> Array:
            padded = spread_rows(backend, vectors, places, count * side)
            return xp.reshape(padded, (count, side, -1))

        def out_of(places: np.ndarray, blocks: Array) -> Array:
            return xp.take(xp.reshape(blocks, (count * side, -1)), backend.asarray(places), axis=0)

        return Factor(
            solve=lambda rhs: out_of(plain, factor.backward(factor.forward(into(plain, rhs)))),
            whiten=lambda rhs: out_of(white, factor.forward(into(plain, rhs))),
            colorize=lambda z: matrix @ out_of(plain, factor.backward(into(white, z))),  # C = AC⁻ᵀ
            logdet=lambda: float(factor.logdet()),
        )

    def _block_rows(self, matrix: Symmetric, off: SparseArray) -> Array:
        """Cut the band into (count, side, 2 · side) block rows, padded with the identity."""
        backend = matrix.backend
        count, side = self._count, self._side
        rows, columns, diagonal = backend.row_indices(off), off.indices, matrix.diagonal
        if self._position is not None:
            position = backend.asarray(self._position)
            rows, columns = position[rows], position[columns]
            diagonal = diagonal[backend.asarray(np.argsort(self._position))]

        # With the block to its left too, a row has room for all its entries.
        # Entry (i, j) goes to starts[i] + j.
        every = np.arange(count * side)
        starts = 3 * side * every - side * (every // side - 1)
        flat = zeros(backend, 3 * side * every.size, matrix.dtype)
        flat = backend.scatter(flat, backend.asarray(starts)[rows] + columns, off.data)
        ones = backend.asarray(np.ones(every.size - matrix.size), matrix.dtype)
        diagonal = backend.xp.concat([diagonal, ones])
        flat = backend.scatter(flat, backend.asarray(starts + every), diagonal)
        return backend.xp.reshape(flat, (count, side, 3 * side))[..., side:]


#: Each has `operations`, `bytes` and `factor`.
Plan: TypeAlias = _Densely | _OnHost | _AsBand


def plan_for(matrix: Symmetric, off: SparseArray, reorder: bool = False) -> Plan:
    """Choose the way to factor a matrix.

    With `reorder`, a device also finds a band whose variables are in another order. The host must
    look at the pattern for that, which only repays a factor that is kept.
    """
    backend = matrix.backend
    plans: list[Plan] = [_Densely(matrix)]
    if matrix.size <= _limits.DENSE_FACTOR_UP_TO:
        return plans[0]
    if backend is HOST:
        return _OnHost(off)
    plans.append(_AsBand(matrix, matrix.reach))
    if reorder and 0 < 2 * off.nnz < matrix.reach * matrix.size:
        parts = np.ones(off.nnz, bool), backend.to_host(off.indices), backend.to_host(off.indptr)
        ordering = _OnHost(HOST.csr(*parts, shape=off.shape)).ordering
        if ordering.order is not None:
            plans.append(_AsBand(matrix, ordering.width, np.argsort(ordering.order)))
    return min(plans, key=lambda plan: plan.bytes)
