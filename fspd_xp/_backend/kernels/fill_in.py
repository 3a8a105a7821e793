"""Count a sparse Cholesky factor's entries without forming it. Only the host needs this."""

from __future__ import annotations

import numpy as np

from fspd_xp._backend.kernels.jit import Block, compiled


@compiled
def count_fill(indptr: Block, indices: Block, most: int) -> int:
    """Walk each row's subtree of the elimination tree (Liu 1990); give up beyond `most`."""
    size = indptr.size - 1
    parent = np.full(size, -1)
    visited = np.full(size, -1)
    count = size
    for row in range(size):
        for node in indices[indptr[row] : indptr[row + 1]]:
            while node < row and visited[node] != row:
                visited[node] = row
                count = count + 1
                if parent[node] < 0:
                    parent[node] = row
                node = parent[node]
        if count > most:
            break
    return count
