"""The paper's equation (1): the nearest matrix with the same zeros and a floor, by component."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, eye, wide, zeros
from fspd_xp._errors import TooLargeError
from fspd_xp._linalg import admm
from fspd_xp._matrix import Symmetric
from fspd_xp._repair.blockwise import equal_sized
from fspd_xp._repair.floor import SLACK

#: The first few dozen iterations make nearly all the gain, so large components stop sooner.
_DEFAULT_ITERATIONS, _DEFAULT_WORK = (50, 500), 4e11


class Projected(NamedTuple):
    """A matrix with the right zeros, which meets the floor as nearly as the iteration got."""

    matrix: Symmetric
    smallest: float  # of the input
    converged: bool
    iterations: int


def project(
    matrix: Symmetric, eps: float, scale: Array | None, tol: float, max_iter: int | None
) -> Projected:
    """Solve each component that is below the floor.

    With `scale`, `matrix` is a correlation matrix whose diagonal stays, and distances count in
    the units of the covariance matrix with those standard deviations.
    """
    backend, xp, component = matrix.backend, matrix.backend.xp, matrix.components()
    largest = int(np.bincount(component).max())
    advice = "Use repair(blockwise=True), or split the matrix into smaller blocks."
    if largest > _limits.LARGEST_COMPONENT:
        raise TooLargeError(
            f"nearest handles connected components of up to {_limits.LARGEST_COMPONENT:,} "
            f"variables, and this matrix has one of {largest:,}. {advice}"
        )
    backend.memory.require(8 * admm.COPIES * largest**2, f"A component of {largest:,}", advice)

    solved, smallest, converged, iterations = [], np.inf, True, 0
    for _, members in equal_sized(component, _limits.LARGEST_COMPONENT):
        blocks = wide(matrix.blocks(members))
        lowest = backend.to_host(backend.eigvalsh(blocks)[:, 0])
        smallest = min(smallest, float(lowest.min()))
        if not (ill := np.flatnonzero(lowest < eps * (1 - SLACK))).size:
            continue
        blocks, members = xp.take(blocks, backend.asarray(ill), axis=0), members[ill]
        spread = None
        if scale is not None:
            spread = xp.reshape(xp.take(scale, backend.asarray(members.ravel())), members.shape)
        affordable = int(np.clip(_DEFAULT_WORK / members.shape[1] ** 3, *_DEFAULT_ITERATIONS))
        solution = _solve(backend, blocks, eps, spread, tol, max_iter or affordable)
        solved.append((members, solution.x))
        converged, iterations = (
            converged and solution.converged,
            max(iterations, solution.iterations),
        )
    return Projected(matrix.with_blocks(solved), smallest, converged, iterations)


def _solve(
    backend: Backend, blocks: Array, eps: float, spread: Array | None, tol: float, max_iter: int
) -> admm.Solution:
    """Alternate between the zeros and the floor, on a stack of blocks of one size."""
    xp = backend.xp
    # Each block is brought to one scale, so that a shared tolerance serves the small ones too.
    size = xp.maximum(xp.max(xp.abs(blocks), axis=(1, 2), keepdims=True), eps)
    target, floor = blocks / size, eps / size[:, :, 0]
    on_diagonal = eye(backend, blocks.shape[1]) > 0
    free, weights = (blocks != 0) | on_diagonal, zeros(backend, ()) + 1
    if spread is not None:
        relative = (spread / xp.exp(xp.mean(xp.log(spread), axis=1, keepdims=True))) ** 2
        free, weights = free & ~on_diagonal, relative[:, :, None] * relative[:, None, :]

    def keep_zeros(point: Array, step: float) -> Array:
        change = ((point + xp.matrix_transpose(point)) / 2 - target) / (1 + step * weights)
        return target + xp.where(free, change, 0.0)

    def keep_floor(point: Array, step: float, x: Array) -> Array:
        return admm.map_eigenvalues(backend, point, lambda values: xp.maximum(values, floor))

    def balance(x: Array, multipliers: Array) -> float:
        """The harder the zeros pull, the shorter the best step."""
        moved, pull = (admm.frobenius(backend, a) for a in (x - target, multipliers))
        return 0.3 * moved / pull if moved and pull else 1.0

    problem = admm.Splitting(keep_zeros, keep_floor, balance)
    solution = admm.minimise(backend, problem, target, 1.0, tol, max_iter)
    return solution._replace(x=solution.x * size)
