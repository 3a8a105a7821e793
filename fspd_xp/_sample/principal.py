"""Principal components, from the smaller of a covariance matrix and its rows' Gram matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fspd_xp._backend import Array, Backend, as_float64


@dataclass(frozen=True)
class Components:
    """The eigenvalues and eigenvectors of a (p, p) matrix S, in float64, the largest first."""

    backend: Backend
    values: Array  # never negative
    #: The eigenvectors of S; or, if there is a `factor` F with S = FFᵀ / divisor, of FᵀF.
    vectors: Array
    factor: Array | None = None
    divisor: float = 1.0

    @classmethod
    def of(cls, backend: Backend, matrix: Array) -> Components:
        """Decompose a (p, p) covariance matrix."""
        xp = backend.xp
        values, vectors = backend.eigh(as_float64(matrix))
        return cls(backend, xp.maximum(xp.flip(values), 0.0), xp.flip(vectors, axis=1))

    @classmethod
    def of_factor(cls, backend: Backend, factor: Array, divisor: float = 1.0) -> Components:
        """Decompose FFᵀ / divisor for a (p, n) factor. FᵀF has the same non-zero eigenvalues."""
        if factor.shape[1] >= factor.shape[0]:
            return cls.of(backend, factor @ factor.T / divisor)
        return replace(cls.of(backend, factor.T @ factor / divisor), factor=factor, divisor=divisor)

    def leading(self, k: int) -> Array:
        """Copy the first k of `vectors`."""
        # A product with a reversed view would not go through BLAS.
        return self.backend.xp.asarray(self.vectors[:, :k], copy=True)

    def scores(self, k: int) -> Array:
        """Give the (p, k) leading eigenvectors, each times the root of its eigenvalue."""
        if self.factor is None:
            return self.vectors[:, :k] * self.backend.xp.sqrt(self.values[:k])
        return self.factor @ (self.vectors[:, :k] / math.sqrt(self.divisor))

    def axes(self, k: int, noise: float) -> Array:
        """Give them at unit length. Below `noise` times the largest eigenvalue, they may be 0."""
        if self.factor is None:
            return self.leading(k)
        xp = self.backend.xp
        scores = self.scores(k)
        squares = self.backend.row_squares(scores.T)  # the eigenvalues, but to the last digit
        return scores / xp.sqrt(xp.where(squares > noise * squares[0], squares, math.inf))
