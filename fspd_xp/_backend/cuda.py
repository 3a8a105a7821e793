"""The CuPy backend. Importing this module does not import CuPy."""

from __future__ import annotations

import contextlib
import functools
import importlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from fspd_xp._backend.base import Array, Backend, Bins, FoldData
from fspd_xp._backend.host import HOST
from fspd_xp._backend.mirror import canonical
from fspd_xp._errors import warn

#: Larger tiles are no faster, and the kernels count a tile's entries in 32 bits.
_LARGEST_SIDE = 4096
#: Free memory for each byte of a job's tiles: the generic path makes many temporaries.
_HEADROOM = 8
#: CuPy gives a stack of matrices to a Jacobi solver, which suits only small ones.
_JACOBI_UP_TO = 32


@dataclass(frozen=True)
class CudaBackend(Backend):
    """CuPy arrays on one device, cupyx sparse arrays, and the kernels in kernels.cu."""

    cupy: Any = field(compare=False, repr=False)
    #: Whether each kernel passed its trial, by name and dtype.
    verdicts: dict[tuple[str, int], bool] = field(default_factory=dict, compare=False)

    name: ClassVar[str] = "cupy"
    has_sparse: ClassVar[bool] = True
    chunk: ClassVar[int] = 1 << 24

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        import cupyx

        # CuPy allocates on the current device, and its solvers fail silently by default.
        with self.device, cupyx.errstate(linalg="raise"):
            yield

    def synchronize(self) -> None:
        self.device.synchronize()

    def upload(self, values: Any) -> Any:
        """Move a user's NumPy array or SciPy sparse array to the device."""
        dense = isinstance(values, np.ndarray)
        if not dense:
            values = canonical(HOST, values, HOST.float_type(values.dtype))
        size = values.nbytes if dense else 2 * values.data.nbytes
        self.require_memory(size, "A copy of the input on the GPU", 'Use backend="numpy".')
        with self.device:
            return self.cupy.asarray(values) if dense else self.sparse.csr_array(values)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array.get())

    def assign(self, array: Array, index: Any, values: Any) -> Array:
        array[index] = values
        return array

    def _trusts(self, kernel: str, dtype: Any, agrees: Callable[[], bool]) -> bool:
        """Try a kernel once, on a tiny input, against the generic path."""
        key = (kernel, self.itemsize(dtype))
        if key not in self.verdicts:
            try:
                problem = None if agrees() else "disagrees with the generic path"
            except MemoryError:
                raise
            except Exception as error:  # CuPy's compiler and driver errors share no other base
                problem = f"failed to compile or run ({error!r:.300})"
            self.verdicts[key] = problem is None
            if problem:
                warn(
                    f"The CUDA kernel {kernel} {problem}. The slower generic path is used instead."
                )
        return self.verdicts[key]

    def can_fuse(self, entries: float, sums: int, dtype: Any, trial: Callable[[], bool]) -> bool:
        from fspd_xp._backend.cuda_kernels import SHARED_BYTES

        return 8 * sums <= SHARED_BYTES and self._trusts("bin_folds", dtype, trial)

    def bin_folds(
        self, tile: FoldData, bins: Bins, table: Array, least_key: float | None = None
    ) -> None:
        from fspd_xp._backend import cuda_kernels

        table += cuda_kernels.bin_folds(tile, bins, table.shape[1])

    def survivors(self, keys: Array, cutoff: float, on_diagonal: bool) -> Array:
        from fspd_xp._backend import cuda_kernels

        generic = super().survivors

        def agrees() -> bool:
            trial = self.asarray(np.random.default_rng(0).normal(size=(70, 70)), keys.dtype)
            return all(
                np.array_equal(
                    np.sort(self.to_host(cuda_kernels.survivors(trial, 1.0, upper))),
                    self.to_host(generic(trial, 1.0, upper)),
                )
                for upper in (False, True)
            )

        trusted = self._trusts("survivors", keys.dtype, agrees)
        return (cuda_kernels.survivors if trusted else generic)(keys, cutoff, on_diagonal)

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        if matrices.ndim == 2 or matrices.shape[-1] <= _JACOBI_UP_TO:
            return super().eigh(matrices)
        values, vectors = zip(*map(self.eigh, self.xp.unstack(matrices)), strict=True)
        return self.xp.stack(values), self.xp.stack(vectors)

    def eigvalsh(self, matrices: Array) -> Array:
        if matrices.ndim == 2 or matrices.shape[-1] <= _JACOBI_UP_TO:
            return super().eigvalsh(matrices)
        return self.xp.stack([self.eigvalsh(matrix) for matrix in self.xp.unstack(matrices)])

    def cholesky(self, matrix: Array) -> Array | None:
        try:
            with self.scope():
                lower = self.cupy.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            if not isinstance(matrix, self.cupy.ndarray):  # which CuPy reports in the same way
                raise
            return None
        return lower if bool(self.xp.all(self.xp.linalg.diagonal(lower) > 0)) else None

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        halfway = solve_triangular(lower, rhs, lower=True)
        return solve_triangular(lower, halfway, trans="T", lower=True)

    @property
    def sparse(self) -> Any:
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse

    def free_memory(self) -> int:
        with self.device:
            pool = self.cupy.get_default_memory_pool()
            free = self.device.mem_info[0] + pool.free_bytes()
            limit = pool.get_limit()
            return int(min(free, limit - pool.used_bytes()) if limit else free)

    def tile_side(self, depth: int, n_rows: int) -> int:
        side = math.isqrt(self.free_memory() // (8 * _HEADROOM * max(depth, 1)))
        return min(max(32, side // 32 * 32), _LARGEST_SIDE)

    def recover_memory(self) -> bool:
        with self.device:
            self.cupy.get_default_memory_pool().free_all_blocks()
        return True

    def describe(self) -> str:
        """The device's name and memory."""
        name = self.cupy.cuda.runtime.getDeviceProperties(self.device.id)["name"].decode()
        free, total = (f"{size / 1e9:.1f}" for size in self.device.mem_info)
        return f"{name} (device {self.device.id}), {free} of {total} GB free"


@contextlib.contextmanager
def _needs_gpu() -> Iterator[None]:
    """Say what to do about whatever CuPy raises where there is no driver, device or toolkit."""
    try:
        yield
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
        runtime = importlib.import_module("cupy").cuda.runtime
        return _probed(runtime.getDevice() if device_id is None else device_id)


def gpu_works() -> bool:
    """Whether `cuda_backend` would succeed."""
    try:
        cuda_backend()
    except (ImportError, RuntimeError):
        return False
    return True
