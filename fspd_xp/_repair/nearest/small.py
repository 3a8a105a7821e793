"""The nearest matrix for a stack of small components, by ADMM, to many digits."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, cast, eye
from fspd_xp._linalg import admm
from fspd_xp._repair.nearest.anchor import LENIENCE
from fspd_xp._repair.nearest.goal import Found, bound_terms, cost, proven
from fspd_xp._repair.options import Stopping

#: The first few dozen steps make nearly all the gain, so large components stop sooner.
_DEFAULT_STEPS, _DEFAULT_WORK = (50, 20_000), 4e11
_DEFAULT_TOL = 1e-8


class Blocks(NamedTuple):
    """A `Goal` and its anchor for components of one size, as dense float64 stacks."""

    target: Array
    give: Array
    floor: Array  # diagonal matrices
    anchor: Array | None


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None, :]


def solve_blocks(
    backend: Backend, blocks: Blocks, stopping: Stopping, dtype: Any
) -> tuple[Array, Found]:
    """Alternate between the entries and the floor. The answer is valid in `dtype`."""
    xp, (target, give, floor, _), size = backend.xp, blocks, blocks.target.shape[1]
    variances = xp.maximum(xp.abs(xp.linalg.diagonal(target)), xp.linalg.diagonal(floor))
    # The floor is simplest on the correlation scale, and the distance on the given one. With
    # variances held, ADMM is fastest in between. Each block is also brought to one size, so that
    # a shared tolerance serves the small ones too.
    relative = variances / xp.exp(xp.mean(xp.log(variances), axis=1, keepdims=True))
    metric = _outer(relative ** (0.0 if blocks.anchor is None else POWER))
    metric = metric * xp.max(
        xp.abs((target - floor) / metric) + floor / metric, axis=(1, 2), keepdims=True
    )
    start, free = (target - floor) / metric, give > 0
    weights = xp.where(free, metric**2 / xp.where(free, give, 1.0), 0.0)
    counted = cast(weights > 0, xp.float64)
    typical = xp.sum(xp.log(weights + (1 - counted)), axis=(1, 2), keepdims=True)
    weights = weights / xp.exp(
        typical / xp.maximum(xp.sum(counted, axis=(1, 2), keepdims=True), 1.0)
    )

    def keep_entries(point: Array, step: float) -> Array:
        change = ((point + xp.matrix_transpose(point)) / 2 - start) / (1 + step * weights)
        return start + xp.where(free, change, 0.0)

    def keep_floor(point: Array, step: float, x: Array) -> Array:
        return admm.map_eigenvalues(backend, point, lambda values: xp.maximum(values, 0.0))

    def balance(x: Array, multipliers: Array) -> float:
        """The harder the held entries pull, the shorter the best step."""
        moved, pull = (admm.frobenius(backend, a) for a in (x - start, multipliers))
        return 0.3 * moved / pull if moved and pull else 1.0

    affordable = int(
        np.clip(_DEFAULT_WORK / size**3 / max(1, target.shape[0] ** 0.5), *_DEFAULT_STEPS)
    )
    splitting = admm.Splitting(keep_entries, keep_floor, balance)
    limits = (stopping.tol or _DEFAULT_TOL, stopping.max_iter or affordable)
    solution = admm.minimise(backend, splitting, start, 1.0, *limits)
    found = _lifted(backend, blocks, target + (solution.x - start) * metric, dtype)

    values, vectors = backend.eigh(2 * solution.x - solution.state)
    factors = vectors * xp.sqrt(xp.maximum(-values, 0.0))[:, None, :]
    least = _least(backend, blocks, backend.cross(factors, factors) / metric)
    distance = math.sqrt(float(xp.sum(cost(xp, found, target, give))))
    return found, Found(distance, min(least, distance), solution.converged, solution.iterations)


def _least(backend: Backend, blocks: Blocks, multiplier: Array) -> float:
    """What a semidefinite multiplier proves. Its costless entries move to its diagonal."""
    xp, (target, give, floor, _) = backend.xp, blocks
    spill = xp.sum(bound_terms(xp, multiplier, target, give)[2], axis=2)
    multiplier = multiplier + spill[:, :, None] * eye(backend, target.shape[1])
    pull, squares, _ = bound_terms(xp, multiplier, target - floor, give)
    bounds = proven(*(backend.to_host(xp.sum(terms, axis=(1, 2))) for terms in (pull, squares)))
    unbounded = backend.to_host(xp.any(xp.isinf(xp.linalg.diagonal(give)), axis=1))
    return float(np.linalg.norm(np.where(unbounded, 0.0, bounds)))


def _lifted(backend: Backend, blocks: Blocks, found: Array, dtype: Any) -> Array:
    """Close what is left to the floor, with room for rounding, and move no held entry."""
    xp, (target, give, floor, anchor), size = backend.xp, blocks, found.shape[1]
    identity, diagonal = eye(backend, size), xp.abs(xp.linalg.diagonal(found))
    own = _outer(xp.sqrt(xp.maximum(diagonal, xp.linalg.diagonal(floor))))
    norm = xp.max(xp.sum(xp.abs(found) / own, axis=2), axis=1)[:, None, None]
    rounding = 4 * float(xp.finfo(dtype).eps) * norm * own * identity

    def shortfall(excess: Array) -> Array:
        return xp.maximum(-backend.eigvalsh(excess)[:, :1, None], 0.0)

    if anchor is None:
        # Add to the diagonal either evenly or in proportion, whichever moves less.
        excess = found - floor - rounding
        noise = 4 * float(xp.finfo(xp.float64).eps) * norm * xp.max(own, axis=(1, 2), keepdims=True)
        even = found + (shortfall(excess) + noise) * identity
        graded = found + shortfall(excess / own) * own * identity
        costs = [
            xp.sum(cost(xp, x, target, give), axis=(1, 2), keepdims=True) for x in (even, graded)
        ]
        return xp.where(costs[0] < costs[1], even, graded)
    values, vectors = backend.eigh((anchor - floor * (1 - LENIENCE)) / own)
    whiten = vectors / xp.sqrt(xp.maximum(values, 1e-300))[:, None, :]
    lacking = shortfall(xp.matrix_transpose(whiten) @ ((found - floor - rounding) / own) @ whiten)
    return found + (anchor - found) * (lacking / (1 + lacking))


POWER = 0.25
