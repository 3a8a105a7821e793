"""Take the leading principal components out of the data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fspd_xp._backend import Array, cast, wide, zeros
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
    by_rows = sample.is_held and z.shape[1] < p
    side = z.shape[1] if by_rows else p
    backend.memory.require(
        8 * (7 * side**2 + 2 * p * z.shape[1]), "Finding POET's factors", "Use Threshold() instead."
    )
    # S and the Gram matrix of the rows have the same non-zero eigenvalues; take the smaller.
    whole = Tile(slice(0, p), slice(0, p))
    gram = z.T @ z / (n - 1) if by_rows else sample.covariance(whole)
    if is_gappy(sample):  # a few thin pairs must not make a factor
        gram = backend.set_diagonal(gram * sample.reliability(whole), sample.variances())
    values, axes = backend.eigh(wide(gram))
    values = xp.maximum(xp.flip(values), 0.0)

    def remove(n_factors: int | None) -> tuple[Array, Sample]:
        k = n_factors
        if k is None:
            k = bai_ng(backend.to_host(values), round(sample.effective), p)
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
            loadings = scores / math.sqrt(n - 1)
            if sample.root is None:
                return loadings, replace(sample, z=z - scores @ vectors.T)
            # Projecting each row, not each column, keeps the digits of rows of little weight.
            real = values[:k] > 10 * float(xp.finfo(z.dtype).eps) * values[0]
            vectors = loadings / cast(xp.sqrt(xp.where(real, values[:k], math.inf)), z.dtype)
        else:
            loadings = vectors * cast(xp.sqrt(values[:k]), z.dtype)
        if is_gappy(sample):
            return _with_own_variances(sample, loadings, _regress_out(sample, vectors))
        return loadings, sample.mapped(lambda y: y - vectors @ (vectors.T @ y))

    return remove


def _regress_out(sample: Moments, directions: Array) -> Moments:
    """With gaps, each row's factor scores come from least squares on the values that it has."""
    backend, xp, (p, k) = sample.backend, sample.backend.xp, directions.shape
    outer = xp.reshape(directions[:, :, None] * directions[:, None, :], (p, k * k))

    def residuals(rows: Rows) -> Rows:
        y, seen = (cast(array, outer.dtype) for array in (rows.values, rows.power(backend, 0)))
        inverse = xp.linalg.pinv(xp.reshape(seen.T @ outer, (-1, k, k)), rtol=1e-6)
        scores = inverse @ (y.T @ directions)[:, :, None]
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
