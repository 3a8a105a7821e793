"""Small components of one size, as dense stacks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, eye
from fspd_xp._repair.nearest.anchor import LENIENCE
from fspd_xp._repair.nearest.goal import cost


class Blocks(NamedTuple):
    """A `Goal` and its anchor for components of one size, as dense float64 stacks."""

    target: Array
    give: Array
    floor: Array  # diagonal matrices
    anchor: Array | None


def outer_products(vectors: Array) -> Array:
    """vvᵀ for each row v."""
    return vectors[:, :, None] * vectors[:, None, :]


def variances_of(backend: Backend, blocks: Blocks) -> Array:
    """Each variable's own scale."""
    xp = backend.xp
    return xp.maximum(xp.abs(xp.linalg.diagonal(blocks.target)), xp.linalg.diagonal(blocks.floor))


def distances(backend: Backend, blocks: Blocks, answers: Array) -> np.ndarray:
    """How far each answer lies from its target."""
    costs = cost(backend.xp, answers, blocks.target, blocks.give)
    return np.sqrt(backend.to_host(backend.xp.sum(costs, axis=(1, 2))))


def lifted(backend: Backend, blocks: Blocks, found: Array, dtype: Any) -> Array:
    """Close what is left to the floor, with room for rounding, and move no held entry."""
    xp, (target, give, floor, anchor), size = backend.xp, blocks, found.shape[1]
    identity, diagonal = eye(backend, size), xp.abs(xp.linalg.diagonal(found))
    own = outer_products(xp.sqrt(xp.maximum(diagonal, xp.linalg.diagonal(floor))))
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
