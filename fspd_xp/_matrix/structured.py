"""An estimate in any of its forms: dense or CSR, with or without loadings."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import (
    HOST,
    Array,
    Backend,
    DType,
    SparseArray,
    as_float64,
    backend_of,
    cast,
    choose_backend,
    is_sparse,
)
from fspd_xp._backend.choose import to_host
from fspd_xp._backend.operands import dispatch_ufunc, from_the_left, operand
from fspd_xp._backend.tensors import with_gradient
from fspd_xp._errors import TooLargeError
from fspd_xp._matrix.csr import CsrMatrix
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp._matrix.symmetric import Symmetric
from fspd_xp._pickles import Restorable

#: Peak bytes for each non-zero on the way to CSR.
_CONVERSION_BYTES = 80


def wrap(array: Array | SparseArray) -> Symmetric:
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


@dataclass(frozen=True, eq=False)
class FactorMatrix(Restorable):
    """The matrix ``loadings @ loadings.T + residual``, which POET returns with ``sparse=True``.

    Attributes
    ----------
    loadings : array of shape (p, k)
    residual : CSR array of shape (p, p)

    Examples
    --------
    >>> import numpy as np, fspd_xp
    >>> x = fspd_xp.simulate.sample("m2", n=60, p=100)
    >>> matrix = fspd_xp.fspd(x, fspd_xp.POET(2), sparse=True).matrix
    >>> np.allclose(matrix @ np.ones(100), matrix.toarray().sum(axis=1))
    True
    """

    loadings: Any
    residual: Any

    @property
    def shape(self) -> tuple[int, int]:
        """The shape, (p, p)."""
        return (self.loadings.shape[0],) * 2

    @property
    def dtype(self) -> DType:
        """The dtype of the entries."""
        return self.loadings.dtype

    @property
    def ndim(self) -> int:
        """The number of axes, 2."""
        return 2

    __array_priority__ = 1000  # so that a CuPy array leaves ``v @ matrix`` to this class

    def __matmul__(self, other: Any) -> Any:
        loadings, residual = self.loadings, self.residual
        backend = backend_of(loadings)
        with backend.scope():
            values = operand(backend, other, self.shape[0], loadings.dtype, "the operand")
            backend.check_operand(values)
            product = residual @ values + loadings @ (loadings.T @ values)
        return with_gradient(product, other, self.__matmul__)

    def matvec(self, vector: Any) -> Any:
        """Multiply by a (p,) or (p, 1) vector, as SciPy's iterative solvers ask."""
        return self @ vector

    rmatvec = matvec

    def __rmatmul__(self, other: Any) -> Any:
        return from_the_left(self, other)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return dispatch_ufunc(self, ufunc, method, inputs, options)

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("A FactorMatrix is not stored densely, so an array needs a copy.")
        return np.asarray(dense_on_host(self), dtype)

    def diagonal(self) -> Any:
        """Give the (p,) diagonal of the sum, which holds the variances."""
        with backend_of(self.loadings).scope():
            return Structured.of(self).diagonal

    def toarray(self) -> Any:
        """The dense matrix, on the same device."""
        with backend_of(self.loadings).scope():
            return Structured.of(self).export(sparse=False)


@dataclass(frozen=True)
class Structured:
    """``part + loadings @ loadings.T``. Only `part` can be indefinite, so only it is repaired."""

    part: Symmetric
    loadings: Array | None = None
    #: A bound on the smallest eigenvalue of `part` that holds by construction, but for rounding.
    known_floor: float = -math.inf

    @classmethod
    def of(cls, matrix: Any) -> Structured:
        """View a matrix as users get it, which is what `export` returns, as an estimate."""
        if isinstance(matrix, FactorMatrix):
            return cls(wrap(matrix.residual), matrix.loadings)
        return cls(wrap(matrix))

    @property
    def diagonal(self) -> Array:
        """The diagonal of the sum."""
        if self.loadings is None:
            return self.part.diagonal
        return self.part.diagonal + self.part.backend.xp.sum(self.loadings**2, axis=1)

    @functools.cached_property
    def host_diagonal(self) -> np.ndarray:
        """The diagonal of the sum on the host, in float64."""
        if self.loadings is None:
            return self.part.host_diagonal
        return self.part.backend.to_host(as_float64(self.diagonal))

    def __matmul__(self, other: Array) -> Array:
        product = self.part @ other
        if self.loadings is None:
            return product
        return product + self.loadings @ (self.loadings.T @ other)

    def as_float64(self) -> Structured:
        """The estimate in float64."""
        loadings = None if self.loadings is None else as_float64(self.loadings)
        return Structured(self.part.astype(self.part.backend.xp.float64), loadings)

    def disposable(self) -> Structured:
        """The same estimate, for a last use: the next operation may overwrite it."""
        return Structured(self.part.disposable(), self.loadings)

    def rescaled(self, scale: Array, diagonal: Array | None = None) -> Structured:
        """Multiply entry (i, j) by ``scale[i] * scale[j]``.

        A `diagonal` that the caller knows exactly replaces the rounded one.
        """
        if diagonal is None or self.loadings is not None:
            diagonal = self.part.diagonal * scale * scale
        return Structured(self.part.rescaled(scale, diagonal), self.scaled_loadings(scale))

    def among(self, members: np.ndarray) -> Structured:
        """Take the estimate of some distinct variables, in the order of `members`."""
        backend = self.part.backend
        if self.loadings is None:
            return Structured(self.part.submatrix(members))
        loadings = backend.xp.take(self.loadings, backend.asarray(members), axis=0)
        return Structured(self.part.submatrix(members), loadings)

    def scaled_loadings(self, scale: float | Array) -> Array | None:
        """The loadings times a number, or with each row times its own."""
        if self.loadings is None:
            return None
        factor = scale if isinstance(scale, float) else scale[:, None]
        return cast(self.loadings * factor, self.loadings.dtype)

    def export(self, sparse: bool) -> Any:
        """The matrix as users get it."""
        if sparse:
            csr = self.part.csr()
            return csr if self.loadings is None else FactorMatrix(self.loadings, csr)
        if self.loadings is None:
            return self.part.dense()
        part = self.part
        if not isinstance(part, DenseMatrix):
            part = DenseMatrix(part.backend, part.dense(), overwrite=True)
        return part.plus_outer(self.loadings).array


def dense_on_host(matrix: Any) -> np.ndarray:
    """Turn a result's matrix into a NumPy array. It moves before it is made dense."""
    if isinstance(matrix, FactorMatrix):
        matrix = FactorMatrix(to_host(matrix.loadings), to_host(matrix.residual))
    elif not is_sparse(matrix := to_host(matrix)):
        return np.asarray(matrix)
    return np.asarray(Structured.of(matrix).export(sparse=False))


@contextlib.contextmanager
def advice_on_loadings(matrix: object) -> Iterator[None]:
    """Where a matrix with loadings is too large to make dense, advise a way that stays sparse."""
    try:
        yield
    except TooLargeError as error:
        if getattr(matrix, "loadings", None) is None:
            raise
        raise TooLargeError(
            "This needs the sum of the loadings and the residual as a dense matrix, which does "
            "not fit in memory. For a FactorMatrix m, repair the residual alone: "
            "FactorMatrix(m.loadings, repair(m.residual).matrix) is positive definite."
        ) from error
