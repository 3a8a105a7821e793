"""Solve small components to many digits: by ADMM, and by the barrier method where that lags."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, eye
from fspd_xp._repair.nearest.alternate import alternate
from fspd_xp._repair.nearest.anchor import LENIENCE
from fspd_xp._repair.nearest.barrier import follow_barrier
from fspd_xp._repair.nearest.blocks import Blocks, distances, lifted, outer_products, variances_of
from fspd_xp._repair.nearest.goal import Found
from fspd_xp._repair.options import Stopping

#: The most steps by default: fewer for large components, as the first make nearly all the gain.
_DEFAULT_STEPS, _DEFAULT_WORK = (50, 8000), 1e11
_DEFAULT_TOL = 1e-8
#: Steps after which a slow ADMM stops if it is within the gap, or hands over to the barrier.
_HANDOVER = 500
#: With weights this far apart on the correlation scale, a small residual says little.
_UNEVEN = 1e4
_PROVEN = 1e-5


def solve_blocks(
    backend: Backend, blocks: Blocks, stopping: Stopping, dtype: Any
) -> tuple[Array, Found]:
    """The answers, which are valid in `dtype`, and how near they are together."""
    found, moved, least, done, steps = solve_each(backend, blocks, stopping, dtype)
    distance, bound = (float(np.linalg.norm(v)) for v in (moved, least))
    return found, Found(distance, bound, bool(done.all()), steps)


def solve_each(
    backend: Backend, blocks: Blocks, stopping: Stopping, dtype: Any
) -> tuple[Array, np.ndarray, np.ndarray, np.ndarray, int]:
    """The answers; each one's distance, its bound and whether it converged; and the steps."""
    xp, (count, size, _) = backend.xp, blocks.target.shape
    work = _DEFAULT_WORK / size**3 / math.sqrt(count)
    most = stopping.max_iter or int(np.clip(work, *_DEFAULT_STEPS))
    free = int(xp.max(xp.count_nonzero(blocks.give > 0, axis=(1, 2)))) / 2
    bounded = not xp.any(xp.isinf(xp.linalg.diagonal(blocks.give)))
    can_hand_over = bounded and free <= _limits.BARRIER_UP_TO and most > _HANDOVER
    may_stop = stopping.tol is None and stopping.max_iter is None
    steps = min(most, _HANDOVER) if can_hand_over or may_stop else most
    barrier_is_quick = can_hand_over and free <= _limits.BARRIER_UP_TO / 4
    while True:
        found, least, solution = alternate(backend, blocks, stopping.tol or _DEFAULT_TOL, steps)
        found = lifted(backend, blocks, found, dtype)
        moved = distances(backend, blocks, found)
        done = solution.converged & (_is_even(backend, blocks) | (moved <= least * (1 + _PROVEN)))
        done |= (may_stop and not barrier_is_quick) & (moved <= least * (1 + stopping.gap))
        if done.all() or can_hand_over or solution.converged or steps == most:
            break
        steps = min(most, 4 * steps)
    steps = solution.iterations
    for at in np.flatnonzero(~done) if can_hand_over else ():
        one = Blocks._make(None if part is None else part[at : at + 1, ...] for part in blocks)
        answer, bound, taken = _by_barrier(backend, one, most - solution.iterations)
        least[at], steps = max(least[at], bound), max(steps, solution.iterations + taken)
        done[at] = distances(backend, one, answer)[0] <= least[at] * (1 + _PROVEN)
        found = backend.assign(found, (slice(at, at + 1), ...), lifted(backend, one, answer, dtype))
    moved = distances(backend, blocks, found)
    done |= may_stop & (moved <= least * (1 + stopping.gap))
    return found, moved, np.minimum(least, moved), done, steps


def _is_even(backend: Backend, blocks: Blocks) -> np.ndarray:
    xp, give = backend.xp, blocks.give / outer_products(variances_of(backend, blocks))
    usable = (give > 0) & (give < math.inf)
    most = xp.max(xp.where(usable, give, 0.0), axis=(1, 2))
    return backend.to_host(most <= _UNEVEN * xp.min(xp.where(usable, give, math.inf), axis=(1, 2)))


def _by_barrier(backend: Backend, one: Blocks, max_iter: int) -> tuple[Array, float, int]:
    xp, (target, give, floor, anchor) = backend.xp, one
    if anchor is None:  # Gershgorin's theorem, on the correlation scale, gives a start
        root = xp.sqrt(variances_of(backend, one))[:, None, :]
        radius = xp.sum((xp.abs(target) + floor) / root, axis=2)[:, None, :] * root
        anchor = target + 2 * radius * eye(backend, target.shape[1])
    excess = (target - floor * (1 - LENIENCE * (one.anchor is not None)))[0, ...]
    inside = (anchor - target)[0, ...]
    change, least, steps = follow_barrier(backend, excess, give[0, ...], inside, max_iter)
    return target + change, least, steps
