"""Principal components, from the smaller of a covariance matrix and its rows' Gram matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fspd_xp._backend import Array, Backend, as_float64
from fspd_xp._sample.sample import Sample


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


def components_of(sample: Sample) -> Components:
    """Find the principal components of a sample, through its rows if those are fewer."""
    if (factor := sample.gram_factor()) is None:
        return Components.of(sample.backend, sample.whole_covariance())
    return Components.of_factor(sample.backend, as_float64(factor), sample.n - 1)


def components_bytes(sample: Sample, copies: int = 5) -> int:
    """Estimate the memory of `components_of` and of some `copies` of the rows, as for folds."""
    side = min(sample.values_held // sample.p or sample.p, sample.p)
    return 8 * (copies * sample.values_held + 7 * side**2)


def principal_scores(sample: Sample) -> Array:
    """Give the (p, rank) F, in float64, with S = FFᵀ and orthogonal columns, the longest first.

    Eigenvalues that are zero, or with missing values negative, are left out.
    """
    xp = sample.backend.xp
    components = components_of(sample)
    noise = max(1e-13, 100 * float(xp.finfo(sample.dtype).eps) ** 2) * components.values[0]
    return components.scores(min(int(xp.count_nonzero(components.values > noise)), sample.n - 1))


def principal_axes(sample: Sample) -> Array:
    """Give the (p, rank) eigenvectors of S, which are the principal scores at unit length."""
    scores = principal_scores(sample)
    return scores / sample.backend.xp.sqrt(sample.backend.row_squares(scores.T))
