"""The matrix X = A + g ∘ VVᵀ for a thin V, where g is zero wherever A is."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, wide
from fspd_xp._matrix.csr import CsrMatrix
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp._matrix.symmetric import Symmetric
from fspd_xp._parallel import threads
from fspd_xp._parallel.chunks import map_chunks


@dataclass(frozen=True)
class Masked:
    """`target` is A and `give` is g, in one form and one dtype."""

    target: Symmetric
    give: Symmetric

    def _diagonal(self, factors: Array) -> Array:
        return self.target.diagonal + self.give.diagonal * self.target.backend.row_squares(factors)

    def _kernel(self, factors: Array) -> Callable[..., Any] | None:
        target = self.target
        if not isinstance(target, CsrMatrix):
            return None
        trial = functools.partial(_agrees, target.backend, target.dtype)
        return target.backend.kernels.masked_rows(
            target.off.nnz * factors.shape[1], target.dtype, trial
        )

    def announce(self, rank: int, say: Callable[[str], None]) -> None:
        """Say if the first step must wait for a compilation."""
        if isinstance(target := self.target, CsrMatrix):
            target.backend.kernels.announce_masked(target.off.nnz * rank, target.dtype, say)

    def matrix(self, factors: Array, exactly: bool = False) -> Symmetric:
        """X itself. Without `exactly`, it may be symmetric only up to rounding."""
        if not exactly and (kernel := self._kernel(factors)):
            entries = _fused(kernel, self, factors)[0]
        else:
            entries = self.target.outer(factors)
            entries *= self.give.values
            entries += self.target.values
        return self.target.with_values(entries, self._diagonal(factors))

    def step(self, factors: Array) -> tuple[Array, Array]:
        """XV, and the row sums of g ∘ (VVᵀ)² in float64."""
        backend, xp, p = self.target.backend, self.target.backend.xp, self.target.size
        if isinstance(self.target, DenseMatrix):

            def of_rows(rows: slice) -> tuple[Array, Array]:
                dots = factors[rows, :] @ factors.T
                entries = dots * self.give.values[rows, :]
                squares = (
                    xp.vecdot(entries, dots) if backend.threaded else xp.sum(entries * dots, axis=1)
                )
                entries += self.target.values[rows, :]
                return entries @ factors, squares

            # Tall enough for the products to run at full speed.
            height = max(backend.chunk_of(p * p) // p, 2 * factors.shape[1])
            chunks = [slice(top, min(top + height, p)) for top in range(0, p, height)]
            products, sums = zip(*map_chunks(backend, of_rows, chunks), strict=True)
            return xp.concat(products), wide(xp.concat(sums))
        if kernel := self._kernel(factors):
            return _fused(kernel, self, factors)[1:]
        return _unfused(self, factors)[1:]

    def _on_diagonal(self, factors: Array) -> tuple[Array, Array]:
        """The diagonal's share of `step`."""
        own = wide(self.target.backend.row_squares(factors))
        return self._diagonal(factors)[:, None] * factors, wide(self.give.diagonal) * own * own


def block_products(matrix: Symmetric) -> Callable[[Array], Array]:
    """Products with many columns. The threaded kernel beats SciPy's, even with nothing to add."""
    if not (isinstance(matrix, CsrMatrix) and matrix.backend.threaded):
        return matrix.__matmul__
    nothing = map(matrix.backend.xp.zeros_like, (matrix.values, matrix.diagonal))
    masked = Masked(matrix, matrix.with_values(*nothing))
    return lambda block: masked.step(block)[0] if masked._kernel(block) else matrix @ block


def _unfused(masked: Masked, factors: Array) -> tuple[Array, Array, Array]:
    """A sparse X's entries, and its `step`: the reference of the kernels."""
    target, (product, squares) = masked.target, masked._on_diagonal(factors)
    dots, empty = target.outer(factors), target.backend.xp.zeros_like(target.diagonal)
    entries = target.values + masked.give.values * dots
    moved = target.with_values(wide(masked.give.values * dots * dots), empty)
    product += target.with_values(entries, empty) @ factors
    return entries, product, squares + moved @ (wide(empty) + 1)


def _fused(
    kernel: Callable[..., Any], masked: Masked, factors: Array
) -> tuple[Array, Array, Array]:
    target, backend, xp = masked.target, masked.target.backend, masked.target.backend.xp
    assert isinstance(target, CsrMatrix)
    factors = xp.ascontiguousarray(factors)
    outputs = (xp.empty_like(target.values), *masked._on_diagonal(factors))
    inputs = (target.off.indptr, target.off.indices, target.values, masked.give.values, factors)
    cuts = [0, target.size]
    if backend.threaded:  # runs of rows with equal work
        shares = np.linspace(0, target.off.nnz, 4 * _limits.CHUNKS_PER_THREAD * threads.allowed())
        cuts[1:1] = np.searchsorted(target.off.indptr, shares[1:-1].astype(int)).tolist()
    map_chunks(backend, lambda ends: kernel(*inputs, *outputs, *ends), itertools.pairwise(cuts))
    return outputs


def try_kernel(backend: Backend) -> None:
    """Give the kernel its trial now, which is otherwise due before its first use."""
    dtype = backend.xp.float32
    backend.kernels.masked_rows(math.inf, dtype, functools.partial(_agrees, backend, dtype))


def _agrees(backend: Backend, dtype: Any, kernel: Callable[..., Any]) -> bool:
    """Whether a kernel matches `_unfused`, on rows and ranks both short and long."""
    rng = np.random.default_rng(0)
    rows, cols = np.nonzero(np.triu(rng.random((80, 80)) < 0.95 ** (np.arange(80)[:, None] * 9), 1))
    values, weights, diagonal = (
        backend.asarray(rng.random(n), dtype) for n in (rows.size, rows.size, 80)
    )
    left, right = (backend.asarray(side.astype(np.int32)) for side in (rows, cols))
    upper = functools.partial(CsrMatrix.from_upper, backend, left, right)
    masked = Masked(upper(values - 0.5, diagonal), upper(weights + 0.1, diagonal))
    factors = backend.asarray(rng.standard_normal((80, 70)), dtype)
    answers = zip(_fused(kernel, masked, factors), _unfused(masked, factors), strict=True)
    xp, tolerance = backend.xp, 1e3 * float(backend.xp.finfo(dtype).eps)
    return all(bool(xp.max(xp.abs(a - b)) <= tolerance * xp.max(xp.abs(b))) for a, b in answers)
