"""A change of variables under which the dual objective curves about alike in all directions."""

from __future__ import annotations

import numpy as np

from fspd_xp._backend import Array, as_float64
from fspd_xp._matrix import Symmetric

#: Common factors give X a few large eigenvalues. Up to this many of them are evened out.
_FACTORS = 16
_PASSES = 3


class Preconditioner:
    """A change of variables from W to V, in which the dual is better conditioned.

    V = S(I − UDUᵀ)W, for a diagonal S and the leading eigenvectors U of SXS.

    `curvature` is that of the objective in each row of V.
    """

    def __init__(self, matrix: Symmetric, curvature: Array) -> None:
        backend = matrix.backend
        self.curvature = curvature
        self._scale = (2 * curvature[:, None]) ** -0.5
        self._axes: Array | None = None

        # Subspace iteration, and then Rayleigh–Ritz (Halko, Martinsson and Tropp 2011).
        noise = np.random.default_rng(0).standard_normal((matrix.size, min(_FACTORS, matrix.size)))
        image = backend.asarray(noise, matrix.dtype)
        for _ in range(_PASSES):
            axes = backend.xp.linalg.qr(image)[0]
            image = (matrix @ (axes * self._scale)) * self._scale
        values, rotation = np.linalg.eigh(backend.to_host(as_float64(axes.T @ image)))

        level = max(float(np.abs(values).min()), 2.0)
        if values[-1] > 4 * level:  # otherwise it would not repay its two products
            self._axes = axes @ backend.asarray(rotation, matrix.dtype)
            damping = np.sqrt(level / np.maximum(values, level))
            self._damping = backend.asarray(damping[:, None], matrix.dtype)

    def _evened(self, block: Array, power: int) -> Array:
        if self._axes is None:
            return block
        return block + self._axes @ ((self._damping**power - 1) * (self._axes.T @ block))

    def factors(self, point: Array) -> Array:
        """Turn a point W of the search into the multiplier's factors V."""
        return self._evened(point, 1) * self._scale

    def point(self, factors: Array) -> Array:
        """Turn the multiplier's factors V into a point W of the search."""
        return self._evened(factors / self._scale, -1)

    def gradient(self, half: Array) -> Array:
        """The gradient in W, from half of that in V, which is overwritten."""
        half *= 2 * self._scale
        return self._evened(half, 1)
