"""Take the leading principal components out of the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fspd_xp._backend import Array, cast, wide, zeros
from fspd_xp._sample.sample import PairwiseSample, Sample
from fspd_xp._sample.tiles import Tile

MOST_FACTORS = 20


def bai_ng(eigenvalues: np.ndarray, n: int, p: int) -> int:
    """The number of factors by Bai and Ng's (2002) criterion IC_p2, from falling eigenvalues.

    The criterion falls without bound as the factors use up the rank, so at most a quarter of
    the rank is offered.
    """
    most = min(MOST_FACTORS, min(n, p) // 4)
    left = np.cumsum(eigenvalues[::-1])[::-1][: most + 1]
    if left[0] <= 0:
        return 0
    penalty = (n + p) / (n * p) * math.log(min(n, p))
    criterion = np.log(np.maximum(left / left[0], 1e-14)) + penalty * np.arange(most + 1)
    return int(np.argmin(criterion))


def components_of(sample: Sample) -> Callable[[int | None], tuple[Array, Sample]]:
    """A function from k to the loadings L (p, k) and the residual data.

    LLᵀ is the first k principal components of S. For None, Bai and Ng's criterion sets k.
    """
    backend, xp, n, p, z = sample.backend, sample.backend.xp, sample.n, sample.p, sample.z
    by_rows = z.shape[1] < p and not isinstance(sample, PairwiseSample)
    side = z.shape[1] if by_rows else p
    backend.memory.require(
        8 * (7 * side**2 + 2 * p * z.shape[1]), "Finding POET's factors", "Use Threshold() instead."
    )
    # S and the Gram matrix of the rows have the same non-zero eigenvalues; take the smaller.
    whole = Tile(slice(0, p), slice(0, p))
    gram = z.T @ z / (n - 1) if by_rows else sample.covariance(whole)
    if isinstance(sample, PairwiseSample):  # a few thin pairs must not make a factor
        gram = backend.set_diagonal(gram * sample.reliability(whole), sample.variances())
    values, axes = backend.eigh(wide(gram))
    values = xp.maximum(xp.flip(values), 0.0)

    def remove(n_factors: int | None) -> tuple[Array, Sample]:
        k = bai_ng(backend.to_host(values), n, p) if n_factors is None else n_factors
        if k > min(n - 1, p):
            raise ValueError(
                f"n_factors={k} exceeds the rank of data with {n} rows and {p} columns. "
                f"Use at most {min(n - 1, p)}."
            )
        if k == 0:
            return zeros(backend, (p, 0), z.dtype), sample
        vectors = cast(xp.flip(axes[:, side - k :], axis=1), z.dtype)
        if by_rows:
            scores = z @ vectors
            return scores / math.sqrt(n - 1), replace(sample, z=z - scores @ vectors.T)
        loadings = vectors * cast(xp.sqrt(values[:k]), z.dtype)
        if isinstance(sample, PairwiseSample):
            return _with_own_variances(sample, loadings, _regress_out(sample, vectors))
        return loadings, replace(sample, z=z - vectors @ (vectors.T @ z))

    return remove


def _regress_out(sample: PairwiseSample, directions: Array) -> PairwiseSample:
    """With gaps, each row's factor scores come from least squares on the values that it has."""
    xp, (p, k) = sample.backend.xp, directions.shape
    outer = xp.reshape(directions[:, :, None] * directions[:, None, :], (p, k * k))
    normal = xp.reshape(sample.seen.T @ outer, (-1, k, k))
    scores = xp.linalg.pinv(normal, rtol=1e-6) @ (sample.z.T @ directions)[:, :, None]
    return replace(sample, z=(sample.z - directions @ scores[:, :, 0].T) * sample.seen).centred()


def _with_own_variances(sample: Sample, loadings: Array, residuals: Sample) -> tuple[Array, Sample]:
    """With gaps the two parts do not add up to the variances, so scale each variable to its own."""
    xp = sample.backend.xp
    total = xp.sum(loadings * loadings, axis=1) + residuals.variances()
    scale = xp.sqrt(sample.variances() / xp.where(total > 0, total, 1.0))[:, None]
    return loadings * scale, replace(residuals, z=residuals.z * scale)
