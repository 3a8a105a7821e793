"""Cholesky's factorisation B = CCᵀ of a block-tridiagonal matrix, and the band of its inverse.

A band is such a matrix once it is cut into square blocks as wide as it is. Here it is a stack of
block rows, each of shape (side, 2 · side): the block on the diagonal, and the one to its right.
Vectors are stacks of shape (blocks, side, columns).

The blocks of C are Lᵢ on its diagonal and Nᵢ below it. The Lᵢ are kept as their inverses, which
makes every solve a run of matrix products. A device would idle between such small steps, so it
takes cyclic_reduction.py instead.
"""

from __future__ import annotations

from dataclasses import dataclass

from fspd_xp._backend import Array, Backend, eye
from fspd_xp._matrix import cyclic_reduction
from fspd_xp._matrix.cyclic_reduction import CyclicCholesky

#: On a CPU, the calls for a smaller block would cost more than its arithmetic.
_LEAST_SIDE = 48


@dataclass(frozen=True)
class BlockCholesky:
    """The factor C of B = CCᵀ, as the inverses of its diagonal blocks and the blocks below them."""

    backend: Backend
    inverses: list[Array]
    below: list[Array]

    @classmethod
    def of(cls, backend: Backend, block_rows: Array) -> BlockCholesky | None:
        """Factor (blocks, side, 2 · side) block rows. None if they are not positive definite."""
        count, side, _ = block_rows.shape
        inverses = []
        below: list[Array] = []
        for i in range(count):
            block = block_rows[i, :, :side]
            lower = backend.cholesky(block - below[-1] @ below[-1].T if below else block)
            if lower is None:
                return None
            inverses.append(backend.lower_solve(lower, eye(backend, side)))
            if i + 1 < count:
                below.append((inverses[i] @ block_rows[i, :, side:]).T)
        return cls(backend, inverses, below)

    def logdet(self) -> Array:
        """Give the log-determinant of B, on the device."""
        xp = self.backend.xp
        return -2 * xp.sum(xp.log(xp.concat([xp.linalg.diagonal(each) for each in self.inverses])))

    def forward(self, vectors: Array) -> Array:
        """Multiply a (blocks, side, columns) stack by C⁻¹."""
        solved = [self.inverses[0] @ vectors[0, ...]]
        for i, link in enumerate(self.below, start=1):
            solved.append(self.inverses[i] @ (vectors[i, ...] - link @ solved[-1]))
        return self.backend.xp.stack(solved)

    def backward(self, vectors: Array) -> Array:
        """Multiply a (blocks, side, columns) stack by C⁻ᵀ."""
        solved = [self.inverses[-1].T @ vectors[-1, ...]]
        for i in reversed(range(len(self.below))):
            solved.append(self.inverses[i].T @ (vectors[i, ...] - self.below[i].T @ solved[-1]))
        return self.backend.xp.stack(solved[::-1])

    def band_of_inverse(self) -> Array:
        """B⁻¹ in the places of B's block rows (Takahashi, Fagan and Chen 1973)."""
        xp = self.backend.xp
        own = self.inverses[-1].T @ self.inverses[-1]
        if not self.below:
            return own[None, ...]
        rows = [xp.concat([own, xp.zeros_like(own)], axis=1)]
        for inverse, link in zip(self.inverses[-2::-1], self.below[::-1], strict=True):
            slopes = (link @ inverse).T  # of this block's variables on the next one's, negated
            right = -slopes @ own
            own = inverse.T @ inverse - right @ slopes.T
            rows.append(xp.concat([own, right], axis=1))
        return xp.stack(rows[::-1])


def blocks_for(backend: Backend, size: int, reach: int) -> tuple[int, int]:
    """Choose the number of blocks and their side for a band. They change only the rounding."""
    if not backend.threaded:
        return cyclic_reduction.blocks_for(size, max(reach, _LEAST_SIDE))
    count = size // max(reach, _LEAST_SIDE)
    side = size if count < 3 else -(-size // count)
    return -(-size // side), side


def factor_band(backend: Backend, block_rows: Array) -> BlockCholesky | CyclicCholesky | None:
    """Factor block rows in the way that suits the backend. None if they are not definite."""
    return (BlockCholesky if backend.threaded else CyclicCholesky).of(backend, block_rows)
