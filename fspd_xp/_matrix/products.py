"""Products of a symmetric matrix with many vectors in turn. Memory speed bounds them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import HOST, Array, Backend, SparseArray
from fspd_xp._parallel import threads

Product: TypeAlias = Callable[[Any], Array]


def vector_products(backend: Backend, matrix: Any) -> AbstractContextManager[Product]:
    """A context with a function that multiplies a CSR or a dense float64 matrix by a vector."""
    if backend is not HOST:
        return contextlib.nullcontext(lambda vector: matrix @ vector)
    return (dense_products if isinstance(matrix, np.ndarray) else csr_products)(matrix)


@contextlib.contextmanager
def dense_products(array: np.ndarray) -> Iterator[Product]:
    """Multiply a dense symmetric matrix by vectors through BLAS, which reads one triangle."""
    from scipy.linalg.blas import dsymv

    fortran = np.asfortranarray(array.T if array.flags.c_contiguous else array)
    with threads.favour_scipy():
        yield lambda vector: dsymv(1.0, fortran, vector)


@contextlib.contextmanager
def band_products(band: np.ndarray) -> Iterator[Product]:
    """Read half of the entries, and no indices."""
    from scipy.linalg.blas import dsbmv

    with threads.blas_limit(1):
        yield lambda vector: dsbmv(len(band) - 1, 1.0, band, vector, lower=True)


@contextlib.contextmanager
def csr_products(matrix: SparseArray) -> Iterator[Product]:
    """Give each thread a run of rows."""
    count = min(threads.allowed(), max(1, matrix.nnz // _limits.NONZEROS_PER_THREAD))
    cuts = np.searchsorted(matrix.indptr, np.arange(count) * (matrix.nnz // count)).tolist()
    first, *others = (_rows(matrix, *ends) for ends in pairwise([*cuts, matrix.shape[0]]))

    def multiply(vector: np.ndarray) -> np.ndarray:
        pending = [pool.submit(part.__matmul__, vector) for part in others]
        return np.concatenate([first @ vector, *(future.result() for future in pending)])

    # Idle BLAS threads spin, and would take the cores.
    with threads.blas_limit(1), ThreadPoolExecutor(count, "fspd_xp") as pool:
        yield multiply


def _rows(matrix: SparseArray, start: int, stop: int) -> SparseArray:
    """A run of rows that shares the matrix's memory, where SciPy's constructor would copy."""
    part = HOST.sparse.csr_array((stop - start, matrix.shape[1]), dtype=matrix.dtype)
    entries = slice(matrix.indptr[start], matrix.indptr[stop])
    part.data = matrix.data[entries]
    part.indices = matrix.indices[entries]
    part.indptr = matrix.indptr[start : stop + 1] - matrix.indptr[start]
    return part
