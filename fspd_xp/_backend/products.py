"""Products of a symmetric host matrix with many vectors in turn. Memory speed bounds them."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg.blas import dsbmv, dsymv

from fspd_xp._backend import threads

Product = Callable[[np.ndarray], np.ndarray]

#: Non-zeros for each thread, below which waking it costs more than it saves.
_LEAST_SHARE = 200_000


@contextlib.contextmanager
def dense_products(array: np.ndarray) -> Iterator[Product]:
    """Read one triangle only."""
    fortran = np.asfortranarray(array.T if array.flags.c_contiguous else array)
    with threads.favour_scipy():
        yield lambda vector: dsymv(1.0, fortran, vector)


@contextlib.contextmanager
def band_products(band: np.ndarray) -> Iterator[Product]:
    """Read half of the entries, and no indices."""
    with threads.blas_limit(1):
        yield lambda vector: dsbmv(len(band) - 1, 1.0, band, vector, lower=True)


@contextlib.contextmanager
def csr_products(matrix: Any) -> Iterator[Product]:
    """Give each thread a run of rows."""
    count = min(threads.allowed(), max(1, matrix.nnz // _LEAST_SHARE))
    cuts = np.searchsorted(matrix.indptr, np.arange(count) * (matrix.nnz // count)).tolist()
    first, *others = (_rows(matrix, *ends) for ends in pairwise([*cuts, matrix.shape[0]]))

    def multiply(vector: np.ndarray) -> np.ndarray:
        pending = [pool.submit(part.__matmul__, vector) for part in others]
        return np.concatenate([first @ vector, *(future.result() for future in pending)])

    # Idle BLAS threads spin, and would take the cores.
    with threads.blas_limit(1), ThreadPoolExecutor(count, "fspd_xp") as pool:
        yield multiply


def _rows(matrix: Any, start: int, stop: int) -> Any:
    """A run of rows that shares the matrix's memory, where SciPy's constructor would copy."""
    part = scipy.sparse.csr_array((stop - start, matrix.shape[1]), dtype=matrix.dtype)
    entries = slice(matrix.indptr[start], matrix.indptr[stop])
    part.data, part.indices = matrix.data[entries], matrix.indices[entries]
    part.indptr = matrix.indptr[start : stop + 1] - matrix.indptr[start]
    return part
