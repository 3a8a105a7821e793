"""The nearest matrix for a stack of small components, by ADMM (Boyd et al. 2011).

The variable is Y = (X − floor) / metric, entry by entry. One proximal map pulls the free entries
toward the target and restores the fixed ones. The other projects on the semidefinite matrices. What
that projection cuts off is the multiplier, which bounds the distance.
"""

from __future__ import annotations

import numpy as np

from fspd_xp._backend import Array, Backend, eye
from fspd_xp._linalg import admm
from fspd_xp._repair.nearest.blocks import Blocks, outer_products, variances_of
from fspd_xp._repair.nearest.problem import costed, lower_bound

_MATRIX = (1, 2)  # the axes of one matrix in a stack


def _metric(backend: Backend, blocks: Blocks) -> Array:
    """The floor is simplest on the correlation scale, and the distance on the given one.

    With variances fixed, ADMM is fastest in between. Each block is also brought to one size, so
    that a shared tolerance serves the small ones too.
    """
    xp = backend.xp
    variances = variances_of(backend, blocks)
    relative = variances / xp.exp(xp.mean(xp.log(variances), axis=1, keepdims=True))
    metric = outer_products(relative ** (0.0 if blocks.anchor is None else 0.25))
    sizes = xp.abs((blocks.target - blocks.floor) / metric) + blocks.floor / metric
    return metric * xp.max(sizes, axis=_MATRIX, keepdims=True)


def _weights(backend: Backend, inverse_weights: Array, metric: Array) -> Array:
    """The weights of Y's entries. In each block, the positive ones have a geometric mean of 1."""
    xp = backend.xp
    is_free = inverse_weights > 0
    weights = xp.where(is_free, metric**2 / xp.where(is_free, inverse_weights, 1.0), 0.0)
    logs = xp.sum(xp.log(xp.where(weights > 0, weights, 1.0)), axis=_MATRIX, keepdims=True)
    count = xp.astype(xp.count_nonzero(weights, axis=_MATRIX)[:, None, None], xp.float64)
    return weights / xp.exp(logs / xp.maximum(count, 1.0))


def alternate(
    backend: Backend, blocks: Blocks, tol: float, max_iter: int
) -> tuple[Array, np.ndarray, admm.Solution]:
    """The last iterates, the lower bounds on their distances, and the run."""
    xp = backend.xp
    metric = _metric(backend, blocks)
    weights = _weights(backend, blocks.inverse_weights, metric)
    is_free = blocks.inverse_weights > 0
    start = (blocks.target - blocks.floor) / metric

    def toward_target(point: Array, step: float) -> Array:
        change = ((point + xp.matrix_transpose(point)) / 2 - start) / (1 + step * weights)
        return start + xp.where(is_free, change, 0.0)

    def onto_cone(point: Array, step: float, x: Array) -> Array:
        return admm.map_eigenvalues(backend, point, lambda values: xp.maximum(values, 0.0))

    def best_step(x: Array, multipliers: Array) -> float:
        """The larger the multipliers of the fixed entries, the shorter it is."""
        moved, force = admm.frobenius_norms(backend, x - start, multipliers)
        return 0.3 * moved / force if moved and force else 1.0

    splitting = admm.Splitting(toward_target, onto_cone, best_step)
    run = admm.minimise(backend, splitting, start, 1.0, tol, max_iter)
    values, vectors = backend.eigh(2 * run.x - run.state)
    factors = vectors * xp.sqrt(xp.maximum(-values, 0.0))[:, None, :]
    bounds = _lower_bounds(backend, blocks, backend.cross(factors, factors) / metric)
    return blocks.target + (run.x - start) * metric, bounds, run


def _lower_bounds(backend: Backend, blocks: Blocks, multiplier: Array) -> np.ndarray:
    """What each semidefinite multiplier proves."""
    xp = backend.xp
    target, inverse_weights, floor, _ = blocks
    kept = costed(xp, multiplier, inverse_weights)
    lost = xp.sum(xp.abs(multiplier - kept), axis=2)
    kept = kept + lost[:, :, None] * eye(backend, target.shape[1])
    inner = xp.sum(kept * (target - floor), axis=_MATRIX)
    squares = xp.sum(costed(xp, inverse_weights, inverse_weights) * kept * kept, axis=_MATRIX)
    # A costless variance can grow without limit, and then nothing is proven.
    is_unbounded = xp.any(xp.isinf(xp.linalg.diagonal(inverse_weights)), axis=1)
    return lower_bound(*backend.to_host(xp.stack([xp.where(is_unbounded, 0.0, inner), squares])))
