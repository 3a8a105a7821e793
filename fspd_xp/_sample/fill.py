"""Complete data that stands in for data with gaps, so that its covariance is semidefinite.

Each gap gets its column's mean. That would weaken the correlations of a short history, so those
columns get the prediction of a ridge regression on the long ones (after Stambaugh 1997). What
the filling leaves unexplained is then scaled up, until each column has its own variance again.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, cast, slices, where_true, wide
from fspd_xp._sample.moments import Moments, PairwiseSample
from fspd_xp._sample.rows import Powers, Rows, ratio
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile

#: A history is short below this share of the longest.
_SHORT = 0.9
_MOST_COMPONENTS = 40
_RIDGES = 10.0 ** np.arange(-4, 4.1, 0.5)
#: Short columns in one pass over the rows.
_AT_ONCE = 1024


class _Fits(NamedTuple):
    """A short column becomes slopes · s + gain · (y − slopes · s + offset) for scores s."""

    slopes: Array  # (columns, k)
    offset: Array
    gain: Array
    squares: Array  # of the new column


def _scoring(sample: Moments, is_long: Array) -> Array:
    """A (k, p) map to the leading principal components of the long, standardised columns."""
    backend, xp, squares = sample.backend, sample.backend.xp, wide(sample.own_sum(2))
    scale = (cast(is_long, xp.float64) / xp.sqrt(xp.where(squares > 0, squares, 1.0)))[:, None]
    k, side = min(_MOST_COMPONENTS, sample.n, sample.p), slice(0, sample.p)
    if isinstance(sample, PairwiseSample) and sample.n < sample.p:
        z = wide(sample.z) * scale
        z = z if sample.weights is None else z * xp.sqrt(sample.weights)
        values, axes = backend.eigh(z.T @ z)
        axes = (
            z @ axes[:, -k:] / xp.sqrt(xp.where(values > 1e-12 * values[-1], values, math.inf))[-k:]
        )
    else:
        backend.memory.require(56 * sample.p**2, 'missing="fill"', 'Use missing="pairwise".')
        values, axes = backend.eigh(
            wide(sample.power_sum(Tile(side, side), Powers(1, 1))) * scale * scale.T
        )
    return (axes[:, -k:] * scale).T / math.sqrt(max(float(values[-1]), 1e-300))


def _sums(sample: Moments, scoring: Array, index: Array) -> list[Array]:
    """Σ ssᵀ over all rows, and Σ s, Σ ssᵀ and Σ ys over those of each chosen column."""
    backend, xp, k, totals = sample.backend, sample.backend.xp, scoring.shape[0], None
    for rows in sample.chunks():
        scores, own = scoring @ wide(rows.values), rows.variables(backend, index)
        seen, weighted = wide(own.power(backend, 0)), rows.weighted(scores)
        normal: Any = 0.0
        for some in slices(backend, scores.shape[1], k * k // 4):
            outer = weighted[:, None, some] * scores[:, some]
            normal = normal + seen[:, some] @ xp.reshape(outer, (k * k, -1)).T
        terms = [weighted @ scores.T, seen @ weighted.T, normal, wide(own.values) @ weighted.T]
        totals = terms if totals is None else [a + b for a, b in zip(totals, terms, strict=True)]
    assert totals is not None
    return totals


def _slopes(backend: Backend, normal: Array, pull: Array, squares: Array, count: Array) -> Array:
    """Each column's, with the ridge that generalised cross-validation prefers."""
    xp, (values, axes) = backend.xp, backend.eigh(normal)
    values, pull = xp.maximum(values, 0.0)[:, None, :], pull[:, None, :] @ axes
    ridged = values + backend.asarray(_RIDGES[:, None])
    explained = xp.sum(pull * pull * (2 * ridged - values) / ridged**2, axis=2)
    left = xp.maximum(squares[:, None] - explained, 0.0)
    # Each parameter counts a little more than one, as a short history is easily overfitted.
    freedom = count[:, None] - 1 - 1.4 * xp.sum(values / ridged, axis=2)
    score = xp.where(freedom > 0, left / xp.maximum(freedom, 1e-9) ** 2, math.inf)
    ridge = xp.take(backend.asarray(_RIDGES), xp.argmin(score, axis=1))[:, None, None]
    return (axes @ xp.matrix_transpose(pull / (values + ridge)))[:, :, 0]


def _fit(sample: Moments, scoring: Array, index: Array, wanted: Array) -> _Fits:
    backend, xp, k = sample.backend, sample.backend.xp, scoring.shape[0]
    own = (sample.own_sum(2), sample.own_sum(0), sample.own_sum(0, 2), wanted)
    squares, mass, mass_2, wanted = (wide(xp.take(sums, index)) for sums in own)
    overall, sums, normal, pull = _sums(sample, scoring, index)
    means = ratio(backend, sums, mass[:, None])
    normal = xp.reshape(normal, (-1, k, k)) - sums[:, :, None] * means[:, None, :]
    slopes = _slopes(backend, normal, pull, squares, ratio(backend, mass * mass, mass_2))

    def along(vectors: Array) -> Array:
        return xp.sum(slopes * vectors, axis=1)

    # The squares of the fit and of the rest, and their product.
    fit, both = along(slopes @ overall), along(pull - (normal @ slopes[:, :, None])[:, :, 0])
    rest = xp.maximum(squares - along(pull) - both, 0.0)
    lacking, slope = xp.maximum(wanted - (fit + 2 * both + rest), 0.0), both + rest
    # The gain ≥ 1 at which fit + gain · rest has the column's own variance.
    gain = 1 + lacking / xp.maximum(slope + xp.sqrt(slope**2 + rest * lacking), 1e-300)
    return _Fits(slopes, along(means), gain, fit + gain * (2 * both + gain * rest))


def filled(sample: Moments) -> Sample:
    """The same variances, and about the same correlations, without gaps. It must be centred."""
    backend, xp, mass = sample.backend, sample.backend.xp, sample.own_sum(0)
    wanted = wide(sample.variances()) * (sample.mass - sample.mass / sample.effective)
    squares, is_short = wide(sample.own_sum(2)), mass < _SHORT * xp.max(mass)
    if (short := where_true(backend, is_short)).size:
        scoring, index = _scoring(sample, ~is_short), backend.asarray(short)
        batches = (
            index[at : min(at + _AT_ONCE, short.size)] for at in range(0, short.size, _AT_ONCE)
        )
        parts = [_fit(sample, scoring, batch, wanted) for batch in batches]
        fits, places = _Fits(*map(xp.concat, zip(*parts, strict=True))), np.arange(sample.p)
        places[short] = sample.p + np.arange(short.size)
        source = backend.asarray(places)
        squares = xp.take(xp.concat([squares, fits.squares]), source)
    scale = xp.sqrt(ratio(backend, wanted, squares))[:, None]

    def fill(rows: Rows) -> Rows:
        values = rows.values
        if short.size:
            own, fit = rows.variables(backend, index), fits.slopes @ (scoring @ wide(values))
            rest = (wide(own.values) - fit + fits.offset[:, None]) * wide(own.power(backend, 0))
            new = cast(fit + fits.gain[:, None] * rest, values.dtype)
            values = xp.take(xp.concat([values, new]), source, axis=0)
        return Rows(values * cast(scale, values.dtype), None, rows.weights)

    return sample.completed(fill)
