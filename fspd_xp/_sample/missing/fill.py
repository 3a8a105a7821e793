"""Fill in missing values, so that the covariance is semidefinite.

Each missing value gets its column's mean. That would weaken the correlations of a short history, so
those columns get the prediction of a ridge regression on the long ones (after Stambaugh 1997). What
the filling leaves unexplained is then scaled up, until each column has its own variance again.

The regressors are each row's scores s on the leading principal components of the long columns.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64, cast, slices, where_true, with_rows
from fspd_xp._sample.moments import Moments, is_incomplete
from fspd_xp._sample.principal import Components
from fspd_xp._sample.rows import Powers, Rows, ratio
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile, add_up

#: A history is short below this share of the longest.
_PARTIAL = 0.9
_MOST_COMPONENTS = 40
_RIDGES = 10.0 ** np.arange(-4, 4.1, 0.5)
#: Each parameter counts a little more than one, as a short history is easily overfitted.
_PER_PARAMETER = 1.4
#: Short columns in one pass over the rows.
AT_ONCE = 1024


class _Fits(NamedTuple):
    """The regressions of the short columns on the principal scores s.

    A short column y becomes slopes · s + gain · (y − slopes · s + offset).
    """

    slopes: Array  # (columns, k)
    offset: Array
    gain: Array
    squares: Array  # of the new column


class ScoreSums(NamedTuple):
    """Sums of the principal scores s: Σ ssᵀ over all rows, and others over each short column's."""

    overall: Array
    scores: Array  # Σ s
    normal: Array  # Σ ssᵀ, flattened
    cross: Array  # Σ ys


def scoring_of(sample: Moments, is_long: Array) -> tuple[Array, Array]:
    """Find the (k, p) map from a row to its scores, and the (k, p) slopes of the long columns.

    The slopes are those of columns whose squares add up to 1.
    """
    backend = sample.backend
    xp = backend.xp
    squares = as_float64(sample.own_sum(2))
    scale = xp.where(is_long, 1 / xp.sqrt(xp.where(squares > 0, squares, 1.0)), 0.0)[:, None]
    k = min(_MOST_COMPONENTS, sample.n, sample.p)
    if sample.values_held and sample.n < sample.p:  # through the Gram matrix of the rows
        (rows,) = sample.chunks()
        z = as_float64(rows.values) * scale
        z = z if rows.weights is None else z * xp.sqrt(rows.weights)
        components = Components.of_factor(backend, z)
    else:
        backend.memory.require(56 * sample.p**2, 'missing="fill"', 'Use missing="pairwise".')
        everything = slice(0, sample.p)
        products = as_float64(sample.power_sum(Tile(everything, everything), Powers(1, 1)))
        components = Components.of(backend, products * scale * scale.T)
    axes = components.axes(k, noise=1e-12)
    largest = math.sqrt(max(float(components.values[0]), 1e-300))
    return (axes * scale).T / largest, axes.T * largest


def _sums_in(backend: Backend, rows: Rows, scoring: Array, short: Array) -> ScoreSums:
    k = scoring.shape[0]
    scores = scoring @ as_float64(rows.values)
    weighted = rows.weighted(scores)
    own = rows.variables(backend, short)
    seen = as_float64(own.power(backend, 0))

    def normal(some: slice) -> Array:
        outer = weighted[:, None, some] * scores[:, some]
        return seen[:, some] @ backend.xp.reshape(outer, (k * k, -1)).T

    return ScoreSums(
        overall=weighted @ scores.T,
        scores=seen @ weighted.T,
        normal=add_up(map(normal, slices(backend, scores.shape[1], k * k // 4))),
        cross=as_float64(own.values) @ weighted.T,
    )


def score_sums(sample: Moments, scoring: Array, short: Array) -> ScoreSums:
    chunks = (_sums_in(sample.backend, rows, scoring, short) for rows in sample.chunks())
    total = next(chunks)
    for chunk in chunks:
        total = ScoreSums(*(old + new for old, new in zip(total, chunk, strict=True)))
    return total


def _slopes(backend: Backend, normal: Array, cross: Array, squares: Array, count: Array) -> Array:
    """Fit each short column's (k,) slopes, with the ridge that generalised CV prefers."""
    xp = backend.xp
    # On the eigenvectors of the normal matrix, each ridge costs only a division.
    values, axes = backend.eigh(normal)
    values = xp.maximum(values, 0.0)[:, None, :]
    cross = cross[:, None, :] @ axes
    ridged = values + backend.asarray(_RIDGES[:, None])  # (columns, ridges, k)

    explained = xp.sum(cross * cross * (2 * ridged - values) / ridged**2, axis=2)
    residual = xp.maximum(squares[:, None] - explained, 0.0)
    freedom = count[:, None] - 1 - _PER_PARAMETER * xp.sum(values / ridged, axis=2)
    score = xp.where(freedom > 0, residual / xp.maximum(freedom, 1e-9) ** 2, math.inf)
    ridge = xp.take(backend.asarray(_RIDGES), xp.argmin(score, axis=1))[:, None, None]
    return (axes @ xp.matrix_transpose(cross / (values + ridge)))[:, :, 0]


def _fit(sample: Moments, scoring: Array, short: Array, wanted: Array) -> _Fits:
    """Regress the `short` columns on the principal scores.

    `wanted` is the sum of squares that gives each column its own variance.
    """
    backend = sample.backend
    xp = backend.xp
    k = scoring.shape[0]
    squares = as_float64(xp.take(sample.own_sum(2), short))
    mass = as_float64(xp.take(sample.own_sum(0), short))
    effective = ratio(backend, mass * mass, as_float64(xp.take(sample.own_sum(0, 2), short)))

    sums = score_sums(sample, scoring, short)
    means = ratio(backend, sums.scores, mass[:, None])
    normal = xp.reshape(sums.normal, (-1, k, k)) - sums.scores[:, :, None] * means[:, None, :]
    slopes = _slopes(backend, normal, sums.cross, squares, effective)

    def along(vectors: Array) -> Array:
        return xp.sum(slopes * vectors, axis=1)

    # The new column is fit + gain · rest. Its squares are fit² + 2 · gain · both + gain² · rest².
    fit = along(slopes @ sums.overall)
    both = along(sums.cross - (normal @ slopes[:, :, None])[:, :, 0])
    rest = xp.maximum(squares - along(sums.cross) - both, 0.0)
    lacking = xp.maximum(xp.take(wanted, short) - (fit + 2 * both + rest), 0.0)
    # The root above 1 of that quadratic, in the form that does not cancel.
    slope = both + rest
    gain = 1 + lacking / xp.maximum(slope + xp.sqrt(slope**2 + rest * lacking), 1e-300)
    return _Fits(slopes, along(means), gain, fit + gain * (2 * both + gain * rest))


def without_missing(sample: Sample) -> Sample:
    """Centre and fill a sample if it has missing values, and otherwise return it as it is."""
    return filled(sample.centred()) if is_incomplete(sample) else sample


def filled(sample: Moments) -> Sample:
    """Complete a centred sample, with the same variances and about the same correlations."""
    backend = sample.backend
    xp = backend.xp
    # The sums of squares with which complete columns would have the same variances.
    wanted = as_float64(sample.variances()) * (sample.mass - sample.mass / sample.effective)
    squares = as_float64(sample.own_sum(2))
    mass = sample.own_sum(0)
    is_short = mass < _PARTIAL * xp.max(mass)
    short = where_true(backend, is_short)
    if short.size:
        scoring, _ = scoring_of(sample, ~is_short)
        batches = np.split(short, range(AT_ONCE, short.size, AT_ONCE))
        parts = [_fit(sample, scoring, backend.asarray(batch), wanted) for batch in batches]
        fits = _Fits(*map(xp.concat, zip(*parts, strict=True)))
        squares = with_rows(backend, squares, short, fits.squares)
    scale = xp.sqrt(ratio(backend, wanted, squares))[:, None]

    def fill(rows: Rows) -> Rows:
        values = rows.values
        if short.size:
            own = rows.variables(backend, backend.asarray(short))
            # The regression's predictions, and its residuals where there are values.
            fit = fits.slopes @ (scoring @ as_float64(values))
            rest = (as_float64(own.values) - fit + fits.offset[:, None]) * as_float64(
                own.power(backend, 0)
            )
            new = cast(fit + fits.gain[:, None] * rest, values.dtype)
            values = with_rows(backend, values, short, new)
        return Rows(values * cast(scale, values.dtype), None, rows.weights)

    return sample.completed(fill)
