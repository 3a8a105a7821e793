"""The CuPy backend. Importing this module does not import CuPy."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.util
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import cuda_memory, cuda_setup
from fspd_xp._backend.array import Array, DType, SparseArray, cast, float_type
from fspd_xp._backend.base import Backend, slices
from fspd_xp._backend.cuda_namespace import check_countable, namespace
from fspd_xp._backend.host import HOST
from fspd_xp._backend.kernels.cuda import CudaKernels
from fspd_xp._backend.memory import Memory
from fspd_xp._errors import TooLargeError, warn

#: Larger tiles are no faster, and the kernels count a tile's entries in 32 bits.
_LARGEST_SIDE = 4096
#: A tile on the diagonal is half waste, so a side of p / 5 wastes a fifth of the work. Below
#: this side, the launches cost more than that.
_LEAST_SIDE = 1280
#: A launch takes as long as the device needs for a million values, so a chunk has several.
_CHUNK = 1 << 23
#: Free memory for each element of a chunk, which leaves room for dozens of temporaries.
_BYTES_FOR_CHUNK = 512
#: cuSOLVER's syevjBatched takes about so many elements of workspace for each matrix, however small.
_JACOBI_WORKSPACE = 1100
#: The side for a kernel that holds no tile. Up to there, one launch covers the whole matrix.
#: Beyond, it would keep Ctrl-C waiting.
_SIDE_IN_REGISTERS = 1 << 17
#: Free memory for each byte of a job's tiles: the generic path makes many temporaries.
_HEADROOM = 8
#: For each sorted entry: its key and its place, and Thrust's copies of both.
_SORT_BYTES = 48


@dataclass(frozen=True)
class CudaBackend(Backend):
    """CuPy arrays on one device, cupyx sparse arrays, and the kernels in kernels/."""

    cupy: ModuleType = field(compare=False, repr=False)
    _notices: list[str] = field(default_factory=list, compare=False, repr=False)

    name: ClassVar[str] = "cupy"
    has_sparse: ClassVar[bool] = True

    @functools.cached_property
    def memory(self) -> Memory:
        return cuda_memory.DeviceMemory(self.cupy, self.device)

    @functools.cached_property
    def kernels(self) -> CudaKernels:
        card = self.cupy.cuda.runtime.getDeviceProperties(self.device.id)
        # Of the cards that CuPy supports, those that are fast in float64 have a minor version of 0.
        is_fast = card["minor"] == 0 and card["major"] < 11
        return CudaKernels(self.xp, self.device, float64_slowdown=2 if is_fast else 32)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        import cupyx

        # CuPy allocates on the current device, and its solvers fail silently by default.
        try:
            with self.device, cupyx.errstate(linalg="raise"), cuda_setup.without_tf32(self.cupy):
                yield
        except self.cupy.cuda.memory.OutOfMemoryError as error:
            raise TooLargeError(
                f"The GPU ran out of memory ({error}). Free some of it, pass sparse=True, or use "
                'backend="numpy".'
            ) from error

    def first_call_notice(self) -> str | None:
        if not self._notices:
            return None
        return self._notices.pop()

    def synchronize(self) -> None:
        self.device.synchronize()

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        if not isinstance(values, np.ndarray) or values.nbytes <= _limits.UPLOAD_PIECE:
            return super().asarray(values, dtype)
        with self.device:
            return cuda_memory.upload_in_pieces(self.cupy, values, dtype)

    def upload(self, values: Any) -> Any:
        """Move a user's NumPy array or SciPy sparse array to the device."""
        dense = isinstance(values, np.ndarray)
        if not dense:
            values = HOST.canonical(values, float_type(HOST.xp, values.dtype))
        parts = [values] if dense else [values.data, values.indices, values.indptr]
        size = sum(part.nbytes for part in parts)
        self.memory.require(size, "A copy of the input on the GPU", 'Use backend="numpy".')
        with self.device:
            parts = list(map(self.asarray, parts))
            return parts[0] if dense else self.csr(*parts, shape=values.shape)

    def chunk_of(self, total: int) -> int:
        if total <= 1 << 12:
            return _CHUNK
        return max(1 << 12, min(_CHUNK, self.memory.free() // _BYTES_FOR_CHUNK))

    def stream_chunk(self) -> int:
        return self.chunk_of(_CHUNK)

    def row_dots(self, left: Array, right: Array) -> Array:
        # Here vecdot would be a batch of 1 × 1 matrix products.
        n_rows = left.shape[-2]
        chunks = slices(self, n_rows, math.prod(left.shape) // max(n_rows, 1))
        sums = [self.xp.sum(left[..., rows, :] * right[..., rows, :], axis=-1) for rows in chunks]
        return sums[0] if len(sums) == 1 else self.xp.concat(sums, axis=-1)

    def to_host(self, array: Any) -> np.ndarray:
        return np.asarray(array.get())

    def assign(self, array: Array, index: Any, values: Any) -> Array:
        array[index] = values
        return array

    def scatter(self, vector: Array, positions: Array, values: Array) -> Array:
        # CuPy 13 takes the size of the array in 32 bits, and would misplace entries in silence.
        length = _limits.INT32_UP_TO
        if vector.shape[0] <= length:
            return self.assign(vector, positions, values)
        for start in range(0, vector.shape[0], length):
            inside = (positions >= start) & (positions < start + length)
            vector[start : start + length][positions[inside] - start] = values[inside]
        return vector

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        values, vectors = self._decomposed(matrices, with_vectors=True)
        return values, vectors

    def eigvalsh(self, matrices: Array) -> Array:
        return self._decomposed(matrices, with_vectors=False)[0]

    def can_factor(self, size: int) -> bool:
        return size * size <= _limits.INT32_UP_TO

    def can_diagonalise(self, size: int) -> bool:
        return size <= _limits.SYEVD_UP_TO and super().can_diagonalise(size)

    def _decomposed(self, matrices: Array, with_vectors: bool) -> list[Array]:
        """The eigenvalues, and if wanted the vectors, by the routine that suits the size."""
        xp = self.xp
        side = matrices.shape[-1]
        if side > _limits.SYEVD_UP_TO:
            raise TooLargeError(
                f"This needs the eigenvalues of a dense {side:,} × {side:,} matrix, and cuSOLVER "
                f'is known to fail above {_limits.SYEVD_UP_TO:,} rows. Use backend="numpy".'
            )

        def by_cusolver(some: Array) -> list[Array]:
            return list(xp.linalg.eigh(some)) if with_vectors else [xp.linalg.eigvalsh(some)]

        if matrices.ndim == 2:
            return by_cusolver(matrices)
        if side <= _limits.JACOBI_UP_TO:
            batches = slices(self, matrices.shape[0], _JACOBI_WORKSPACE // 8)
            parts = [by_cusolver(matrices[some, ...]) for some in batches]
            return parts[0] if len(parts) == 1 else list(map(xp.concat, zip(*parts, strict=True)))
        # One call of syevd for each matrix, with its two waits, is quicker for a few large ones.
        is_many = side <= _limits.EIGEN_KERNEL_UP_TO and matrices.shape[0] * 16 >= side
        if is_many and (kernel := self.kernels.tried("small_eigh", np.float64)):
            found = kernel(matrices, with_vectors)[: 2 if with_vectors else 1]
            return [cast(part, matrices.dtype) for part in found]
        parts = [by_cusolver(matrix) for matrix in xp.unstack(matrices)]
        return list(map(xp.stack, zip(*parts, strict=True)))

    def _solve_each(self, stack: Array, rhs: Array) -> Array:
        import cupyx

        # Each matrix is a Cholesky factor, so the check for a singular one would only add a wait.
        with cupyx.errstate(linalg="ignore"):
            return super()._solve_each(stack, rhs)

    def cholesky(self, matrix: Array, overwrite: bool = False) -> Array | None:
        try:
            with self.scope():
                lower = self.xp.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            if not isinstance(matrix, self.cupy.ndarray):  # which CuPy reports in the same way
                raise
            return None
        # NaN passes cuSOLVER's own check.
        return lower if np.all(self.to_host(self.xp.linalg.diagonal(lower)) > 0) else None

    def lower_solve(self, lower: Array, rhs: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        check_countable(math.prod(rhs.shape), "The right-hand side")
        return solve_triangular(lower.T, rhs, trans="T")

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        from cupyx.scipy.linalg import solve_triangular

        check_countable(math.prod(rhs.shape), "The right-hand side")
        upper = lower.T  # in Fortran order, which spares each solve a copy of it
        return solve_triangular(upper, solve_triangular(upper, rhs, trans="T"), overwrite_b=True)

    @property
    def sparse(self) -> Any:
        import cupyx.scipy.sparse as module

        # Before CuPy 14.2 there are only the matrix classes, which do all that is asked here.
        kind = "array" if hasattr(module, "csr_array") else "matrix"
        return SimpleNamespace(csr_array=getattr(module, f"csr_{kind}"))

    def check_operand(self, dense: Array) -> None:
        check_countable(math.prod(dense.shape), "The dense operand of a sparse product")

    def csr(
        self, values: Array, indices: Array, indptr: Array, *, shape: tuple[int, ...]
    ) -> SparseArray:
        check_countable(values.shape[0] + shape[0], "A sparse matrix, with its diagonal,")
        matrix = super().csr(values, indices, indptr, shape=shape)
        matrix.has_canonical_format = True  # or CuPy would check, with a wait and two CUB kernels
        return matrix

    def csr_of_entries(self, values: Array, rows: Array, cols: Array, size: int) -> SparseArray:
        # By one sort. The way through CuPy's COO class takes six waits, and four CUB kernels.
        xp = self.xp
        check_countable(values.shape[0] + size, "A sparse matrix, with its diagonal,")
        size_of_sort = _SORT_BYTES * values.shape[0]
        self.memory.require(size_of_sort, "Sorting the sparse entries", 'Use backend="numpy".')
        # Keys of 32 bits halve the memory and the passes of the sort.
        key = xp.int32 if (size + 1) * size <= _limits.INT32_UP_TO else xp.int64
        places = cast(rows, key) * size + cast(cols, key)
        order = xp.argsort(places)
        row_starts = self.asarray(np.arange(size + 1) * size, key)
        indptr = xp.astype(xp.searchsorted(places[order], row_starts), xp.int32)
        del places
        return self.csr(values[order], cast(cols, xp.int32)[order], indptr, shape=(size, size))

    def mirrored_csr(self, values: Array, rows: Array, cols: Array, size: int) -> SparseArray:
        values, rows, cols = map(self.xp.concat, ((values, values), (rows, cols), (cols, rows)))
        return self.csr_of_entries(values, rows, cols, size)

    def transposed(self, matrix: SparseArray) -> SparseArray:
        rows = self.row_indices(matrix)
        return self.csr_of_entries(matrix.data, matrix.indices, rows, matrix.shape[0])

    def canonical(self, matrix: SparseArray, dtype: DType) -> SparseArray:
        check_countable(matrix.nnz + matrix.shape[0], "A sparse matrix, with its diagonal,")
        if matrix.format == "csr" and matrix.nnz:
            places = (
                cast(self.row_indices(matrix), self.xp.int64) * matrix.shape[1] + matrix.indices
            )
            if self.xp.all(places[1:] > places[:-1]):
                parts = (matrix.data.astype(dtype), matrix.indices.copy(), matrix.indptr.copy())
                return self.csr(*parts, shape=matrix.shape)
        return super().canonical(matrix, dtype)

    def row_indices(self, matrix: SparseArray) -> Array:
        from cupyx.scipy.sparse import csr_matrix

        # By way of the array class, CuPy would check every index again, with a wait.
        return csr_matrix(matrix).tocoo(copy=False).row

    def tile_side(self, depth: int, n_rows: int, p: int) -> int:
        if depth == 0:
            return _SIDE_IN_REGISTERS
        free = min(self.memory.free(), self.device.mem_info[1])  # managed memory offers more
        side = min(
            math.isqrt(free // (8 * _HEADROOM * max(depth, 1))), max(-(-p // 5) + 31, _LEAST_SIDE)
        )
        side = min(side, free // (8 * _HEADROOM * n_rows))  # cuBLAS is given copies of its data
        return min(max(32, side // 32 * 32), _LARGEST_SIDE)

    def facts(self) -> dict[str, Any]:
        """Collect what a bug report needs to say of the device."""
        cupy = self.cupy
        runtime = cupy.cuda.runtime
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


@functools.cache
def _probed(device_id: int) -> CudaBackend:
    """Make a device's backend, after a small product has shown that the device works.

    CuPy imports without a driver, so the import proves nothing.
    """
    cupy = importlib.import_module("cupy")
    notices = list(filter(None, [cuda_setup.prepare_cache()]))
    device = cupy.cuda.Device(device_id)
    with device:
        ones = cupy.asarray(np.ones((2, 2)))
        (ones @ (ones * ones)).get()  # takes the driver, NVRTC and cuBLAS
    xp = namespace(importlib.import_module("array_api_compat.cupy"))
    return CudaBackend(xp, device, cupy, notices)


def cuda_backend(device_id: int | None = None) -> CudaBackend:
    """Get the backend of one device, by default the current one."""
    with cuda_setup.needs_gpu():
        cupy = cuda_setup.import_cupy()
        return _probed(cupy.cuda.runtime.getDevice() if device_id is None else device_id)


def gpu_works() -> bool:
    """Say whether `cuda_backend` would succeed."""
    try:
        cuda_backend()
    except cuda_setup.OldCupyError as error:
        warn(f"The CPU is used, since {error}")
        return False
    except (ImportError, RuntimeError):
        return False
    return True
