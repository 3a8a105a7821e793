"""The fused step of the nearest matrix: X = A + g ∘ VVᵀ on a sparse support, and XV."""

from __future__ import annotations

import functools

import numpy as np
from numba import uint64

from fspd_xp._backend.kernels.jit import Block, compiled


@functools.partial(compiled, reorder_sums=True)
def masked_rows(
    indptr: Block,
    indices: Block,
    target: Block,
    inverse_weights: Block,
    factors: Block,
    entries: Block,
    product: Block,
    squares: Block,
    start: int,
    stop: int,
) -> None:
    """Take the step of `_matrix.masked` on some rows.

    It writes X's `entries`, adds XV to `product`, and adds Σ g(VVᵀ)² to `squares`.

    Four entries go together, so that a row's own factors and sums are read once for them all.
    """
    rank = uint64(factors.shape[1])
    zero = factors.dtype.type(0)
    for i in range(uint64(start), uint64(stop)):
        at = np.int64(indptr[i])
        end = np.int64(indptr[i + uint64(1)])
        moved = 0.0
        while at + 4 <= end:
            a = uint64(indices[at])
            b = uint64(indices[at + 1])
            c = uint64(indices[at + 2])
            d = uint64(indices[at + 3])
            za = zb = zc = zd = zero
            for k in range(rank):
                za += factors[i, k] * factors[a, k]
                zb += factors[i, k] * factors[b, k]
                zc += factors[i, k] * factors[c, k]
                zd += factors[i, k] * factors[d, k]
            ga = inverse_weights[at] * za
            gb = inverse_weights[at + 1] * zb
            gc = inverse_weights[at + 2] * zc
            gd = inverse_weights[at + 3] * zd
            moved += ga * za + gb * zb + gc * zc + gd * zd
            xa = target[at] + ga
            xb = target[at + 1] + gb
            xc = target[at + 2] + gc
            xd = target[at + 3] + gd
            entries[at] = xa
            entries[at + 1] = xb
            entries[at + 2] = xc
            entries[at + 3] = xd
            for k in range(rank):
                pair = xa * factors[a, k] + xb * factors[b, k]
                product[i, k] += pair + xc * factors[c, k] + xd * factors[d, k]
            at += 4
        for rest in range(at, end):
            a = uint64(indices[rest])
            za = zero
            for k in range(rank):
                za += factors[i, k] * factors[a, k]
            moved += inverse_weights[rest] * za * za
            entries[rest] = xa = target[rest] + inverse_weights[rest] * za
            for k in range(rank):
                product[i, k] += xa * factors[a, k]
        squares[i] += moved
