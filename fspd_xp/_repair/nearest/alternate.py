"""The nearest matrix for a stack of small components, by ADMM."""

from __future__ import annotations

import numpy as np

from fspd_xp._backend import Array, Backend, cast, eye
from fspd_xp._linalg import admm
from fspd_xp._repair.nearest.blocks import Blocks, outer_products, variances_of
from fspd_xp._repair.nearest.goal import bound_terms, proven


def alternate(
    backend: Backend, blocks: Blocks, tol: float, max_iter: int
) -> tuple[Array, np.ndarray, admm.Solution]:
    """Alternate between the entries and the floor. Returns the last point, and the bounds."""
    xp, (target, give, floor, _), variances = backend.xp, blocks, variances_of(backend, blocks)
    # The floor is simplest on the correlation scale, and the distance on the given one. With
    # variances held, ADMM is fastest in between. Each block is also brought to one size, so that
    # a shared tolerance serves the small ones too.
    relative = variances / xp.exp(xp.mean(xp.log(variances), axis=1, keepdims=True))
    metric = outer_products(relative ** (0.0 if blocks.anchor is None else 0.25))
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

    splitting = admm.Splitting(keep_entries, keep_floor, balance)
    solution = admm.minimise(backend, splitting, start, 1.0, tol, max_iter)
    values, vectors = backend.eigh(2 * solution.x - solution.state)
    factors = vectors * xp.sqrt(xp.maximum(-values, 0.0))[:, None, :]
    least = _least(backend, blocks, backend.cross(factors, factors) / metric)
    return target + (solution.x - start) * metric, least, solution


def _least(backend: Backend, blocks: Blocks, multiplier: Array) -> np.ndarray:
    """What a semidefinite multiplier proves. Its costless entries move to its diagonal."""
    xp, (target, give, floor, _) = backend.xp, blocks
    spill = xp.sum(bound_terms(xp, multiplier, target, give)[2], axis=2)
    multiplier = multiplier + spill[:, :, None] * eye(backend, target.shape[1])
    pull, squares, _ = bound_terms(xp, multiplier, target - floor, give)
    bounds = proven(*(backend.to_host(xp.sum(terms, axis=(1, 2))) for terms in (pull, squares)))
    unbounded = backend.to_host(xp.any(xp.isinf(xp.linalg.diagonal(give)), axis=1))
    return np.where(unbounded, 0.0, bounds)
