"""The modules cupy and cupyx, as far as they are used."""

import contextlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.linalg

from tests.cupy_double import sparse
from tests.cupy_double.arrays import (
    Device,
    OutOfMemoryError,
    Recorded,
    current,
    gpu,
    local,
    ndarray,
    on_device,
    record,
    unwrap,
    wrap,
)
from tests.cupy_double.kernels import RawKernel

_MISSING = {"errstate", "geomspace", "block", "vecdot", "unstack", "matrix_transpose", "test"}
_MISSING |= {"vector_norm", "matrix_norm", "svdvals", "__array_namespace_info__", "isdtype"}
_SYNCHRONISING = {"nonzero", "flatnonzero", "bincount", "triu_indices", "unique", "unique_values"}
_ON_HOST = {"result_type", "can_cast", "promote_types", "issubdtype"}


def _module(name, **contents):
    module = sys.modules[name] = ModuleType(name)
    module.__dict__.update(contents, __all__=list(contents), __path__=[])
    module.__spec__ = ModuleSpec(name, None)
    parent, _, child = name.rpartition(".")
    if parent:
        setattr(sys.modules[parent], child, module)


def _mirror(source, name):
    """NumPy's names, with the functions moved to the device."""
    contents = {}
    for key in set(source.__all__) - _MISSING:
        value = getattr(source, key)
        if key in _ON_HOST:
            contents[key] = _on_dtypes(value, f"{name}.{key}")
        elif callable(value) and not isinstance(value, type):
            contents[key] = on_device(value, f"{name}.{key}", key in _SYNCHRONISING)
        elif not isinstance(value, ModuleType) and not key.startswith("_"):
            contents[key] = value
    return contents


def _on_dtypes(function, name):
    def call(*args):
        record(name)
        return function(*(a.dtype if isinstance(a, ndarray) else a for a in args))

    return call


def _array(values, dtype=None, copy=True):
    record("cupy.array", ["dtype", "copy"])
    if isinstance(values, ndarray):
        return wrap(
            np.array(values._values, dtype, copy=copy or values._device != current() or None)
        )
    host = np.array(values, dtype)
    gpu.uploads.append(host.nbytes)
    return wrap(host)


def _asarray(values, dtype=None):
    record("cupy.asarray", ["dtype"])
    return _array(values, dtype, copy=False)


def _empty(shape, dtype=float):
    """Fresh device memory holds anything."""
    return wrap(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -7, dtype))


def _cholesky(matrix):
    """Silent on failure, and with one error for all that it cannot take."""
    record("cupy.linalg.cholesky")
    if not isinstance(matrix, ndarray):
        raise np.linalg.LinAlgError("cupy.linalg only supports cupy.ndarray")
    try:
        return wrap(np.linalg.cholesky(unwrap(matrix)))
    except np.linalg.LinAlgError:
        if getattr(local, "linalg", None) == "raise":
            raise np.linalg.LinAlgError("Error reported by potrf in cuSOLVER") from None
        return wrap(np.full(matrix.shape, np.nan, matrix.dtype))


def _solve_triangular(a, b, **options):
    return scipy.linalg.solve_triangular(a, b.astype(a.dtype), **options)


@contextlib.contextmanager
def _errstate(linalg):
    record("cupyx.errstate", ["linalg"])
    before, local.linalg = getattr(local, "linalg", None), linalg
    try:
        yield
    finally:
        local.linalg = before


class _Pool(Recorded):
    _real_name = "cupy.cuda.MemoryPool"

    def free_bytes(self):
        return 0

    used_bytes = get_limit = free_all_blocks = malloc = free_bytes


def install():
    own = {"ndarray": ndarray, "array": _array, "asarray": _asarray, "RawKernel": RawKernel}
    own |= {
        "empty": _empty,
        "get_default_memory_pool": on_device(_Pool, "cupy.get_default_memory_pool"),
    }
    _module("cupy", **_mirror(np, "cupy") | own)
    sys.modules["cupy"].__version__ = "14.2.0"
    _module("cupy._core", get_compute_type=on_device(lambda _: 1, "cupy._core.get_compute_type"))
    linalg = _mirror(np.linalg, "cupy.linalg")
    for name in ("cross", "diagonal", "matmul", "outer", "tensordot", "trace"):
        del linalg[name]
    _module("cupy.linalg", **linalg | {"cholesky": _cholesky})
    _module("cupy.fft", **_mirror(np.fft, "cupy.fft"))
    _module(
        "cupy.cuda",
        Device=Device,
        get_allocator=on_device(lambda: _Pool().malloc, "cupy.cuda.get_allocator"),
    )
    _module("cupy.cuda.device", Device=Device)
    _module("cupy.cuda.memory", OutOfMemoryError=OutOfMemoryError)
    runtime = {
        "getDevice": current,
        "getDeviceCount": lambda: 2,
        "getDeviceProperties": lambda _: {"name": b"Test double", "major": 8, "minor": 0},
        "driverGetVersion": lambda: 13000,
        "runtimeGetVersion": lambda: 13000,
        "pointerGetAttributes": lambda _: SimpleNamespace(type=3 if gpu.managed else 2),
    }
    _module(
        "cupy.cuda.runtime",
        **{k: on_device(f, f"cupy.cuda.runtime.{k}") for k, f in runtime.items()},
    )
    _module("cupyx", errstate=_errstate)
    _module("cupyx.scipy")
    solve = on_device(_solve_triangular, "cupyx.scipy.linalg.solve_triangular")
    _module("cupyx.scipy.linalg", solve_triangular=solve)
    names = ("csr_array", "csr_matrix", "coo_array", "issparse")
    _module("cupyx.scipy.sparse", **{name: getattr(sparse, name) for name in names})
