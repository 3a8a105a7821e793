"""Choose between the dense and the CSR form, and move a matrix between devices."""

from __future__ import annotations

from typing import Any

from fspd_xp import _limits
from fspd_xp._backend import HOST, Backend, backend_of, choose_backend, is_sparse
from fspd_xp._matrix.csr import CsrMatrix
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp._matrix.symmetric import Symmetric

#: Peak bytes for each non-zero on the way to CSR.
_CONVERSION_BYTES = 80


def wrap(array: Any) -> Symmetric:
    """View a dense or CSR array that is known to be symmetric as a `Symmetric`."""
    backend = backend_of(array)
    return (
        CsrMatrix.from_sparse(backend, array) if is_sparse(array) else DenseMatrix(backend, array)
    )


def for_products(matrix: Symmetric) -> Symmetric:
    """The matrix in float64, in the form that multiplies vectors fastest."""
    backend = matrix.backend
    p = matrix.size
    if isinstance(matrix, CsrMatrix):
        matrix = matrix.astype(backend.xp.float64)
        fill = matrix.density > _limits.DENSE_ABOVE and backend.memory.fits(16 * p * p)
        return DenseMatrix(backend, matrix.dense()) if fill else matrix
    if (
        backend.has_sparse
        and (backend is HOST or p >= _limits.GPU_SPARSE_FROM)
        and matrix.density < _limits.SPARSE_BELOW
        and backend.memory.fits(matrix.nonzeros * _CONVERSION_BYTES)
    ):
        matrix = CsrMatrix.from_sparse(backend, matrix.csr())
    elif (rows := backend.by_rows(matrix.dense())) is not matrix.dense():
        matrix = DenseMatrix(backend, rows)
    return matrix.astype(backend.xp.float64)


def moved(matrix: Symmetric, backend: Backend) -> Symmetric:
    """The matrix on the host or on a GPU, without anything that it has cached."""

    def there(array: Any) -> Any:
        return array if matrix.backend is backend else choose_backend(backend.name, array)[1]

    if isinstance(matrix, CsrMatrix):
        return CsrMatrix(backend, there(matrix.off), there(matrix.diagonal))
    return DenseMatrix(backend, there(matrix.dense()))
