"""What the Array API lacks, for generic, NumPy and CuPy arrays."""

from fspd_xp._backend.array import (
    Array,
    DType,
    Namespace,
    SparseArray,
    cast,
    float_type,
    itemsize,
    median,
    take_each,
    wide,
)
from fspd_xp._backend.base import Backend
from fspd_xp._backend.choose import backend_of, choose_backend, is_sparse, to_host
from fspd_xp._backend.host import HOST
from fspd_xp._backend.placement import arange, eye, slices, where_true, zeros

__all__ = [
    "HOST",
    "Array",
    "Backend",
    "DType",
    "Namespace",
    "SparseArray",
    "arange",
    "backend_of",
    "cast",
    "choose_backend",
    "eye",
    "float_type",
    "is_sparse",
    "itemsize",
    "median",
    "slices",
    "take_each",
    "to_host",
    "where_true",
    "wide",
    "zeros",
]
