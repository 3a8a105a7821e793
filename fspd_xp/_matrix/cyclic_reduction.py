"""Cholesky's factorisation B = CCᵀ of a band, in a few batched steps (Heller 1976).

The band comes in the block rows of block_cholesky.py, and the factor does what that one does.
Blocks 0, 2, 4, ... are linked only to the odd ones, so all of them can be eliminated at once. What
is left is block tridiagonal again, and half the size. This is Cholesky in another order of the
variables: it succeeds just when the matrix is positive definite. A small rest is factored densely.

For an even block, L is the Cholesky factor of its block on the diagonal, and A holds its links to
the odd blocks before and after it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, as_float64, eye, zeros

#: Narrower blocks would only add levels.
_LEAST_SIDE = 16
#: Arrays of the band's size that the factorisation holds at its peak.
COPIES = 16


def _is_reduced(count: int, side: int) -> bool:
    """Say whether so many blocks get a level. It takes an odd one between each two even ones."""
    return count % 2 == 1 and count > 1 and count * side > _limits.REDUCE_BAND_TO


def blocks_for(size: int, reach: int) -> tuple[int, int]:
    """Choose the number of blocks and their side, so that each level gets an odd number."""
    most = size // max(reach, _LEAST_SIDE)
    if most < 3 or size <= _limits.REDUCE_BAND_TO:
        return 1, size
    halved = 2
    while (most + 1) // halved >= 4 and size > halved * _limits.REDUCE_BAND_TO:
        halved *= 2
    count = (most + 1) // halved * halved - 1
    return count, -(-size // count)


class _Level(NamedTuple):
    """What the elimination of the even blocks does to a vector's entries in them."""

    #: (even blocks, 3 · side, side): L⁻¹, and below it −AᵀL⁻ᵀL⁻¹, which goes to the neighbours.
    onward: Array
    back: Array  # its transpose


def _between_zeros(backend: Backend, blocks: Array) -> Array:
    """Add a block of zeros at each end, for the neighbours that the outer blocks lack."""
    padded = zeros(backend, (blocks.shape[0] + 2, *blocks.shape[1:]), blocks.dtype)
    return backend.assign(padded, (slice(1, -1), ...), blocks)


def _in_turn(backend: Backend, even: Array, odd: Array) -> Array:
    """Put the even and the odd blocks back in one stack."""
    shape = (even.shape[0] + odd.shape[0], *even.shape[1:])
    both = backend.xp.empty(shape, dtype=even.dtype, device=backend.device)
    both = backend.assign(both, (slice(0, None, 2), ...), even)
    return backend.assign(both, (slice(1, None, 2), ...), odd)


def _eliminate(backend: Backend, block_rows: Array) -> tuple[_Level, Array, Array] | None:
    """Make a level, its pivots, and the block rows that are left. None if it is indefinite."""
    xp = backend.xp
    side = block_rows.shape[1]
    even = block_rows[::2, ...]
    odd = block_rows[1::2, ...]
    before = xp.matrix_transpose(_between_zeros(backend, odd[..., side:])[:-1, ...])
    identity = xp.broadcast_to(eye(backend, side, block_rows.dtype), before.shape)
    columns = xp.concat([identity, before, even[..., side:]], axis=2)
    if (whitened := backend.whiten(even[..., :side], columns)) is None:
        return None
    pivots, solved = whitened  # L⁻¹[I A]
    taken = -xp.matrix_transpose(solved[..., side:]) @ solved
    onward = xp.concat([solved[..., :side], taken[..., :side]], axis=1)

    # An odd block loses the Schur complements of both its neighbours, and is linked across the
    # next.
    rest = taken[1:, :side, side:]
    own = rest[..., :side] + odd[..., :side] + taken[:-1, side:, 2 * side :]
    rest = backend.assign(xp.asarray(rest, copy=True), (..., slice(0, side)), own)
    return _Level(onward, xp.matrix_transpose(onward)), pivots, rest


def _lower_triangle(backend: Backend, block_rows: Array) -> Array:
    """Make a dense matrix with the lower triangle of a few block rows, which Cholesky reads."""
    xp = backend.xp
    count, side, _ = block_rows.shape
    if count == 1:
        return block_rows[0, :, :side]
    # Read back with one block less in each block row, each starts one block further right.
    width = (count + 1) * side
    wide = xp.concat(
        [block_rows, zeros(backend, (count, side, width - 2 * side), block_rows.dtype)], axis=2
    )
    padding = zeros(backend, (count, side), block_rows.dtype)
    flat = xp.reshape(xp.concat([xp.reshape(wide, (count, -1)), padding], axis=1), (-1,))
    return xp.reshape(flat[: count * side * width], (-1, width))[:, : count * side].T


def _block_rows_of(backend: Backend, dense: Array, side: int) -> Array:
    """Cut the block rows out of a dense matrix."""
    xp = backend.xp
    count = dense.shape[0] // side
    blocks = xp.permute_dims(xp.reshape(dense, (count, side, count, side)), (1, 3, 0, 2))
    rows = zeros(backend, (count, side, 2 * side), dense.dtype)
    for offset in (0, 1):
        own = xp.permute_dims(xp.linalg.diagonal(blocks, offset=offset), (2, 0, 1))
        place = (slice(0, count - offset), slice(None), slice(offset * side, (offset + 1) * side))
        rows = backend.assign(rows, place, own)
    return rows


@dataclass(frozen=True)
class CyclicCholesky:
    """The factor C. Whitened vectors come in the order of the elimination."""

    backend: Backend
    shape: tuple[int, ...]  # of the block rows
    levels: list[_Level]
    inverse_of_rest: Array  # of its Cholesky factor
    pivots: list[Array]

    @classmethod
    def of(cls, backend: Backend, block_rows: Array) -> CyclicCholesky | None:
        """Factor a stack of `blocks_for` block rows. None if it is not positive definite."""
        xp = backend.xp
        shape = block_rows.shape
        levels = []
        pivots = []
        while _is_reduced(*block_rows.shape[:2]):
            if (step := _eliminate(backend, block_rows)) is None:
                return None
            level, own_pivots, block_rows = step
            levels.append(level)
            pivots.append(xp.reshape(own_pivots, (-1,)))
        if (lower := backend.cholesky(_lower_triangle(backend, block_rows))) is None:
            return None
        inverse = backend.lower_solve(lower, eye(backend, lower.shape[0], lower.dtype))
        return cls(backend, shape, levels, inverse, [*pivots, xp.linalg.diagonal(lower)])

    def order_of_blocks(self) -> np.ndarray:
        """List the blocks in the order of the elimination, which whitened vectors have."""
        left = np.arange(self.shape[0])
        eliminated = []
        for _ in self.levels:
            eliminated.append(left[::2])
            left = left[1::2]
        return np.concatenate([*eliminated, left])

    def logdet(self) -> Array:
        """Give the log-determinant of B, on the device."""
        xp = self.backend.xp
        return 2 * xp.sum(xp.log(as_float64(xp.concat(self.pivots))))

    def forward(self, vectors: Array) -> Array:
        """Multiply a (blocks, side, columns) stack by C⁻¹."""
        xp = self.backend.xp
        _, side, n_columns = vectors.shape
        whitened = []
        for level in self.levels:
            moved = level.onward @ vectors[::2, ...]
            whitened.append(moved[:, :side, :])
            vectors = vectors[1::2, ...] + moved[:-1, 2 * side :, :] + moved[1:, side : 2 * side, :]
        flat = xp.reshape(vectors, (vectors.shape[0] * side, n_columns))
        rest = xp.reshape(self.inverse_of_rest @ flat, vectors.shape)
        return xp.concat([*whitened, rest]) if whitened else rest

    def backward(self, vectors: Array) -> Array:
        """Multiply a stack of whitened vectors by C⁻ᵀ."""
        backend = self.backend
        xp = backend.xp
        _, side, n_columns = vectors.shape
        start = sum(level.back.shape[0] for level in self.levels)
        rest = vectors[start:, ...]
        flat = xp.reshape(rest, (rest.shape[0] * side, n_columns))
        solved = xp.reshape(self.inverse_of_rest.T @ flat, rest.shape)
        for level in reversed(self.levels):
            own = vectors[start - level.back.shape[0] : start, ...]
            start -= level.back.shape[0]
            beside = _between_zeros(backend, solved)
            even = level.back @ xp.concat([own, beside[:-1, ...], beside[1:, ...]], axis=1)
            solved = _in_turn(backend, even, solved)
        return solved

    def band_of_inverse(self) -> Array:
        """Give B⁻¹ in the places of B's block rows, level by level on the way back up."""
        backend = self.backend
        xp = backend.xp
        _, side, width = self.shape
        dense = self.inverse_of_rest.T @ self.inverse_of_rest
        if width == side:
            return dense[None, ...]
        odd = _block_rows_of(backend, dense, side)
        for level in reversed(self.levels):
            # The covariance of what `backward` mixes: the whitened block, and its two neighbours.
            beside = _between_zeros(backend, odd)
            after = xp.concat(
                [xp.matrix_transpose(beside[:-1, :, side:]), beside[1:, :, :side]], axis=2
            )
            across = level.back[..., side:] @ xp.concat([beside[:-1, ...], after], axis=1)
            own = xp.concat([level.back[..., :side], across], axis=2) @ level.onward
            even = xp.concat([own, across[..., side:]], axis=2)
            to_next = xp.matrix_transpose(across[1:, :, :side])
            odd = _in_turn(backend, even, backend.assign(odd, (..., slice(side, None)), to_next))
        return odd
