"""The CuPy backend. Importing this module does not import CuPy."""

from __future__ import annotations

import contextlib
import functools
import importlib
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import cuda_memory
from fspd_xp._backend.array import Array, float_type
from fspd_xp._backend.base import Backend
from fspd_xp._backend.host import HOST
from fspd_xp._backend.kernels.cuda import CudaKernels
from fspd_xp._backend.memory import Memory
from fspd_xp._backend.placement import canonical, slices
from fspd_xp._errors import TooLargeError, warn

#: Larger tiles are no faster, and the kernels count a tile's entries in 32 bits.
_LARGEST_SIDE = 4096
#: A tile on the diagonal is half waste, so a side of p / 8 wastes an eighth of the work. Below
#: this side, the launches cost more than that.
_LEAST_SIDE = 512
#: A chunk is at most this share of its array, so that its temporaries add little to the peak.
_CHUNKS, _LEAST_CHUNK, _LARGEST_CHUNK = 32, 1 << 16, 1 << 24
_OLDEST_CUPY = (13, 6)
#: Free memory for each byte of a job's tiles: the generic path makes many temporaries.
_HEADROOM = 8


@dataclass(frozen=True)
class CudaBackend(Backend):
    """CuPy arrays on one device, cupyx sparse arrays, and the kernels in kernels/."""

    cupy: Any = field(compare=False, repr=False)

    name: ClassVar[str] = "cupy"
    has_sparse: ClassVar[bool] = True

    @functools.cached_property
    def memory(self) -> Memory:
        return cuda_memory.DeviceMemory(self.cupy, self.device)

    @functools.cached_property
    def kernels(self) -> CudaKernels:
        return CudaKernels(self.xp, self.device)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        import cupyx

        # CuPy allocates on the current device, and its solvers fail silently by default.
        try:
            with self.device, cupyx.errstate(linalg="raise"):
                yield
        except self.cupy.cuda.memory.OutOfMemoryError as error:
            raise TooLargeError(
                f"The GPU ran out of memory ({error}). Free some of it, pass sparse=True, or use "
                'backend="numpy".'
            ) from error

    def synchronize(self) -> None:
        self.device.synchronize()

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        if not isinstance(values, np.ndarray) or values.nbytes <= _limits.UPLOAD_PIECE:
            return super().asarray(values, dtype)
        with self.device:
            return cuda_memory.upload_in_pieces(self.cupy, values, dtype)

    def upload(self, values: Any) -> Any:
        """Move a user's NumPy array or SciPy sparse array to the device."""
        dense = isinstance(values, np.ndarray)
        if not dense:
            values = canonical(HOST, values, float_type(HOST.xp, values.dtype))
        parts = [values] if dense else [values.data, values.indices, values.indptr]
        size = sum(part.nbytes for part in parts)
        self.memory.require(size, "A copy of the input on the GPU", 'Use backend="numpy".')
        with self.device:
            parts = list(map(self.asarray, parts))
            return parts[0] if dense else self.sparse.csr_array(tuple(parts), shape=values.shape)

    def chunk_of(self, total: int) -> int:
        return min(_LARGEST_CHUNK, max(_LEAST_CHUNK, total // _CHUNKS))

    def row_squares(self, array: Array) -> Array:
        # Here vecdot would be a batch of 1 × 1 matrix products.
        chunks = slices(self, array.shape[-2], math.prod(array.shape) // max(array.shape[-2], 1))
        sums = [self.xp.sum(self.xp.square(array[..., rows, :]), axis=-1) for rows in chunks]
        return self.xp.concat(sums, axis=-1)

    def to_host(self, array: Any) -> np.ndarray:
        return np.asarray(array.get())

    def assign(self, array: Array, index: Any, values: Any) -> Array:
        array[index] = values
        return array

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        if matrices.ndim == 2 or matrices.shape[-1] <= _limits.JACOBI_UP_TO:
            return super().eigh(matrices)
        values, vectors = zip(*map(self.eigh, self.xp.unstack(matrices)), strict=True)
        return self.xp.stack(values), self.xp.stack(vectors)

    def eigvalsh(self, matrices: Array) -> Array:
        if matrices.ndim == 2 or matrices.shape[-1] <= _limits.JACOBI_UP_TO:
            return super().eigvalsh(matrices)
        return self.xp.stack([self.eigvalsh(matrix) for matrix in self.xp.unstack(matrices)])

    def cholesky(self, matrix: Array, overwrite: bool = False) -> Array | None:
        try:
            with self.scope():
                lower = self.cupy.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            if not isinstance(matrix, self.cupy.ndarray):  # which CuPy reports in the same way
                raise
            return None
        return lower if bool(self.xp.all(self.xp.linalg.diagonal(lower) > 0)) else None

    def lower_solve(self, lower: Array, rhs: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        return solve_triangular(lower.T, rhs, trans="T")

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        upper = lower.T  # in Fortran order, which spares each solve a copy of it
        return solve_triangular(upper, solve_triangular(upper, rhs, trans="T"), overwrite_b=True)

    @property
    def sparse(self) -> Any:
        import cupyx.scipy.sparse as module

        # Before CuPy 14.2 there are only the matrix classes, which do all that is asked here.
        kind = "array" if hasattr(module, "csr_array") else "matrix"
        classes = {f"{form}_array": getattr(module, f"{form}_{kind}") for form in ("csr", "coo")}
        return SimpleNamespace(**classes, triu=module.triu)

    def tile_side(self, depth: int, n_rows: int, p: int) -> int:
        free = min(self.memory.free(), self.device.mem_info[1])  # managed memory offers more
        side = min(math.isqrt(free // (8 * _HEADROOM * max(depth, 1))), max(p // 8, _LEAST_SIDE))
        side = min(side, free // (8 * _HEADROOM * n_rows))  # cuBLAS is given copies of its data
        return min(max(32, side // 32 * 32), _LARGEST_SIDE)

    def facts(self) -> dict[str, Any]:
        """What a bug report needs to say of the device."""
        cupy, runtime = self.cupy, self.cupy.cuda.runtime
        with self.device:
            properties = runtime.getDeviceProperties(self.device.id)
            return {
                "name": properties["name"].decode(),
                "device": self.device.id,
                "devices": runtime.getDeviceCount(),
                "compute_capability": f"{properties['major']}.{properties['minor']}",
                "free_bytes": self.memory.free(),
                "total_bytes": self.device.mem_info[1],
                "driver": runtime.driverGetVersion(),
                "runtime": runtime.runtimeGetVersion(),
                "cupy": cupy.__version__,
                "allocator": "other" if cuda_memory.pool_in_use(cupy) is None else "CuPy's pool",
                "managed_memory": cuda_memory.is_managed(cupy),
            }

    def describe(self) -> str:
        """The device's name and memory."""
        facts = self.facts()
        free, total = (f"{facts[key] / 1e9:.1f}" for key in ("free_bytes", "total_bytes"))
        return f"{facts['name']} (device {self.device.id}), {free} of {total} GB free"


class _OldCupyError(ImportError):
    """CuPy is there, and lacks what the backend uses."""


def _check_version(version: str) -> None:
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_CUPY:
        from importlib.metadata import packages_distributions

        wheels = [name for name in packages_distributions().get("cupy", []) if "cuda" in name]
        oldest = ".".join(map(str, _OLDEST_CUPY))
        raise _OldCupyError(
            f"CuPy {version} is too old: fspd_xp needs {oldest} or later. Run: pip install "
            f'--upgrade "{wheels[0] if wheels else "cupy-cuda12x"}>={oldest}"'
        )


@contextlib.contextmanager
def _needs_gpu() -> Iterator[None]:
    """Say what to do about whatever CuPy raises where there is no driver, device or toolkit."""
    try:
        yield
    except _OldCupyError:
        raise
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise ImportError(
                'CuPy is not installed. Install the extra for your CUDA version, "fspd-xp[cuda12]" '
                'or "fspd-xp[cuda13]", or use backend="numpy".'
            ) from error
        cause = " ".join(str(error).split())[:200]
        raise RuntimeError(
            f"CuPy is installed, but there is no usable GPU ({cause}). Check that nvidia-smi shows "
            "one, that the CUDA libraries are installed, and that Docker has --gpus all. "
            'backend="auto" takes the CPU instead.'
        ) from error


@functools.cache
def _probed(device_id: int) -> CudaBackend:
    """CuPy imports without a driver, so only real work shows that a device is usable."""
    cupy = importlib.import_module("cupy")
    device = cupy.cuda.Device(device_id)
    with device:
        ones = cupy.ones((2, 2))
        float(cupy.sum(ones @ ones))  # takes the driver, NVRTC and cuBLAS
    return CudaBackend(importlib.import_module("array_api_compat.cupy"), device, cupy)


def cuda_backend(device_id: int | None = None) -> CudaBackend:
    """The backend of one device, by default the current one."""
    with _needs_gpu():
        cupy = importlib.import_module("cupy")
        _check_version(cupy.__version__)
        return _probed(cupy.cuda.runtime.getDevice() if device_id is None else device_id)


def gpu_works() -> bool:
    """Whether `cuda_backend` would succeed."""
    try:
        cuda_backend()
    except _OldCupyError as error:
        warn(f"The CPU is used, since {error}")
        return False
    except (ImportError, RuntimeError):
        return False
    return True
