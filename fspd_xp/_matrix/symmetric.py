"""What the statistics may ask of a symmetric matrix, however it is stored."""

from __future__ import annotations

import contextlib
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, DType, SparseArray, as_float64, cast, itemsize, take_each
from fspd_xp._backend.base import Backend
from fspd_xp._backend.kernels.base import Pattern


@dataclass(frozen=True)
class Factor:
    """A factorisation A = CCᵀ of a positive-definite matrix. C need not be triangular."""

    #: These multiply a (p, k) array by A⁻¹, C⁻¹ and C.
    solve: Callable[[Array], Array]
    whiten: Callable[[Array], Array]
    colorize: Callable[[Array], Array]
    logdet: Callable[[], float]  # on request, since it synchronises with a device
    #: The standard error of `logdet`, where that is estimated.
    logdet_error: Callable[[], float] = lambda: 0.0


@dataclass(frozen=True)
class OffDiagonal:
    """Sums over each row's off-diagonal entries, in float64."""

    radius: Array  # sums of absolute values, as in Gershgorin's theorem
    squares: Array  # sums of squares


class RowSummary(NamedTuple):
    """The diagonal and `OffDiagonal` on the host, where bounds need no synchronisation."""

    diagonal: np.ndarray
    radius: np.ndarray
    squares: np.ndarray


class Work(NamedTuple):
    """The cost of a factorisation."""

    operations: float
    bytes: float


class Pairs(NamedTuple):
    """Some entries of two matrices, with rows and columns that broadcast to their shape."""

    rows: Array
    cols: Array
    first: Array
    second: Array


class StoredEntries(NamedTuple):
    """Some stored entries. The functions spread a (p,) vector over them, by row or by column."""

    values: Array
    by_row: Callable[[Array], Array]
    by_column: Callable[[Array], Array]


class Symmetric(ABC):
    """An exactly symmetric matrix on a backend. No operation changes it.

    A form of storage provides the abstract methods, which come first. Every change that keeps the
    zeros is built on `mapped`.
    """

    backend: Backend
    diagonal: Array

    @property
    @abstractmethod
    def nonzeros(self) -> int:
        """The number of entries that are not zero."""

    @property
    @abstractmethod
    def off_diagonal(self) -> OffDiagonal:
        """Row summaries of the off-diagonal entries."""

    @abstractmethod
    def __matmul__(self, other: Array) -> Array: ...

    @abstractmethod
    def dense(self) -> Array:
        """A dense array on the backend, which may be the stored one."""

    @abstractmethod
    def csr(self) -> SparseArray:
        """A CSR array on the backend."""

    @abstractmethod
    def factor(self) -> Factor | None:
        """A Cholesky factorisation, or None if the matrix is not positive definite."""

    @abstractmethod
    def components(self) -> np.ndarray:
        """The connected component of each variable, numbered from 0, on the host."""

    @abstractmethod
    def blocks(self, members: np.ndarray) -> Array:
        """The dense diagonal blocks (m, k, k) of whole components, listed as rows of `members`."""

    @property
    @abstractmethod
    def values(self) -> Array:
        """The stored entries, in any shape. Those on the diagonal, if any, mean nothing."""

    @abstractmethod
    def with_values(self, values: Array, diagonal: Array) -> Symmetric:
        """A matrix of the same form with other `values`, which it takes over, in their dtype."""

    @abstractmethod
    def values_of(self, other: Symmetric) -> Array:
        """The entries of `other` in the places of `values`."""

    @abstractmethod
    def outer(self, factors: Array) -> Array:
        """The entries of ``factors @ factors.T`` in the places of `values`."""

    @abstractmethod
    def total(self, function: Callable[..., Array], *values: Array) -> float:
        """Σ of an entrywise function off the diagonal, for arrays shaped like `values`."""

    @abstractmethod
    def pairs(self, other: Symmetric) -> Iterator[Pairs]:
        """The entries above the diagonal, beside those of a matrix that has no others.

        They come in chunks, in which any other places hold zeros.
        """

    @abstractmethod
    def with_submatrices(self, parts: Iterable[tuple[np.ndarray, Symmetric]]) -> Symmetric:
        """Replace what `submatrix` returned for some members by matrices with the same zeros."""

    @abstractmethod
    def embedded(self, members: np.ndarray, diagonal: Array) -> Symmetric:
        """Place the off-diagonal entries at `members` in a larger matrix with this `diagonal`."""

    @abstractmethod
    def submatrix(self, members: np.ndarray) -> Symmetric:
        """Take the matrix of some distinct variables, in the order of `members`."""

    @abstractmethod
    def mapped(self, change: Callable[[StoredEntries], Array], diagonal: Array) -> Symmetric:
        """Make a matrix with other entries in the same places, and another diagonal.

        `change` gives the new values of a chunk. It must keep the symmetry and the zeros.
        """

    # Built on those

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(self.diagonal.shape[0])

    @property
    def dtype(self) -> DType:
        """The dtype of the entries."""
        return self.diagonal.dtype

    @property
    def density(self) -> float:
        """The share of the entries that are not zero."""
        return self.nonzeros / self.size**2

    @functools.cached_property
    def host_diagonal(self) -> np.ndarray:
        """The diagonal on the host, in float64."""
        return self.backend.to_host(as_float64(self.diagonal))

    @functools.cached_property
    def rows(self) -> RowSummary:
        """The diagonal and the sums over each row's other entries, on the host."""
        sums = self.backend.xp.stack([self.off_diagonal.radius, self.off_diagonal.squares])
        return RowSummary(self.host_diagonal, *self.backend.to_host(sums))

    @property
    def pattern(self) -> Pattern | None:
        """The places of `values`, for a kernel; None if those are dense."""
        return None

    @functools.cached_property
    def norm(self) -> float:
        """An upper bound on the spectral norm, also of the matrix of absolute values."""
        diagonal, radius, squares = self.rows
        by_rows = float(np.max(np.abs(diagonal) + radius))
        if not 1e-140 < by_rows < 1e140:  # squares would leave the range of float64
            return by_rows
        return min(by_rows, math.sqrt(np.sum(diagonal**2 + squares)))

    @property
    def reach(self) -> int:
        """The half bandwidth: no non-zero lies further than this from the diagonal."""
        return self.size - 1

    def shifted(self, shift: float | Array) -> Symmetric:
        """The matrix with a number, or a vector, added to its diagonal."""
        return self.rebuilt(1.0, self.diagonal + shift)

    def disposable(self) -> Symmetric:
        """The same matrix, for a last use: the next operation may overwrite it."""
        return self

    def _places(self, members: np.ndarray, size: int | None = None) -> tuple[Array, Array]:
        """Whether each variable is one of `members`, and if so which."""
        place = np.full(size or self.size, -1)
        place[members] = np.arange(members.size)
        return self.backend.asarray(place >= 0), self.backend.asarray(np.maximum(place, 0))

    @property
    def bytes(self) -> float:
        """The memory that a copy takes."""
        each = itemsize(self.backend.xp, self.dtype)
        if self.pattern is None:
            return each * self.size**2
        return (each + 4) * (self.values.shape[0] + self.size)  # 4 for an entry's column

    @property
    def factor_work(self) -> Work:
        """Estimate the cost of `factor`. By default it is that of a dense matrix."""
        return Work(
            self.size**3 / 3 if self.backend.can_factor(self.size) else math.inf, self.bytes
        )

    def for_kept_factor(self) -> Symmetric:
        """Give the same matrix, with more trouble taken to keep its factor sparse."""
        return self

    def factor_cost(self, spare: float = 0) -> float:
        """Count the operations of `factor`: infinite if it cannot leave `spare` bytes free."""
        work = self.factor_work
        return work.operations if self.backend.memory.fits(work.bytes + spare) else math.inf

    def products(self) -> AbstractContextManager[Callable[[Array], Array]]:
        """Open a context for many products with single vectors, in the matrix's own dtype."""
        return contextlib.nullcontext(self.__matmul__)

    def astype(self, dtype: DType) -> Symmetric:
        """Give the matrix in another floating dtype."""
        if dtype == self.dtype:
            return self
        self._require_copy(math.prod(self.values.shape) * itemsize(self.backend.xp, dtype))
        return self.with_values(cast(self.values, dtype), self.diagonal)

    def _require_copy(self, size: float) -> None:
        if self.pattern is None:
            what = f"Another dense {self.size:,} × {self.size:,} matrix"
            self.backend.memory.require(size, what, "Work with a sparse matrix: pass sparse=True.")

    def rebuilt(self, factor: float | Array, diagonal: Array) -> Symmetric:
        """Multiply the off-diagonal entries by `factor`, and replace the diagonal.

        `factor` is a number, or a (p,) vector that is constant on each connected component.
        """
        if isinstance(factor, float):
            return self.mapped(lambda chunk: chunk.values * factor, diagonal)
        factors = cast(factor, self.dtype)
        return self.mapped(lambda chunk: chunk.values * chunk.by_column(factors), diagonal)

    def rescaled(self, scale: Array, diagonal: Array) -> Symmetric:
        """Multiply entry (i, j) by ``scale[i] * scale[j]``, and replace the diagonal."""
        # The scales are multiplied first, which keeps the result exactly symmetric.
        return self.mapped(
            lambda chunk: chunk.values * (chunk.by_row(scale) * chunk.by_column(scale)), diagonal
        )

    def with_blocks(self, blocks: Sequence[tuple[np.ndarray, Array]]) -> Symmetric:
        """Replace disjoint sets of variables, given as (m, k) members and (m, k, k) blocks.

        Zeros stay zeros, whatever the blocks hold there.
        """
        if not blocks:
            return self
        backend = self.backend
        xp = backend.xp
        # In one long table, entry (i, j) is at start[i] + place[j], if both have the same owner.
        start, place, owner = np.zeros((3, self.size), np.int64)
        filled = 0
        for members, _ in blocks:
            side = members.shape[1]
            start[members.ravel()] = filled + side * np.arange(members.size)
            place[members] = np.arange(side)
            owner[members] = 1 + members[:, :1]
            filled += side * members.size
        table = cast(xp.concat([xp.reshape(block, (-1,)) for _, block in blocks]), self.dtype)
        starts, places, owners = xp.unstack(backend.asarray(np.stack([start, place, owner])))

        def replaced(chunk: StoredEntries) -> Array:
            own = chunk.by_row(owners)
            is_new = (own > 0) & (own == chunk.by_column(owners)) & (chunk.values != 0)
            positions = xp.where(is_new, chunk.by_row(starts) + chunk.by_column(places), 0)
            return xp.where(is_new, take_each(table, positions), chunk.values)

        return self.mapped(
            replaced, xp.where(owners > 0, xp.take(table, starts + places), self.diagonal)
        )

    def plus_block(self, members: np.ndarray, block: Array) -> Symmetric:
        """Add a dense matrix to the `values` of some variables."""
        xp = self.backend.xp
        inside, place = self._places(members)
        table = xp.reshape(block, (-1,))

        def added(chunk: StoredEntries) -> Array:
            own = take_each(table, chunk.by_row(place) * members.size + chunk.by_column(place))
            return chunk.values + xp.where(chunk.by_row(inside) & chunk.by_column(inside), own, 0.0)

        return self.mapped(added, self.diagonal)
