"""The generic backend: what the Array API lacks, for any library that implements it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from fspd_xp._backend import memory
from fspd_xp._errors import TooLargeError

Array: TypeAlias = Any
T = TypeVar("T")


@dataclass(frozen=True)
class Bins:
    """Bins on the half line. A key's bin is the number of `edges` at or below it.

    Where all edges are multiples of one step, ``lookup[int(key * per_step)]`` gives the bin
    without a search; otherwise `lookup` is empty.
    """

    edges: Array
    lookup: Array
    per_step: float

    @property
    def count(self) -> int:
        """The number of bins."""
        return int(self.edges.shape[0]) + 1


@dataclass(frozen=True)
class FoldData:
    """What it takes to form every fold's covariances on one tile.

    Each pair holds the tile's row variables, then its column variables.
    """

    data: tuple[Array, Array]  # (folds, variables, rows in a fold), centred on the whole sample
    sums: tuple[Array, Array]  # (folds, variables): sums of `data`
    #: For adaptive thresholds, (folds, variables, training rows): squared deviations from each
    #: fold's training mean.
    squares: tuple[Array, Array] | None
    sizes: Array  # (folds,), float64: rows in each fold
    n_rows: int
    rate: float  # log p / n
    least_weight: float
    on_diagonal: bool  # if so, only entries above the diagonal count


class FoldTile(NamedTuple):
    """Covariances on a tile, as arrays of shape (folds, rows, columns)."""

    train: Array
    test: Array
    weight: Array | None  # adaptive weights, from the training rows


#: Says whether a kernel, given as a function, matches the generic path on a tiny input.
Trial: TypeAlias = Callable[[Callable[..., Array]], bool]


@dataclass(frozen=True)
class Backend:
    """An Array API namespace and a device. Subclasses swap in native routines."""

    xp: Any
    device: Any

    name: ClassVar[str] = "generic"
    has_sparse: ClassVar[bool] = False
    #: The size from which a mostly empty dense matrix is worth converting for its products.
    sparse_products_from: ClassVar[float] = math.inf
    threaded: ClassVar[bool] = False
    #: Whether the fused kernel forms its own products, and never holds a whole tile of them.
    streams_tiles: ClassVar[bool] = False
    #: Elements in one step of a loop that only bounds the size of temporaries.
    chunk: ClassVar[int] = 1 << 22
    #: Requests below this many bytes are granted without asking the system.
    negligible: ClassVar[int] = 1 << 24
    #: Bytes that work takes for each byte of the arrays that a guard counts.
    overhead: ClassVar[float] = 1.0
    #: Bytes beyond that, for the temporaries of one chunk.
    workspace: ClassVar[int] = 0

    def asarray(self, values: Any, dtype: Any = None) -> Array:
        """Put host values on the device."""
        return self.xp.asarray(values, dtype=dtype, device=self.device)

    def to_host(self, array: Array) -> np.ndarray:
        """Bring an array to the host."""
        try:
            return np.from_dlpack(array, device="cpu")
        except (BufferError, RuntimeError, TypeError, ValueError):
            return np.asarray(array.cpu() if hasattr(array, "cpu") else array)

    def zeros(self, shape: int | tuple[int, ...], dtype: Any = None) -> Array:
        """Zeros on the device, in float64 by default."""
        dtype = self.xp.float64 if dtype is None else dtype
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def eye(self, size: int, dtype: Any = None) -> Array:
        """An identity matrix on the device, in float64 by default."""
        dtype = self.xp.float64 if dtype is None else dtype
        return self.xp.eye(size, dtype=dtype, device=self.device)

    def arange(self, start: int, stop: int) -> Array:
        """Consecutive int64 values on the device."""
        return self.xp.arange(start, stop, dtype=self.xp.int64, device=self.device)

    def cast(self, array: Array, dtype: Any) -> Array:
        """The array in `dtype`, without a copy if it already is."""
        return self.xp.astype(array, dtype, copy=False)

    def wide(self, array: Array) -> Array:
        """The array in float64."""
        return self.cast(array, self.xp.float64)

    def float_type(self, dtype: Any) -> Any:
        """The dtype of results: float32 for narrow floats, else float64."""
        xp = self.xp
        narrow = xp.isdtype(dtype, "real floating") and xp.finfo(dtype).bits <= 32
        return xp.float32 if narrow else xp.float64

    def itemsize(self, dtype: Any) -> int:
        """Bytes in one element of a floating dtype."""
        return int(self.xp.finfo(dtype).bits) // 8

    def assign(self, array: Array, index: Any, values: Any) -> Array:
        """``array[index] = values``; use the returned array, as some libraries cannot mutate."""
        import array_api_extra as xpx

        return xpx.at(array, index).set(values)

    def set_diagonal(self, block: Array, values: Any, offset: int = 0) -> Array:
        """Overwrite the entries (i, i + offset) of a block that the caller owns."""
        rows, cols = block.shape
        flat = self.xp.reshape(block, (-1,))
        flat = self.assign(
            flat, slice(offset, offset + (rows - 1) * (cols + 1) + 1, cols + 1), values
        )
        return self.xp.reshape(flat, (rows, cols))

    def chunk_of(self, total: int) -> int:
        """Elements in one step of a loop over `total` of them."""
        return self.chunk

    def slices(self, length: int, width: int) -> Iterator[slice]:
        """Cut `length` items of `width` elements each into chunks."""
        step = max(1, self.chunk_of(length * width) // max(width, 1))
        return (slice(start, min(start + step, length)) for start in range(0, length, step))

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """Apply `function` to independent chunks of work."""
        return [function(item) for item in items]

    def from_rows(
        self,
        shape: tuple[int, int],
        dtype: Any,
        chunks: Iterable[slice],
        compute: Callable[[slice], Array],
        out: Array | None = None,
    ) -> Array:
        """A new array, or `out`, whose rows `compute` gives a chunk at a time."""
        array = self.zeros(shape, dtype) if out is None else out
        for rows in chunks:
            array = self.assign(array, (rows, ...), self.cast(compute(rows), dtype))
        return array

    def products(self, matrix: Any) -> contextlib.AbstractContextManager[Callable[[Array], Array]]:
        """A context with a function that multiplies a symmetric float64 matrix by a vector."""
        return contextlib.nullcontext(lambda vector: matrix @ vector)

    def by_rows(self, symmetric: Array) -> Array:
        """A symmetric array or its transpose, whichever has contiguous rows."""
        return symmetric

    def where_true(self, mask: Array) -> np.ndarray:
        """Positions of the true entries of a vector, on the host."""
        return self.to_host(self.xp.nonzero(mask)[0])

    def median(self, values: Array) -> float:
        """The median of a vector that is not empty."""
        ordered, size = self.xp.sort(values), values.shape[0]
        return float(ordered[(size - 1) // 2] / 2 + ordered[size // 2] / 2)

    def cross(self, left: Array, right: Array) -> Array:
        """Each thin matrix of the stack `left` times the transpose of its partner in `right`."""
        return left @ self.xp.matrix_transpose(right)

    def row_squares(self, array: Array) -> Array:
        """Sums of squares along the last axis."""
        return self.xp.vecdot(array, array)

    def bin_sums(self, index: Array, columns: Sequence[Array], count: int) -> Array:
        """Sum each of `columns` by bin, in float64; the result is (count, len(columns))."""
        xp = self.xp
        order = xp.argsort(index)
        bounds = xp.searchsorted(
            xp.take(index, order), self.cast(self.arange(0, count + 1), index.dtype)
        )
        sums = []
        for column in columns:
            running = xp.cumulative_sum(self.wide(xp.take(column, order)), include_initial=True)
            at_bounds = xp.take(running, bounds)
            sums.append(at_bounds[1:] - at_bounds[:-1])
        return xp.stack(sums, axis=1)

    def can_fuse(self, entries: float, sums: int, dtype: Any, trial: Callable[[], bool]) -> bool:
        """Whether `bin_folds` should bin `entries`, over all folds, into a table of `sums`.

        `trial` compares it with the generic path, for a kernel that is compiled for the device.
        """
        return False

    def bin_folds(
        self, tile: FoldData, bins: Bins, table: Array, least_key: float | None = None
    ) -> Array | None:
        """Add a tile's moments to `table` in one fused pass; see `_estimate.binning`.

        A backend that `streams_tiles` also returns the entries at which the whole sample's key
        reaches `least_key`, as rows (i, j, Σ zᵢzⱼ, Σ zᵢ²zⱼ²); the last only if adaptive.
        """
        raise NotImplementedError

    def bin_entries(
        self, entries: FoldTile, on_diagonal: bool, bins: Bins, count: int, trial: Trial
    ) -> Array | None:
        """The table of a tile whose covariances are ready; None if there is no kernel for it."""
        return None

    def survivors(self, keys: Array, cutoff: float, on_diagonal: bool) -> Array:
        """Flat positions in a tile where ``|keys| >= cutoff``, above the diagonal if on it.

        They come in no fixed order.
        """
        keep = self.xp.abs(keys) >= cutoff
        if on_diagonal:
            keep = self.xp.triu(keep, k=1)
        return self.xp.nonzero(self.xp.reshape(keep, (-1,)))[0]

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        """Eigenvalues and eigenvectors of a symmetric matrix, or of a stack of them."""
        values, vectors = self.xp.linalg.eigh(matrices)
        return values, vectors

    def eigvalsh(self, matrices: Array) -> Array:
        """The eigenvalues alone."""
        return self.xp.linalg.eigvalsh(matrices)

    def factoring(self) -> contextlib.AbstractContextManager[Any]:
        """A context for work whose time goes to factorisations and solves."""
        return contextlib.nullcontext()

    def cholesky(self, matrix: Array) -> Array | None:
        """The lower Cholesky factor, or None if the matrix is not positive definite."""
        try:
            lower = self.xp.linalg.cholesky(matrix)
        except (np.linalg.LinAlgError, RuntimeError) as error:
            if "positive" not in str(error):
                raise
            return None
        return lower if bool(self.xp.all(self.xp.linalg.diagonal(lower) > 0)) else None

    def cholesky_solve(self, lower: Array, rhs: Array) -> Array:
        """Solve ``lower @ lower.T @ x = rhs`` for a 2-D right-hand side."""
        return self.xp.linalg.solve(lower.T, self.xp.linalg.solve(lower, rhs))

    @property
    def sparse(self) -> Any:
        """The module with this backend's SciPy-style sparse arrays."""
        raise ValueError(
            "sparse=True needs NumPy or CuPy, since the Array API has no sparse arrays. "
            'Pass backend="numpy" or backend="cupy", or leave sparse=False.'
        )

    def free_memory(self) -> int:
        """Bytes that can still be allocated."""
        return memory.available()

    def _gross(self, size: float) -> float:
        return size * self.overhead + self.workspace

    def fits(self, size: float) -> bool:
        """Whether arrays of `size` bytes can be allocated, with their working space."""
        return size <= self.negligible or self._gross(size) <= self.free_memory()

    def require_memory(self, size: float, what: str, advice: str) -> None:
        """Refuse work that needs `size` bytes when fewer are free."""
        if not self.fits(size):
            raise TooLargeError(
                f"{what} needs about {memory.describe(self._gross(size))} of memory, and "
                f"{memory.describe(self.free_memory())} is free. {advice}"
            )

    def tile_side(self, depth: int, n_rows: int, p: int) -> int:
        """The side of a tile, for a job that holds `depth` of them over `n_rows` × `p` data."""
        return max(32, math.isqrt(self.chunk // max(depth, 1)))

    def recover_memory(self) -> bool:
        """Release caches after running out of memory; True if smaller tiles are worth a try."""
        return False

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """The context in which all work on this backend runs."""
        return contextlib.nullcontext()

    def synchronize(self) -> None:
        """Wait for queued work."""
