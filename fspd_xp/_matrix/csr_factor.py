"""How a CSR matrix is factored, and what that will cost.

The host has LAPACK's band Cholesky and SuperLU. CuPy has no sparse Cholesky, so a device reduces a
band in batched steps, and takes a dense copy of anything else.
If that does not fit, the host does it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import HOST, Array, SparseArray, itemsize, to_host, zeros
from fspd_xp._matrix import cyclic_reduction
from fspd_xp._matrix.cyclic_reduction import CyclicCholesky
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp._matrix.symmetric import Factor

if TYPE_CHECKING:
    from fspd_xp._matrix.csr import CsrMatrix
    from fspd_xp._matrix.sparse_factor import Ordering

_FILLS_IN = "A sparser estimate fills less: try Threshold(max_density=...) or Band()."


class _Densely:
    def __init__(self, matrix: CsrMatrix) -> None:
        self.operations = matrix.size**3 / 3
        self.bytes = 2.0 * matrix.size**2 * itemsize(matrix.backend.xp, matrix.dtype)

    def factor(self, matrix: CsrMatrix) -> Factor | None:
        backend = matrix.backend
        if backend is HOST or (backend.can_factor(matrix.size) and backend.memory.fits(self.bytes)):
            return DenseMatrix(backend, matrix.dense()).factor()
        off = to_host(matrix.off)
        if (on_host := _OnHost(off).factor_parts(off, to_host(matrix.diagonal))) is None:
            return None
        return Factor(lambda rhs: backend.asarray(on_host.solve(to_host(rhs))), on_host.logdet)


class _OnHost:
    def __init__(self, off: SparseArray) -> None:
        from fspd_xp._matrix.sparse_factor import Ordering

        self._ordering: Ordering = Ordering.of(off)
        self.operations = self._ordering.operations
        self.bytes = self._ordering.bytes

    def factor(self, matrix: CsrMatrix) -> Factor | None:
        return self.factor_parts(matrix.off, np.asarray(matrix.diagonal))

    def factor_parts(self, off: SparseArray, diagonal: np.ndarray) -> Factor | None:
        if not HOST.memory.fits(self._ordering.bytes):
            self._ordering = self._ordering.by_minimum_degree(off)
            self.bytes = self._ordering.bytes
        return self._ordering.factor(off, diagonal)


class _AsBand:
    def __init__(self, matrix: CsrMatrix) -> None:
        self._count, self._side = cyclic_reduction.blocks_for(matrix.size, matrix.reach)
        self.operations = matrix.size * (max(matrix.reach, 16) + 1.0) ** 2
        band = self._count * self._side**2 * cyclic_reduction.COPIES
        rest = 6 * min(matrix.size, max(_limits.REDUCE_BAND_TO, 2 * self._side)) ** 2
        self.bytes = float(band + rest) * itemsize(matrix.backend.xp, matrix.dtype)

    def factor(self, matrix: CsrMatrix) -> Factor | None:
        backend = matrix.backend
        xp = backend.xp
        backend.memory.require(self.bytes, "Factorising this band", _FILLS_IN)
        factor = CyclicCholesky.of(backend, _block_rows(matrix, self._count, self._side))
        if factor is None:
            return None
        count, side, size = self._count, self._side, matrix.size

        def solve(rhs: Array) -> Array:
            padding = zeros(backend, (count * side - size, rhs.shape[1]), rhs.dtype)
            blocks = xp.reshape(xp.concat([rhs, padding]), (count, side, -1))
            solved = factor.backward(factor.forward(blocks))
            return xp.reshape(solved, (count * side, -1))[:size, :]

        return Factor(solve, lambda: float(factor.logdet()))


def _block_rows(matrix: CsrMatrix, count: int, side: int) -> Array:
    """Cut a band into (count, side, 2 · side) block rows, with the identity beyond its end."""
    backend = matrix.backend
    rows = np.arange(count * side)
    # With the block to its left too, a row has room for all its entries: (i, j) goes to starts[i] +
    # j.
    starts = 3 * side * rows - side * (rows // side - 1)
    own_rows, columns, values = matrix.entries()
    flat = zeros(backend, 3 * side * rows.size, matrix.dtype)
    flat = backend.scatter(flat, backend.asarray(starts)[own_rows] + columns, values)
    ones = backend.asarray(np.ones(rows.size - matrix.size), matrix.dtype)
    diagonal = backend.xp.concat([matrix.diagonal, ones])
    flat = backend.scatter(flat, backend.asarray(starts + rows), diagonal)
    return backend.xp.reshape(flat, (count, side, 3 * side))[..., side:]


#: Each has `operations`, `bytes` and `factor`.
Plan: TypeAlias = _Densely | _OnHost | _AsBand


def plan_for(matrix: CsrMatrix) -> Plan:
    """The way to factor it."""
    dense = _Densely(matrix)
    if matrix.size <= _limits.DENSE_FACTOR_UP_TO:
        return dense
    if matrix.backend is HOST:
        return _OnHost(matrix.off)
    band = _AsBand(matrix)
    return band if band.bytes < dense.bytes else dense
