"""The matrix X = A + g ∘ VVᵀ for a thin V, where g is zero wherever A is.

It is the inner loop of `_repair.nearest.dual`. A sparse X has a kernel that forms its entries and
multiplies by them in one pass.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, as_float64
from fspd_xp._backend.kernels.base import MaskedRows
from fspd_xp._matrix.csr import CsrMatrix
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp._matrix.symmetric import Symmetric
from fspd_xp._parallel import threads
from fspd_xp._parallel.threads import map_chunks


class _SparseStep(NamedTuple):
    values: Array  # X's, off the diagonal
    product: Array  # XV
    squares: Array  # the row sums of g ∘ (VVᵀ)², in float64


@dataclass(frozen=True)
class Masked:
    """The matrix X = A + g ∘ VVᵀ, as a function of the (p, rank) factor V.

    `target` is A and `inverse_weights` is g, in one storage and one dtype.
    """

    target: Symmetric
    inverse_weights: Symmetric

    def _kernel(self, factors: Array) -> MaskedRows | None:
        target = self.target
        if not isinstance(target, CsrMatrix):
            return None
        work = target.off.nnz * factors.shape[1]
        return target.backend.kernels.masked_rows(work, target.dtype)

    def announce(self, rank: int, say: Callable[[str], None]) -> None:
        """Say if the first step must wait for a compilation."""
        if isinstance(target := self.target, CsrMatrix):
            target.backend.kernels.announce_masked(target.off.nnz * rank, target.dtype, say)

    def matrix(self, factors: Array, exactly: bool = False) -> Symmetric:
        """Form X. Without `exactly`, it may be symmetric only up to rounding."""
        if not exactly and (kernel := self._kernel(factors)):
            values = self._fused_step(kernel, factors).values
        else:
            values = self.target.outer(factors)
            values *= self.inverse_weights.values
            values += self.target.values
        lengths = self.target.backend.row_squares(factors)
        diagonal = self.target.diagonal + self.inverse_weights.diagonal * lengths
        return self.target.with_values(values, diagonal)

    def step(self, factors: Array) -> tuple[Array, Array]:
        """XV, and the row sums of g ∘ (VVᵀ)² in float64."""
        if isinstance(self.target, DenseMatrix):
            return self._dense_step(factors)
        if kernel := self._kernel(factors):
            return self._fused_step(kernel, factors)[1:]
        return self._plain_step(factors)[1:]

    def _dense_step(self, factors: Array) -> tuple[Array, Array]:
        backend = self.target.backend
        p, rank = factors.shape

        def of_rows(rows: slice) -> tuple[Array, Array]:
            multiplier = factors[rows, :] @ factors.T
            entries = multiplier * self.inverse_weights.values[rows, :]
            squares = backend.row_dots(entries, multiplier)
            entries += self.target.values[rows, :]
            return entries @ factors, squares

        height = max(backend.chunk_of(p * p) // p, 2 * rank)  # for the products' full speed
        chunks = [slice(top, min(top + height, p)) for top in range(0, p, height)]
        products, squares = zip(*map_chunks(backend, of_rows, chunks), strict=True)
        return backend.xp.concat(products), as_float64(backend.xp.concat(squares))

    def _diagonal_step(self, factors: Array) -> tuple[Array, Array]:
        """The diagonal's share of `step`."""
        lengths = self.target.backend.row_squares(factors)
        change = self.inverse_weights.diagonal * lengths
        return (self.target.diagonal + change)[:, None] * factors, as_float64(change * lengths)

    def _plain_step(self, factors: Array) -> _SparseStep:
        """Take the step in plain Array API, which the fused kernels must agree with."""
        target = self.target
        product, squares = self._diagonal_step(factors)
        multiplier = target.outer(factors)
        change = self.inverse_weights.values * multiplier
        values = target.values + change
        no_diagonal = target.backend.xp.zeros_like(target.diagonal)
        product += target.with_values(values, no_diagonal) @ factors
        ones = target.backend.asarray(np.ones(target.size))
        squares += target.with_values(as_float64(change * multiplier), no_diagonal) @ ones
        return _SparseStep(values, product, squares)

    def _fused_step(self, kernel: MaskedRows, factors: Array) -> _SparseStep:
        target = self.target
        assert isinstance(target, CsrMatrix)
        backend = target.backend
        factors = backend.xp.ascontiguousarray(factors)
        pattern = (target.pattern.indptr, target.pattern.indices)
        inputs = (*pattern, target.values, self.inverse_weights.values, factors)
        outputs = _SparseStep(backend.xp.empty_like(target.values), *self._diagonal_step(factors))
        cuts = [0, target.size]
        if backend.threaded:  # runs of rows with equal work
            shares = np.linspace(
                0, target.off.nnz, 4 * _limits.CHUNKS_PER_THREAD * threads.allowed()
            )
            cuts[1:1] = np.searchsorted(target.off.indptr, shares[1:-1].astype(int)).tolist()
        map_chunks(backend, lambda rows: kernel(*inputs, *outputs, *rows), itertools.pairwise(cuts))
        return outputs


def block_products(matrix: Symmetric) -> Callable[[Array], Array]:
    """Products with many columns. The threaded kernel beats SciPy's, even with nothing to add."""
    if not (isinstance(matrix, CsrMatrix) and matrix.backend.threaded):
        return matrix.__matmul__
    zeros = matrix.with_values(np.zeros_like(matrix.values), np.zeros_like(matrix.diagonal))
    masked = Masked(matrix, zeros)
    return lambda block: masked.step(block)[0] if masked._kernel(block) else matrix @ block
