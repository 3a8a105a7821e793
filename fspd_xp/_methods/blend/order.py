"""An order of the variables in which those that are correlated lie together."""

from __future__ import annotations

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import HOST, Array, Backend, slices


def learned_order(backend: Backend, scores: Array) -> np.ndarray:
    """The leaves of an average-linkage tree on 1 − |correlation|, from the principal scores."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    p = scores.shape[0]
    if p > _limits.LEARN_ORDER_UP_TO:
        raise ValueError(
            f"A Blend learns an order for up to {_limits.LEARN_ORDER_UP_TO:,} variables, and x has "
            f"{p:,}. Leave its weights to be fitted, or take out the learned tapers."
        )
    if p < 3:
        return np.arange(p)
    HOST.memory.require(9 * p * p, "Learning an order of the variables", "Pass positions.")
    distances = np.empty(p * (p - 1) // 2)
    filled = 0
    for rows in slices(backend, p, p // 8):
        block = backend.to_host(scores[rows, :] @ scores[rows.start :, :].T)
        above = block[np.arange(block.shape[1]) > np.arange(block.shape[0])[:, None]]
        # Rounded, so that the last digits of a backend do not break the ties of discrete data.
        distances[filled : filled + above.size] = np.maximum(1 - np.abs(above), 0).round(8)
        filled += above.size
    return np.asarray(leaves_list(linkage(distances, "average")), np.int64)
