"""Take the leading principal components out of the data."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fspd_xp._backend import Array, as_float64, cast, zeros
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.moments import Moments, is_gappy
from fspd_xp._sample.rows import Rows
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile

MOST_FACTORS = 20


def bai_ng(eigenvalues: np.ndarray, n: int, p: int) -> int:
    """The number of factors by Bai and Ng's (2002) criterion IC_p2, from falling eigenvalues.

    The criterion falls without bound as the factors use up the rank, so at most a quarter of
    the rank is offered.
    """
    most = min(MOST_FACTORS, min(n, p) // 4)
    unexplained = np.cumsum(eigenvalues[::-1])[::-1][: most + 1]
    if unexplained[0] <= 0:
        return 0
    penalty = (n + p) / (n * p) * math.log(min(n, p))
    fit = np.log(np.maximum(unexplained / unexplained[0], 1e-14))
    return int(np.argmin(fit + penalty * np.arange(most + 1)))


def take_out_factors(sample: Sample, k: int | None) -> tuple[Array, Sample]:
    """The (p, k) loadings L, with LLᵀ the first k components of S; and the residual data.

    For None, Bai and Ng's criterion sets k.
    """
    backend = sample.backend
    xp = backend.xp
    p = sample.p
    # S and the Gram matrix of the rows have the same non-zero eigenvalues. Take the smaller.
    factor = sample.gram_factor()
    by_rows = factor is not None and factor.shape[1] < p
    side = factor.shape[1] if factor is not None and by_rows else p
    size = 8 * (7 * side**2 + 2 * sample.values_held)
    backend.memory.require(size, "Finding POET's factors", "Use Threshold() instead.")

    if factor is not None and by_rows:
        gram = factor.T @ factor / (sample.n - 1)
    else:
        gram = sample.whole_covariance()
    if is_gappy(sample):  # a few thin pairs must not make a factor
        reliability = sample.reliability(Tile(slice(0, p), slice(0, p)))
        gram = backend.set_diagonal(gram * reliability, sample.variances())
    values, vectors = backend.eigh(as_float64(gram))
    values = xp.maximum(xp.flip(values), 0.0)

    if k is None:
        k = bai_ng(backend.to_host(values), round(sample.effective), sample.p)
    if k > (rank := min(sample.n - 1, sample.p)):
        raise ValueError(
            f"n_factors={k} exceeds the rank of data with {sample.n} rows and {sample.p} "
            f"columns. Use at most {rank}."
        )
    if k == 0:
        return zeros(backend, (sample.p, 0), sample.dtype), sample

    values = values[:k]
    vectors = cast(xp.flip(vectors[:, -k:], axis=1), sample.dtype)
    if isinstance(sample, CompleteSample) and by_rows:
        scores = sample.z @ vectors
        loadings = scores / math.sqrt(sample.n - 1)
        if sample.root is None:
            return loadings, replace(sample, z=sample.z - scores @ vectors.T)
        # Projecting each row, not each column, keeps the digits of rows of little weight.
        is_real = values > 10 * float(xp.finfo(sample.dtype).eps) * values[0]
        vectors = loadings / cast(xp.sqrt(xp.where(is_real, values, math.inf)), sample.dtype)
    else:
        loadings = vectors * cast(xp.sqrt(values), sample.dtype)
    if is_gappy(sample):
        return _with_own_variances(sample, loadings, _regress_out(sample, vectors))
    return loadings, sample.mapped(lambda y: y - vectors @ (vectors.T @ y))


def _regress_out(sample: Moments, directions: Array) -> Moments:
    """With gaps, each row's factor scores come from least squares on the values that it has."""
    backend = sample.backend
    xp = backend.xp
    p, k = directions.shape
    outer = xp.reshape(directions[:, :, None] * directions[:, None, :], (p, k * k))

    def residuals(rows: Rows) -> Rows:
        y = cast(rows.values, outer.dtype)
        seen = cast(rows.power(backend, 0), outer.dtype)
        normal_matrices = xp.reshape(seen.T @ outer, (-1, k, k))
        scores = xp.linalg.pinv(normal_matrices, rtol=1e-6) @ (y.T @ directions)[:, :, None]
        return rows.with_values(y - directions @ scores[:, :, 0].T)

    return sample.changed(residuals)


def _with_own_variances(
    sample: Sample, loadings: Array, residuals: Moments
) -> tuple[Array, Sample]:
    """With gaps the two parts do not add up to the variances, so scale each variable to its own."""
    xp = sample.backend.xp
    total = xp.sum(loadings * loadings, axis=1) + residuals.variances()
    scale = xp.sqrt(sample.variances() / xp.where(total > 0, total, 1.0))[:, None]
    return loadings * scale, residuals.scaled(scale)
