"""Let short histories, such as those of new listings, borrow from the long ones.

Ten days say little of a stock. So a short column is completed from what the long columns show:

- Its loadings on their principal components are shrunk toward the mean of their own loadings, with
  the spread among those as the prior (Vasicek 1973).
- Its variance is corrected for how calm its rows were in the long columns, and is shrunk toward
  theirs.
- Its residual is spread over all the rows as noise. Left on its own few rows, it would correlate
  with those of other short columns, and an optimiser would see hedges that are not there.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fspd_xp._backend import Array, as_float64, cast, with_rows
from fspd_xp._sample.missing.fill import AT_ONCE, score_sums, scoring_of
from fspd_xp._sample.moments import Moments
from fspd_xp._sample.rows import Powers, Rows
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.spread import Spread
from fspd_xp._sample.tiles import add_up

#: A history is short if it has under this share of the longest one, and under this many rows.
_ENOUGH_SHARE = 0.5
_ENOUGH_ROWS = 100
#: The long columns whose variances are compared, at the most and at the least.
_MOST_COMPARED = 256
_FEWEST_COMPARED = 4
#: The shares of a column's variance that its residual may have.
_RESIDUAL_SHARES = np.geomspace(1e-4, 2, 44)
#: The made-up noise is a wave over so many of a row's values, with this frequency in each.
_NOISE_COLUMNS = 16
_NOISE_FREQUENCY = 30.0


def trust_in_histories(sample: Moments) -> np.ndarray:
    """Give each column's rows as a share of enough rows, which is 1 unless its history is short."""
    xp = sample.backend.xp
    sums = xp.stack([as_float64(sample.own_sum(0, k)) for k in (1, 2)])
    mass, squares = sample.backend.to_host(sums)
    by_share = mass / (_ENOUGH_SHARE * mass.max())
    return np.asarray(np.minimum(np.maximum(by_share, mass**2 / squares / _ENOUGH_ROWS), 1.0))


def made_up_noise(sample: Sample, count: int, sources: np.ndarray) -> Callable[[Rows], Array]:
    """Make a function that gives rows `count` values of noise each, of unit variance.

    The noise is a fast wave over a row's own values in the columns `sources`. So it is the same
    however the rows are ordered or cut into chunks, and on every backend.
    """
    backend = sample.backend
    xp = backend.xp
    chosen = backend.asarray(_spread_out(sources, _NOISE_COLUMNS))
    rng = np.random.default_rng(0)
    waves = backend.asarray(_NOISE_FREQUENCY * rng.standard_normal((count, chosen.shape[0])))
    waves = waves / xp.sqrt(as_float64(xp.take(sample.variances(), chosen)))
    phases = backend.asarray(rng.uniform(0, 2 * math.pi, (count, 1)))

    def noise(rows: Rows) -> Array:
        values = as_float64(xp.take(rows.values, chosen, axis=0))
        return math.sqrt(2) * xp.sin(waves @ values + phases)

    return noise


def _spread_out(index: np.ndarray, most: int) -> np.ndarray:
    """Take at most so many entries, evenly spread."""
    return index[:: -(-index.size // most)]


def _variance_factors(
    sample: Moments, short: np.ndarray, long: np.ndarray, logs: np.ndarray
) -> np.ndarray:
    """Work out what the short columns' variances are to be multiplied by.

    `logs` are the logarithms of all the variances, in the user's units.
    """
    backend = sample.backend
    xp = backend.xp
    long = _spread_out(long, _MOST_COMPARED)
    if long.size < _FEWEST_COMPARED:
        return np.ones(short.size)

    def on_short_rows(rows: Rows) -> Array:
        own, others = (rows.variables(backend, backend.asarray(each)) for each in (short, long))
        powers = (Powers(0, 0), Powers(0, 0, 2), Powers(0, 1), Powers(0, 2))
        return xp.stack([as_float64(own.power_sum(backend, others, each)) for each in powers])

    mass, mass_2, sums, squares = backend.to_host(add_up(map(on_short_rows, sample.chunks())))
    on_all_rows = backend.to_host(as_float64(sample.variances()))[long]
    with np.errstate(all="ignore"):  # a long column may lack those rows, or be constant on them
        on_those_rows = (squares - sums**2 / mass) / (mass - mass_2 / mass)
        log_ratios = np.ma.masked_invalid(np.log(on_those_rows / on_all_rows))
    log_ratios = np.ma.masked_less(log_ratios, math.log(1e-6))
    corrected = logs[short] - log_ratios.mean(axis=1)
    noise = log_ratios.var(axis=1, ddof=1)

    # Beyond two deviations the pull fades, since such a column has other units than the rest.
    distance = corrected - logs[long].mean()
    pull = noise / np.ma.maximum(noise + logs[long].var(ddof=1), distance**2 / 4)
    factors = np.ma.exp(corrected - pull * distance - logs[short])
    return np.where(log_ratios.count(axis=1) >= _FEWEST_COMPARED, factors.filled(1.0), 1.0)


def _shrunk_slopes(
    normal: np.ndarray,
    cross: np.ndarray,
    squares: np.ndarray,
    count: np.ndarray,
    noise_unit: np.ndarray,
    loadings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Regress short columns on k scores, under the prior that the (k, long) `loadings` give.

    `normal` is Σ ssᵀ, `cross` Σ ys and `squares` Σ y², each over a column's own `count` rows. A
    residual with all the variance would have the variance `noise_unit` there. The answer is the
    posterior: the slopes' means and variances, (columns, k), and the residuals' shares.
    """
    prior_mean = loadings.mean(axis=1)
    # A few long columns may agree by chance, so their mean counts as one more deviation.
    prior_spread = np.sqrt(loadings.var(axis=1) + prior_mean**2 / loadings.shape[1])
    squares = squares - (2 * cross - normal @ prior_mean) @ prior_mean
    cross = (cross - normal @ prior_mean) * prior_spread

    # On the eigenvectors of the normal matrix, each residual variance costs only a division.
    values, axes = np.linalg.eigh(normal * prior_spread * prior_spread[:, None])
    values = np.maximum(values, 0)[:, None, :]
    cross = cross[:, None, :] @ axes
    variances = noise_unit[:, None] * _RESIDUAL_SHARES  # (columns, shares)
    ridged = values + variances[..., None]
    unexplained = np.maximum(squares[:, None] - np.sum(cross**2 / ridged, axis=2), 0)
    logdet = (count[:, None] - 1) * np.log(variances) + np.log(ridged / variances[..., None]).sum(
        axis=2
    )

    # Every share is alike beforehand, so a point of the geometric grid counts by its size.
    log_odds = np.log(_RESIDUAL_SHARES) - (logdet + unexplained / variances) / 2
    odds = np.exp(log_odds - log_odds.max(axis=1, keepdims=True))
    odds = (odds / odds.sum(axis=1, keepdims=True))[..., None]
    means = axes @ np.sum(odds * cross / ridged, axis=1)[..., None]
    doubts = axes**2 @ np.sum(odds * variances[..., None] / ridged, axis=1)[..., None]
    shares = odds[..., 0] @ _RESIDUAL_SHARES
    return prior_mean + prior_spread * means[..., 0], prior_spread**2 * doubts[..., 0], shares


def _completions(
    sample: Moments,
    scoring: Array,
    short: np.ndarray,
    loadings: np.ndarray,
    wanted: np.ndarray,
    trust: np.ndarray,
) -> np.ndarray:
    """Fit some short columns, whose sums of squares over all rows are to be `wanted`.

    A column y becomes slopes · s + gain · (y − slopes · s + offset) on its own rows, plus noise of
    some amplitude on all rows. A row of the answer is the offset, gain, amplitude and slopes of
    one.
    """
    backend = sample.backend
    index = backend.asarray(short)
    own_sums = [sample.own_sum(*key) for key in ((2, 1), (0, 1), (0, 2))]
    squares, mass, mass_2 = backend.to_host(as_float64(backend.xp.stack(own_sums)))[:, short]
    overall, scores, normal, cross = map(backend.to_host, score_sums(sample, scoring, index))
    means = scores / mass[:, None]
    normal = normal.reshape(-1, *overall.shape) - scores[:, :, None] * means[:, None, :]

    unit = np.sqrt(wanted)[:, None]
    slopes, doubts, shares = _shrunk_slopes(
        normal,
        cross / unit,
        squares / wanted,
        mass**2 / mass_2,
        mass_2 / mass / sample.mass,
        loadings,
    )
    slopes *= unit
    rest = squares - np.sum(slopes * (2 * cross - (normal @ slopes[..., None])[..., 0]), axis=1)
    rest = np.maximum(rest, 1e-12 * squares)
    # What the slopes may have missed counts as residual too.
    residual = wanted * (shares + doubts @ np.diag(overall))
    own_share = trust**2
    gain = np.sqrt(own_share * residual / rest)
    amplitude = np.sqrt((1 - own_share) * residual / sample.mass)
    return np.column_stack([np.sum(slopes * means, axis=1), gain, amplitude, slopes])


def with_short_histories_completed(
    sample: Moments, spread: Spread
) -> tuple[Sample, np.ndarray] | None:
    """Complete the short columns of a centred sample. None if it has none.

    Each column keeps its variance, and the vector says what that should be multiplied by.
    `spread` is that of the data in the user's units, on the host.
    """
    backend = sample.backend
    xp = backend.xp
    trust = trust_in_histories(sample)
    if not (short := np.flatnonzero(trust < 1)).size:
        return None
    long = np.flatnonzero(trust == 1)
    factors = np.ones(sample.p)
    batches = np.split(short, range(AT_ONCE, short.size, AT_ONCE))
    for batch in batches:
        factors[batch] = _variance_factors(sample, batch, long, np.log(spread.variance))

    variances = as_float64(sample.variances())
    wanted = backend.to_host(variances) * factors * sample.mass
    scoring, loadings = scoring_of(sample, backend.asarray(trust == 1))
    of_long = backend.to_host(loadings)[:, long]
    fits = [
        _completions(sample, scoring, each, of_long, wanted[each], trust[each]) for each in batches
    ]
    table = backend.asarray(np.concatenate(fits))
    offset, gain, amplitude, slopes = table[:, :1], table[:, 1:2], table[:, 2:3], table[:, 3:]
    noise = made_up_noise(sample, short.size, long)
    is_complete_then = bool(np.all(backend.to_host(sample.counts())[long] == sample.n))

    def complete(rows: Rows) -> Rows:
        assert rows.seen is not None
        own = rows.variables(backend, backend.asarray(short))
        seen = own.power(backend, 0)
        fit = slopes @ (scoring @ as_float64(rows.values))
        rest = (as_float64(own.values) - fit + offset) * as_float64(seen)
        new = cast(fit + gain * rest + amplitude * noise(rows), rows.values.dtype)
        all_seen = (
            None if is_complete_then else with_rows(backend, rows.seen, short, xp.ones_like(seen))
        )
        return Rows(with_rows(backend, rows.values, short, new), all_seen, rows.weights)

    completed = (
        sample.completed(complete) if is_complete_then else sample.changed(complete).centred()
    )
    scale = xp.sqrt(variances / as_float64(completed.variances()))
    return completed.scaled(cast(scale[:, None], completed.dtype)), factors
