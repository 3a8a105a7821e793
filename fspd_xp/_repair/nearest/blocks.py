"""Small components of one size, as dense stacks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, DType, eye
from fspd_xp._repair.nearest.anchor import LENIENCE
from fspd_xp._repair.nearest.problem import cost


class Blocks(NamedTuple):
    """A `NearestProblem` and its anchor, as float64 arrays of shape (components, size, size)."""

    target: Array
    inverse_weights: Array
    floor: Array  # diagonal matrices
    anchor: Array | None

    def only(self, k: int) -> Blocks:
        """Take block `k` as a stack of its own."""
        return Blocks._make(None if part is None else part[k : k + 1, ...] for part in self)


def outer_products(vectors: Array) -> Array:
    """Form vvᵀ for each row v of a (k, p) array, as a (k, p, p) stack."""
    return vectors[:, :, None] * vectors[:, None, :]


def variances_of(backend: Backend, blocks: Blocks) -> Array:
    """Each variable's own scale."""
    xp = backend.xp
    return xp.maximum(xp.abs(xp.linalg.diagonal(blocks.target)), xp.linalg.diagonal(blocks.floor))


def _squared_distances(backend: Backend, blocks: Blocks, answers: Array) -> Array:
    costs = cost(backend.xp, answers, blocks.target, blocks.inverse_weights)
    return backend.xp.sum(costs, axis=(1, 2))


def distances(backend: Backend, blocks: Blocks, answers: Array) -> np.ndarray:
    """How far each answer lies from its target."""
    return np.sqrt(backend.to_host(_squared_distances(backend, blocks, answers)))


def lifted(backend: Backend, blocks: Blocks, iterates: Array, dtype: DType) -> Array:
    """Close what is left to the floor, with room to round to `dtype`, and move no fixed entry."""
    xp = backend.xp
    identity = eye(backend, iterates.shape[1])
    variances = variances_of(backend, blocks._replace(target=iterates))
    scale = outer_products(xp.sqrt(variances))
    scaled_norm = xp.max(xp.sum(xp.abs(iterates) / scale, axis=2), axis=1)[:, None, None]
    rounding = 4 * float(xp.finfo(dtype).eps) * scaled_norm * scale * identity
    excess = iterates - blocks.floor - rounding

    def shortfall(matrices: Array) -> Array:
        """Give what each matrix's smallest eigenvalue lacks to be zero."""
        return xp.maximum(-backend.eigvalsh(matrices)[:, :1, None], 0.0)

    if blocks.anchor is None:
        # Add to the diagonal either evenly or in proportion, whichever moves less.
        largest = xp.max(scale, axis=(1, 2), keepdims=True)
        solver_error = 4 * float(xp.finfo(xp.float64).eps) * scaled_norm * largest
        evenly = iterates + (shortfall(excess) + solver_error) * identity
        in_proportion = iterates + shortfall(excess / scale) * scale * identity
        costs = [_squared_distances(backend, blocks, each) for each in (evenly, in_proportion)]
        return xp.where((costs[0] < costs[1])[:, None, None], evenly, in_proportion)

    # In coordinates that make the anchor's excess the identity, the step to it has a closed form.
    values, vectors = backend.eigh((blocks.anchor - blocks.floor * (1 - LENIENCE)) / scale)
    whitening = vectors / xp.sqrt(xp.maximum(values, 1e-300))[:, None, :]
    lacking = shortfall(xp.matrix_transpose(whitening) @ (excess / scale) @ whitening)
    return iterates + (blocks.anchor - iterates) * (lacking / (1 + lacking))
