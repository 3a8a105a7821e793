"""Complete data that stands in for data with gaps, so that its covariance is semidefinite.

Each gap gets its column's mean. That would weaken the correlations of a short history, so those
columns get the prediction of a ridge regression on the long ones (after Stambaugh 1997). What
the filling leaves unexplained is then scaled up, until each column has its own variance again.
"""

from __future__ import annotations

import math

import numpy as np

from fspd_xp._backend import Array, Backend, cast, slices, where_true, wide
from fspd_xp._sample.sample import PairwiseSample, Sample

#: A history is short below this share of the longest.
_SHORT = 0.9
_MOST_COMPONENTS = 40
_RIDGES = 10.0 ** np.arange(-4, 4.1, 0.5)


def _components(backend: Backend, z: Array) -> Array:
    """The scores (rows, k) of the leading principal components of the standardised columns."""
    xp, squares = backend.xp, backend.row_squares(z)
    z = wide(z) / xp.sqrt(xp.where(squares > 0, wide(squares), 1.0))[:, None]
    by_rows, k = z.shape[1] < z.shape[0], min(_MOST_COMPONENTS, *z.shape)
    values, axes = backend.eigh(z.T @ z if by_rows else z @ z.T)
    values, axes = xp.maximum(values[-k:], 0.0), axes[:, -k:]
    scores = axes * xp.sqrt(values) if by_rows else z.T @ axes
    return scores / math.sqrt(max(float(values[-1]), 1e-300))


def _predictions(backend: Backend, scores: Array, z: Array, seen: Array) -> Array:
    """Each column's fit on all rows, with the ridge that generalised cross-validation prefers."""
    xp = backend.xp
    count = xp.maximum(xp.sum(seen, axis=1, keepdims=True), 1.0)
    centred = scores - (seen @ scores / count)[:, None, :]
    design = centred * seen[:, :, None]
    values, axes = backend.eigh(xp.matrix_transpose(design) @ design)
    values = xp.maximum(values, 0.0)[:, None, :]
    pull = (z[:, None, :] @ design) @ axes
    ridged = values + backend.asarray(_RIDGES[:, None])
    explained = xp.sum(pull * pull * (2 * ridged - values) / ridged**2, axis=2)
    left = xp.maximum(backend.row_squares(z)[:, None] - explained, 0.0)
    # Each parameter counts a little more than one, as a short history is easily overfitted.
    freedom = count - 1 - 1.4 * xp.sum(values / ridged, axis=2)
    score = xp.where(freedom > 0, left / xp.maximum(freedom, 1e-9) ** 2, math.inf)
    ridge = xp.take(backend.asarray(_RIDGES), xp.argmin(score, axis=1))[:, None, None]
    return (centred @ (axes @ xp.matrix_transpose(pull / (values + ridge))))[:, :, 0]


def filled(sample: PairwiseSample) -> Sample:
    """The same variances, and about the same correlations, without gaps."""
    backend, xp, n = sample.backend, sample.backend.xp, sample.n
    counts, wanted = sample.counts(), sample.variances() * (n - 1)
    z, is_short = sample.z, counts < _SHORT * xp.max(counts)
    if (short := where_true(backend, is_short)).size:
        scores = _components(backend, z * cast(~is_short, z.dtype)[:, None])
        parts = [z]
        for some in slices(backend, short.size, n * scores.shape[1]):
            index = backend.asarray(short[some])
            own, seen, total = (wide(xp.take(a, index, axis=0)) for a in (z, sample.seen, wanted))
            fit = _predictions(backend, scores, own, seen)
            rest, fit = (own - fit) * seen, fit - xp.mean(fit, axis=1, keepdims=True)
            lacking = xp.maximum(total - backend.row_squares(fit + rest), 0.0)
            # The t ≥ 0 at which fit + (1 + t) · rest has the column's own variance.
            size, slope = backend.row_squares(rest), xp.sum((fit + rest) * rest, axis=1)
            t = lacking / xp.maximum(slope + xp.sqrt(slope**2 + size * lacking), 1e-300)
            parts.append(cast(fit + (1 + t[:, None]) * rest, z.dtype))
        source = np.arange(sample.p)
        source[short] = sample.p + np.arange(short.size)
        z = xp.take(xp.concat(parts), backend.asarray(source), axis=0)
    squares = backend.row_squares(z)
    return Sample(backend, z * xp.sqrt(wanted / xp.where(squares > 0, squares, 1.0))[:, None], n)
