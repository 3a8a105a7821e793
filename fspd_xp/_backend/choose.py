"""Pick the backend for an array, and move arrays between backends."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import array_api_compat
import numpy as np

from fspd_xp._backend import SparseArray
from fspd_xp._backend.base import Backend
from fspd_xp._backend.chunked import Chunked
from fspd_xp._backend.host import HOST
from fspd_xp._backend.tensors import from_tensor

if TYPE_CHECKING:
    from typing_extensions import TypeIs

BACKENDS = (None, "numpy", "cupy", "auto")


def _is_sparse_of(module_name: str, array: Any) -> bool:
    module = sys.modules.get(module_name)
    return module is not None and hasattr(module, "issparse") and bool(module.issparse(array))


def is_sparse(array: object) -> TypeIs[SparseArray]:
    """Whether this is a SciPy or CuPy sparse array or matrix."""
    return _is_sparse_of("scipy.sparse", array) or _is_sparse_of("cupyx.scipy.sparse", array)


def backend_of(array: Any) -> Backend:
    """The backend on which a dense or sparse array lives."""
    if is_on_host(array):
        return HOST
    if is_sparse(array) or array_api_compat.is_cupy_array(array):
        from fspd_xp._backend.cuda import cuda_backend

        return cuda_backend((array.data if is_sparse(array) else array).device.id)
    xp = array_api_compat.array_namespace(array)
    device = array_api_compat.device(array)
    if "float64" not in xp.__array_namespace_info__().dtypes(device=device):
        raise ValueError(
            f"The device {device} has no float64, which the sums and the eigenvalues need. "
            'Enable it, or pass backend="numpy".'
        )
    return Backend(xp, device)


def check_backend_name(name: Any) -> None:
    """Refuse an unknown value of the `backend` argument."""
    if not (name is None or isinstance(name, str)) or name not in BACKENDS:
        raise ValueError(f'backend must be None, "numpy", "cupy" or "auto", not {name!r}.')


def choose_backend(name: str | None, array: Any) -> tuple[Backend, Any]:
    """Resolve the `backend` argument, and move `array` there."""
    check_backend_name(name)
    if name == "numpy":
        return HOST, to_host(array)
    source = backend_of(array) if name is None or not _is_foreign(array) else None
    if source is not None and name in (None, source.name):
        return source, array
    from fspd_xp._backend.cuda import cuda_backend, gpu_works

    if name == "auto" and ((source and source.name == "cupy") or not gpu_works()):
        return backend_of(array), array
    target = cuda_backend()
    return target, target.upload(to_host(array))


def is_on_host(array: Any) -> bool:
    """Whether this is a NumPy array or a SciPy sparse one, or is read in chunks."""
    return isinstance(array, np.ndarray | Chunked) or _is_sparse_of("scipy.sparse", array)


def named_backend(name: str | None) -> Backend:
    """The backend that `name` stands for, given data on the host."""
    if name in (None, "numpy"):
        return HOST
    from fspd_xp._backend.cuda import cuda_backend, gpu_works

    return HOST if name == "auto" and not gpu_works() else cuda_backend()


def _is_foreign(array: Any) -> bool:
    """Whether an array belongs to a library other than NumPy and CuPy."""
    native = isinstance(array, np.ndarray) or array_api_compat.is_cupy_array(array)
    return not (native or is_sparse(array))


def to_host(array: Any) -> Any:
    """A NumPy array or a SciPy sparse array with the same entries."""
    if _is_foreign(array := from_tensor(array)):
        return Backend(None, None).to_host(array)
    if (backend := backend_of(array)) is HOST:
        return array
    with backend.scope():
        host = array.get()
    return HOST.sparse.csr_array(host) if is_sparse(host) and host.format == "csr" else host
