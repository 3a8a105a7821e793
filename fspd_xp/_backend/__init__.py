"""What the Array API lacks, for generic, NumPy and CuPy arrays."""

from fspd_xp._backend.array import (
    Array,
    DType,
    Namespace,
    SparseArray,
    as_float64,
    cast,
    float_type,
    itemsize,
    median,
    take_each,
)
from fspd_xp._backend.base import (
    Backend,
    arange,
    eye,
    slices,
    spread_rows,
    where_true,
    with_rows,
    zeros,
)
from fspd_xp._backend.choose import backend_of, choose_backend, is_sparse, to_host
from fspd_xp._backend.host import HOST

__all__ = [
    "HOST",
    "Array",
    "Backend",
    "DType",
    "Namespace",
    "SparseArray",
    "arange",
    "as_float64",
    "backend_of",
    "cast",
    "choose_backend",
    "eye",
    "float_type",
    "is_sparse",
    "itemsize",
    "median",
    "slices",
    "spread_rows",
    "take_each",
    "to_host",
    "where_true",
    "with_rows",
    "zeros",
]
