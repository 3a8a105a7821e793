"""The generic backend: what the Array API lacks, and arrays on its device."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend.array import Array, Device, DType, Namespace, SparseArray
from fspd_xp._backend.kernels.base import Kernels
from fspd_xp._backend.memory import Memory

_CHUNK = 1 << 22


@dataclass(frozen=True)
class Backend:
    """An Array API namespace and a device. Subclasses swap in native routines."""

    xp: Namespace
    device: Device

    name: ClassVar[str] = "generic"
    has_sparse: ClassVar[bool] = False
    threaded: ClassVar[bool] = False

    @functools.cached_property
    def memory(self) -> Memory:
        """The guard of the device's free memory."""
        return Memory()

    @functools.cached_property
    def kernels(self) -> Kernels:
        """The loops that a library may have in fused form."""
        return Kernels(self.xp, self.device)

    def asarray(self, values: Any, dtype: DType = None) -> Array:
        """Put host values on the device."""
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def to_host(self, array: Any) -> np.ndarray:
        """Bring an array to the host."""
        try:
            # In NumPy 2.1 this view is read-only.
            return np.require(np.from_dlpack(array, device="cpu"), requirements="W")
        except (BufferError, RuntimeError, TypeError, ValueError):
            return np.asarray(array.cpu() if hasattr(array, "cpu") else array)

    def assign(self, array: Any, index: Any, values: Any) -> Any:
        """Set ``array[index] = values``, and return the array to use from then on.

        Some libraries cannot change an array in place.
        """
        import array_api_extra as xpx

        return xpx.at(array, index).set(values)

    def scatter(self, vector: Array, positions: Array, values: Array) -> Array:
        """Set ``vector[positions] = values`` at any size, where the library has sparse arrays."""
        return self.assign(vector, positions, values)

    def set_diagonal(self, block: Array, values: Any, offset: int = 0) -> Array:
        """Overwrite the entries (i, i + offset) of a block that the caller owns."""
        rows, cols = block.shape
        flat = self.xp.reshape(block, (-1,))
        flat = self.assign(
            flat, slice(offset, offset + (rows - 1) * (cols + 1) + 1, cols + 1), values
        )
        return self.xp.reshape(flat, (rows, cols))

    def chunk_of(self, total: int) -> int:
        """Elements in one step of a loop over `total` of them, which bounds its temporaries."""
        return _CHUNK

    def stream_chunk(self) -> int:
        """Count the values of tall data that are read at a time."""
        return _limits.STREAM_CHUNK

    def by_rows(self, symmetric: Array) -> Array:
        """A symmetric array or its transpose, whichever has contiguous rows."""
        return symmetric

    def cross(self, left: Array, right: Array) -> Array:
        """Each thin matrix of the stack `left` times the transpose of its partner in `right`."""
        return left @ self.xp.matrix_transpose(right)

    def row_dots(self, left: Array, right: Array) -> Array:
        """Sums of products along the last axis, of two arrays of one shape."""
        return self.xp.vecdot(left, right)

    def row_squares(self, array: Array) -> Array:
        """Sums of squares along the last axis."""
        return self.row_dots(array, array)

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """Eigenvalues and eigenvectors of a symmetric matrix, or of a stack of them."""
        values, vectors = self.xp.linalg.eigh(matrices)
        return values, vectors

    def eigvalsh(self, matrices: Array) -> Array:
        """Find the eigenvalues of a symmetric matrix or a stack, in rising order."""
        return self.xp.linalg.eigvalsh(matrices)

    def can_factor(self, size: int) -> bool:
        """Say whether `cholesky` takes a dense matrix of this side, given the memory."""
        return True

    def can_diagonalise(self, size: int) -> bool:
        """Whether `eigvalsh` has the room for a float64 matrix of this side."""
        return self.memory.fits(24 * size * size)

    def whiten(self, stack: Array, rhs: Array) -> tuple[Array, Array] | None:
        """Factor each matrix of a stack as LLᵀ, and give L's diagonal and L⁻¹ rhs.

        The answer is None if any matrix is not positive definite.
        """
        try:
            lower = self.xp.linalg.cholesky(stack)
        except np.linalg.LinAlgError:
            return None
        return self.xp.linalg.diagonal(lower), self._solve_each(lower, rhs)

    def _solve_each(self, stack: Array, rhs: Array) -> Array:
        return self.xp.linalg.solve(stack, rhs)

    def cholesky(self, matrix: Array, overwrite: bool = False) -> Array | None:
        """The lower Cholesky factor, or None if the matrix is not positive definite."""
        try:
            lower = self.xp.linalg.cholesky(matrix)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            if "positive" not in str(error):
                raise
            return None
        return lower if bool(self.xp.all(self.xp.linalg.diagonal(lower) > 0)) else None

    def lower_solve(self, lower: Array, rhs: Array) -> Array:
        """Solve ``lower @ x = rhs`` for a Cholesky factor and a 2-D right-hand side."""
        return self._solve_triangular(lower, rhs, upper=False)

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        """Solve ``lower @ lower.T @ x = rhs`` for a 2-D right-hand side."""
        return self._solve_triangular(lower.T, self.lower_solve(lower, rhs), upper=True)

    def _solve_triangular(self, triangle: Array, rhs: Array, upper: bool) -> Array:
        # PyTorch has this routine. The standard has not, and its `solve` factors the matrix again.
        if native := getattr(self.xp.linalg, "solve_triangular", None):
            return native(triangle, rhs, upper=upper)
        return self.xp.linalg.solve(triangle, rhs)

    @property
    def sparse(self) -> Any:
        """The module with this backend's SciPy-style sparse arrays."""
        raise ValueError(
            "sparse=True needs NumPy or CuPy, since the Array API has no sparse arrays. "
            'Pass backend="numpy" or backend="cupy", or leave sparse=False.'
        )

    def check_operand(self, dense: Array) -> None:
        """Refuse a dense operand that is too large for the library's sparse products."""

    def csr(
        self, values: Array, indices: Array, indptr: Array, *, shape: tuple[int, ...]
    ) -> SparseArray:
        """Make a CSR array from its parts, whose indices are sorted and distinct."""
        return self.sparse.csr_array((values, indices, indptr), shape=shape)

    def csr_of_entries(self, values: Array, rows: Array, cols: Array, size: int) -> SparseArray:
        """Make a square CSR array from distinct entries in any order."""
        return self.sparse.coo_array((values, (rows, cols)), shape=(size, size)).tocsr()

    def mirrored_csr(self, values: Array, rows: Array, cols: Array, size: int) -> SparseArray:
        """Make a symmetric CSR array from one of each mirrored pair of non-zeros."""
        half = self.csr_of_entries(values, rows, cols, size)
        return half + self.transposed(half) if half.nnz else half

    def transposed(self, matrix: SparseArray) -> SparseArray:
        """Transpose a square CSR array with distinct indices. Those of the result are sorted."""
        return matrix.T.tocsr()

    def canonical(self, matrix: SparseArray, dtype: DType) -> SparseArray:
        """Make a CSR copy in `dtype` with sorted, distinct indices. The input is not re-sorted."""
        copy = self.sparse.csr_array(matrix.copy().tocsr(), dtype=dtype)
        copy.sum_duplicates()
        return copy

    def row_indices(self, matrix: SparseArray) -> Array:
        """The row of each entry that a CSR array stores."""
        return matrix.tocoo(copy=False).row

    def tile_side(self, depth: int, n_rows: int, p: int) -> int:
        """The side of a tile, for a job that holds `depth` of them over `n_rows` × `p` data."""
        return max(32, math.isqrt(_CHUNK // max(depth, 1)))

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which all work on this backend runs."""
        return contextlib.nullcontext()

    def first_call_notice(self) -> str | None:
        """Give the notice for a user who is about to wait for a compiler, if one is due."""
        return None

    def synchronize(self) -> None:
        """Wait for queued work."""


def zeros(backend: Backend, shape: int | tuple[int, ...], dtype: DType = None) -> Array:
    """Zeros on the device, in float64 by default."""
    dtype = backend.xp.float64 if dtype is None else dtype
    return backend.xp.zeros(shape, dtype=dtype, device=backend.device)


def eye(backend: Backend, size: int, dtype: DType = None) -> Array:
    """An identity matrix on the device, in float64 by default."""
    dtype = backend.xp.float64 if dtype is None else dtype
    return backend.xp.eye(size, dtype=dtype, device=backend.device)


def arange(backend: Backend, start: int, stop: int) -> Array:
    """Consecutive int64 values on the device."""
    return backend.xp.arange(start, stop, dtype=backend.xp.int64, device=backend.device)


def slices(backend: Backend, length: int, width: int, temporaries: int = 0) -> Iterator[slice]:
    """Cut `length` items of `width` elements each into chunks.

    Work that makes many `temporaries` of a chunk gets smaller ones if memory is short.
    """
    chunk = backend.chunk_of(length * width)
    if temporaries and not backend.threaded:
        chunk = min(chunk, max(1024, backend.memory.free() // (16 * temporaries)))
    step = max(1, chunk // max(width, 1))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def where_true(backend: Backend, mask: Array) -> np.ndarray:
    """Positions of the true entries of a vector, on the host."""
    return backend.to_host(backend.xp.nonzero(mask)[0])


def with_rows(backend: Backend, array: Array, index: np.ndarray, rows: Array) -> Array:
    """Copy an array, with `rows` in the places `index` of its first axis.

    Not every library can assign by an index, so the new rows are appended and then taken.
    """
    source = np.arange(array.shape[0])
    source[index] = array.shape[0] + np.arange(index.size)
    return backend.xp.take(backend.xp.concat([array, rows]), backend.asarray(source), axis=0)


def spread_rows(backend: Backend, rows: Array, index: np.ndarray, size: int) -> Array:
    """Make a 2-D array of `size` rows, with `rows` in the places `index` and zeros elsewhere."""
    source = np.full(size, index.size)
    source[index] = np.arange(index.size)
    padded = backend.xp.concat([rows, zeros(backend, (1, rows.shape[1]), rows.dtype)])
    return backend.xp.take(padded, backend.asarray(source), axis=0)
