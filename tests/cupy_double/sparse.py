"""cupyx.scipy.sparse on SciPy, with the differences that matter."""

import copy

import numpy as np
import scipy.sparse

from tests.cupy_double.arrays import Recorded, current, gpu, ndarray, record, unwrap, wrap


class _Sparse(Recorded):
    def __init__(self, source, shape=None, dtype=None):
        record(self._real_name, [k for k, v in {"shape": shape, "dtype": dtype}.items() if v])
        if scipy.sparse.issparse(source):
            gpu.uploads.append(source.data.nbytes)
            source = source.copy()
        else:
            source = source._own() if isinstance(source, _Sparse) else unwrap(source)
        self._matrix, self._device = self._build(source, shape=shape, dtype=dtype), current()
        if self._matrix.dtype.kind not in "bfc":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")

    def _own(self):
        unwrap(self._part("data"))  # checks the device
        return self._matrix

    def _part(self, name):
        return ndarray(getattr(self._matrix, name), self._device)

    def _call(self, name, *args, **kwargs):
        record(f"{self._real_name}.{name}", kwargs)
        return _adopt(getattr(self._own(), name)(*args, **kwargs))

    def _set_data(self, values):
        self._matrix.data = unwrap(values)

    def __copy__(self):
        return _adopt(copy.copy(self._own()))

    data = property(lambda self: self._part("data"), _set_data)
    shape = property(lambda self: self._matrix.shape)
    dtype = property(lambda self: self._matrix.dtype)
    format = property(lambda self: self._matrix.format)
    ndim = property(lambda self: 2)
    nnz = property(lambda self: self._matrix.nnz)
    T = property(lambda self: _adopt(self._own().T))

    def get(self):
        gpu.syncs += 1
        gpu.downloads.append(self._matrix.data.nbytes)
        return self._matrix.copy()

    def tocsr(self):
        gpu.syncs += self._matrix.format == "coo"
        return self._call("tocsr")

    def __matmul__(self, other):
        return wrap(np.asfortranarray(self._own() @ unwrap(other)))


for _name in ("copy", "tocoo", "toarray", "diagonal", "sum_duplicates"):
    setattr(_Sparse, _name, lambda self, _name=_name, **kwargs: self._call(_name, **kwargs))


class csr_array(_Sparse):
    _real_name, _build = "cupyx.scipy.sparse.csr_array", scipy.sparse.csr_array
    indices = property(lambda self: self._part("indices"))
    indptr = property(lambda self: self._part("indptr"))

    def _promise_canonical(self, is_canonical):
        """CuPy believes it, and cuSPARSE then relies on it."""
        record(f"{self._real_name}.has_canonical_format")
        assert self._matrix.has_canonical_format == is_canonical

    has_canonical_format = property(fset=_promise_canonical)

    def __getitem__(self, rows):
        gpu.syncs += 1
        return self._call("__getitem__", unwrap(rows))

    def _plus(self, sign, other):
        """cuSPARSE keeps the zeros that a sum makes."""
        gpu.syncs += 1
        a, b = self._own().tocoo(), other._own().tocoo()
        entries = np.concatenate([a.data, sign * b.data]), np.hstack([a.coords, b.coords])
        return _adopt(scipy.sparse.coo_array(entries, shape=a.shape).tocsr())

    def __add__(self, other):
        return self._plus(1, other)

    def __sub__(self, other):
        return self._plus(-1, other)


csr_matrix = csr_array


class csc_array(_Sparse):
    _real_name, _build = "cupyx.scipy.sparse.csc_array", scipy.sparse.csc_array


class coo_array(_Sparse):
    _real_name, _build = "cupyx.scipy.sparse.coo_array", scipy.sparse.coo_array
    row = property(lambda self: self._part("row"))
    col = property(lambda self: self._part("col"))


def _adopt(value):
    if not scipy.sparse.issparse(value):
        return wrap(value)
    adopted = object.__new__({"csr": csr_array, "csc": csc_array, "coo": coo_array}[value.format])
    adopted._matrix, adopted._device = value, current()
    return adopted


def issparse(value):
    record("cupyx.scipy.sparse.issparse")
    return isinstance(value, _Sparse)
