"""Cholesky's factorisation of a band, in a few batched steps (Heller 1976).

Cut into square blocks at least as wide as the band, the matrix is block tridiagonal. Every other
block is then linked only to blocks that stay, so all of those can be eliminated at once. What is
left is block tridiagonal again, and half the size. This is Cholesky in another order of the
variables: it succeeds just when the matrix is positive definite.

D[k] is a block on the diagonal, and C[k] the one to its left.
"""

from __future__ import annotations

from typing import NamedTuple

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, as_float64, eye, zeros
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp._matrix.symmetric import Factor

#: Narrower blocks would only add levels.
_LEAST_SIDE = 16
#: Arrays of the band's size that the factorisation holds at its peak.
COPIES = 14


def block_side(reach: int) -> int:
    """The side of the blocks, for non-zeros up to `reach` from the diagonal."""
    return max(reach, _LEAST_SIDE)


class _Level(NamedTuple):
    """The even blocks of one level, each with the Cholesky factor L of its D."""

    inverse: Array  # L⁻¹
    links: Array  # L⁻¹ times its links: to the block before it, and then to the one after


def _append(backend: Backend, stack: Array, block: Array | None = None) -> Array:
    """A stack with one more block at its end, by default of zeros."""
    last = zeros(backend, stack.shape[1:], stack.dtype) if block is None else block
    return backend.xp.concat([stack, last[None, ...]])


def _eliminate(
    backend: Backend, diagonal: Array, left: Array
) -> tuple[_Level, Array, Array, Array] | None:
    """A level, the diagonals of its L, and the D and C that are left. None if not definite."""
    xp = backend.xp
    count, side, _ = diagonal.shape
    identity = eye(backend, side, diagonal.dtype)
    if count % 2:
        diagonal = _append(backend, diagonal, identity)
        left = _append(backend, left)
    before = left[::2, ...]
    after = xp.matrix_transpose(left[1::2, ...])
    columns = xp.concat([before, after, xp.broadcast_to(identity, before.shape)], axis=2)
    if (whitened := backend.whiten(diagonal[::2, ...], columns)) is None:
        return None
    pivots, solved = whitened
    level = _Level(inverse=solved[..., 2 * side :], links=solved[..., : 2 * side])

    # An odd block loses the Schur complements of both its neighbours, and is linked across them.
    taken = xp.matrix_transpose(level.links) @ level.links
    from_next = _append(backend, taken[1:, :side, :side])
    diagonal = diagonal[1::2, ...] - taken[:, side:, side:] - from_next
    return level, pivots, diagonal, -taken[:, side:, :side]


def _as_one(backend: Backend, diagonal: Array, left: Array) -> Array:
    """The dense matrix of a few blocks."""
    xp = backend.xp
    count, side, _ = diagonal.shape

    def placed(blocks: Array, k: int) -> Array:
        where = xp.eye(count, k=k, dtype=blocks.dtype, device=backend.device)
        return xp.reshape(where[:, None, :, None] * blocks[:, :, None, :], (count * side, -1))

    below = placed(left, -1)
    return placed(diagonal, 0) + below + below.T


def _solve(backend: Backend, levels: list[_Level], rest: Factor, rhs: Array) -> Array:
    """For a (blocks, side, columns) right-hand side."""
    xp = backend.xp
    count, side, n_columns = rhs.shape
    if not levels:
        return xp.reshape(rest.solve(xp.reshape(rhs, (-1, n_columns))), rhs.shape)
    inverse, links = levels[0]
    if count % 2:
        rhs = _append(backend, rhs)
    whitened = inverse @ rhs[::2, ...]
    taken = xp.matrix_transpose(links) @ whitened
    reduced = rhs[1::2, ...] - taken[:, side:, :] - _append(backend, taken[1:, :side, :])

    odd = _solve(backend, levels[1:], rest, reduced)
    previous = xp.concat([xp.zeros_like(odd[:1, ...]), odd[:-1, ...]])
    even = xp.matrix_transpose(inverse) @ (whitened - links @ xp.concat([previous, odd], axis=1))
    in_turn = xp.reshape(xp.concat([even, odd], axis=1), (-1, side, n_columns))
    return in_turn[:count, ...]


def factor_blocks(backend: Backend, diagonal: Array, left: Array, size: int) -> Factor | None:
    """Factor the matrix of these stacks D and C, which is the identity beyond `size`."""
    xp = backend.xp
    count, side, _ = diagonal.shape
    levels = []
    pivots = [zeros(backend, 0, diagonal.dtype)]
    while diagonal.shape[0] > max(2, _limits.REDUCE_BAND_TO // side):
        if (step := _eliminate(backend, diagonal, left)) is None:
            return None
        level, own_pivots, diagonal, left = step
        levels.append(level)
        pivots.append(xp.reshape(own_pivots, (-1,)))
    rest = DenseMatrix(backend, _as_one(backend, diagonal, left), overwrite=True).factor()
    if rest is None:
        return None

    def logdet() -> float:
        return 2 * float(xp.sum(xp.log(as_float64(xp.concat(pivots))))) + rest.logdet()

    def solve(rhs: Array) -> Array:
        padded = xp.concat([rhs, zeros(backend, (count * side - size, rhs.shape[1]), rhs.dtype)])
        solution = _solve(backend, levels, rest, xp.reshape(padded, (count, side, -1)))
        return xp.reshape(solution, padded.shape)[:size, :]

    return Factor(solve, logdet)
