"""Solve stacks of small components to many digits: by ADMM, and then by the barrier method.

The variable is Y = (X − floor) / metric, entry by entry. One proximal map pulls the free entries
toward the target and restores the fixed ones. The other projects on the semidefinite matrices. What
that projection cuts off is the multiplier, which bounds the distance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, DType, eye
from fspd_xp._linalg import admm
from fspd_xp._repair.nearest.anchor import LENIENCE
from fspd_xp._repair.nearest.barrier import follow_barrier
from fspd_xp._repair.nearest.blocks import Blocks, distances, lifted, outer_products, variances_of
from fspd_xp._repair.nearest.problem import Convergence, costed, lower_bound
from fspd_xp._repair.options import Stopping

_MATRIX = (1, 2)  # the axes of one matrix in a stack


def _metric(backend: Backend, blocks: Blocks) -> Array:
    """Choose the scale of each entry, on which ADMM works.

    The floor is simplest on the correlation scale, and the distance on the given one.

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
    """Run ADMM on a stack. Give the last iterates, their distances' lower bounds, and the run."""
    xp = backend.xp
    metric = _metric(backend, blocks)
    weights = _weights(backend, blocks.inverse_weights, metric)
    is_free = blocks.inverse_weights > 0
    # The target, in the variable Y.
    start = (blocks.target - blocks.floor) / metric

    def toward_target(point: Array, step: float) -> Array:
        change = ((point + xp.matrix_transpose(point)) / 2 - start) / (1 + step * weights)
        return start + xp.where(is_free, change, 0.0)

    def onto_cone(point: Array, step: float, x: Array) -> Array:
        return admm.map_eigenvalues(backend, point, lambda values: xp.maximum(values, 0.0))

    def best_step(x: Array, multipliers: Array) -> float:
        """Choose ADMM's step. The larger the fixed entries' multipliers, the shorter it is."""
        moved, force = admm.frobenius_norms(backend, x - start, multipliers)
        return 0.3 * moved / force if moved and force else 1.0

    splitting = admm.Splitting(toward_target, onto_cone, best_step)
    run = admm.minimise(backend, splitting, start, 1.0, tol, max_iter)
    # The multiplier is the negative part of the last point that was projected.
    values, vectors = backend.eigh(2 * run.x - run.state)
    factors = vectors * xp.sqrt(xp.maximum(-values, 0.0))[:, None, :]
    bounds = _lower_bounds(backend, blocks, backend.cross(factors, factors) / metric)
    return blocks.target + (run.x - start) * metric, bounds, run


def _lower_bounds(backend: Backend, blocks: Blocks, multiplier: Array) -> np.ndarray:
    """Find the lower bound on each block's distance that its semidefinite multiplier proves."""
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


#: By default, large components get fewer steps, as the first ones make nearly all the gain.
_DEFAULT_OPERATIONS = 1e11
_FEWEST_STEPS = 50
_MOST_STEPS = 8000
_DEFAULT_TOL = 1e-8
#: Steps after which a slow ADMM stops if it is within `gap`, or hands over to the barrier.
_HANDOVER = 500
#: With weights this far apart on the correlation scale, a small residual says little.
_UNEVEN = 1e4
#: A distance within this share of its bound counts as the optimum.
_OPTIMAL = 1e-5


class NearestBlocks(NamedTuple):
    """A stack of answers, and on the host how near each one is."""

    matrices: Array
    distances: np.ndarray
    lower_bounds: np.ndarray
    converged: np.ndarray
    iterations: int

    def is_within(self, share: float) -> np.ndarray:
        """Whether each is proven to be at most this much further than the nearest matrix."""
        return self.distances <= self.lower_bounds * (1 + share)

    @property
    def together(self) -> Convergence:
        """Report on the matrix that has all these blocks on its diagonal."""
        return Convergence(
            distance=float(np.linalg.norm(self.distances)),
            lower_bound=float(np.linalg.norm(self.lower_bounds)),
            converged=bool(self.converged.all()),
            iterations=self.iterations,
        )


def solve_blocks(
    backend: Backend, blocks: Blocks, stopping: Stopping, dtype: DType
) -> NearestBlocks:
    """Find the nearest matrix to each block of a stack.

    The answers stay above the floor when they are rounded to `dtype`.
    """
    xp = backend.xp
    count, size, _ = blocks.target.shape
    affordable = _DEFAULT_OPERATIONS / size**3 / math.sqrt(count)
    max_iter = stopping.max_iter or int(np.clip(affordable, _FEWEST_STEPS, _MOST_STEPS))
    gap_will_do = stopping.tol is None and stopping.max_iter is None

    n_free = int(xp.max(xp.count_nonzero(blocks.inverse_weights > 0, axis=(1, 2)))) / 2
    # With a costless variance, the barrier has no minimum.
    has_minimum = not xp.any(xp.isinf(xp.linalg.diagonal(blocks.inverse_weights)))
    can_hand_over = has_minimum and n_free <= _limits.BARRIER_UP_TO and max_iter > _HANDOVER
    barrier_is_quick = can_hand_over and n_free <= _limits.BARRIER_UP_TO / 4

    steps = min(max_iter, _HANDOVER) if can_hand_over or gap_will_do else max_iter
    while True:
        iterates, bounds, run = alternate(backend, blocks, stopping.tol or _DEFAULT_TOL, steps)
        answers = lifted(backend, blocks, iterates, dtype)
        converged = np.zeros(count, bool)
        solved = NearestBlocks(
            answers, distances(backend, blocks, answers), bounds, converged, run.iterations
        )
        if run.converged:
            converged |= _has_even_weights(backend, blocks) | solved.is_within(_OPTIMAL)
        if gap_will_do and not barrier_is_quick:
            converged |= solved.is_within(stopping.gap)
        if converged.all() or can_hand_over or run.converged or steps == max_iter:
            break
        steps = min(max_iter, 4 * steps)

    if can_hand_over and not converged.all():
        solved = _handed_over(backend, blocks, solved, max_iter, dtype)
    if gap_will_do:
        solved = solved._replace(converged=solved.converged | solved.is_within(stopping.gap))
    return solved._replace(lower_bounds=np.minimum(solved.lower_bounds, solved.distances))


def _has_even_weights(backend: Backend, blocks: Blocks) -> np.ndarray:
    xp = backend.xp
    relative = blocks.inverse_weights / outer_products(variances_of(backend, blocks))
    counts = (relative > 0) & (relative < math.inf)
    largest = xp.max(xp.where(counts, relative, 0.0), axis=(1, 2))
    smallest = xp.min(xp.where(counts, relative, math.inf), axis=(1, 2))
    return backend.to_host(largest <= _UNEVEN * smallest)


def _handed_over(
    backend: Backend, blocks: Blocks, by_admm: NearestBlocks, max_iter: int, dtype: DType
) -> NearestBlocks:
    """Give each block that has not converged to the barrier method."""
    answers, _, bounds, converged, admm_steps = by_admm
    most_steps = 0
    for k in np.flatnonzero(~converged).tolist():
        one = blocks.only(k)
        answer, bound, steps = _by_barrier(backend, one, max_iter - admm_steps)
        bounds[k] = max(bounds[k], bound)
        converged[k] = distances(backend, one, answer)[0] <= bounds[k] * (1 + _OPTIMAL)
        most_steps = max(most_steps, steps)
        answers = backend.assign(
            answers, (slice(k, k + 1), ...), lifted(backend, one, answer, dtype)
        )
    moved = distances(backend, blocks, answers)
    return NearestBlocks(answers, moved, bounds, converged, admm_steps + most_steps)


def _by_barrier(backend: Backend, one: Blocks, max_iter: int) -> tuple[Array, float, int]:
    xp = backend.xp
    target, inverse_weights, floor, anchor = one
    if anchor is None:  # Gershgorin's theorem, on the correlation scale, gives a start
        roots = xp.sqrt(variances_of(backend, one))[:, None, :]
        radius = xp.sum((xp.abs(target) + floor) / roots, axis=2)[:, None, :] * roots
        anchor = target + 2 * radius * eye(backend, target.shape[1])
    else:
        floor = floor * (1 - LENIENCE)
    excess = (target - floor)[0, ...]
    start = (anchor - target)[0, ...]
    change, bound, steps = follow_barrier(backend, excess, inverse_weights[0, ...], start, max_iter)
    return target + change, bound, steps
