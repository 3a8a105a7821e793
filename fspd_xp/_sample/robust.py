"""Find the constants of cleaning.py, in time proportional to the data's size."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64, slices, zeros
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.cleaning import KEPT_UP_TO, Cleaning, RobustSpread, tamed
from fspd_xp._sample.data import Data, Window

#: Medians and components come from at most so many rows, or as many as hold the next many values.
_FEWEST_ROWS = 2000
_SAMPLED_VALUES = 2_000_000
#: With fewer continuous columns, a row's length is mostly its signal.
_FEWEST_FOR_LENGTHS = 20
#: If this share of the columns has a second cluster, the others are expected to have one too.
#: Errors in under a tenth of the cells give a cluster to far fewer columns.
_CLUSTERED_FROM = 1 / 3
_MOST_COMPONENTS = 8
_POWER = 0.75
_PASSES = 4
#: Each row is compared with so many others.
_PARTNERS = 4


def _sampled_rows(data: Data, backend: Backend) -> tuple[Array, Array | None]:
    """Take all the rows, or a share that is the same on every backend, with their weights."""
    size = min(data.n, max(_FEWEST_ROWS, _SAMPLED_VALUES // data.p))
    backend.memory.require(32 * size * data.p, "robust=True", "Pass fewer columns.")
    rng = np.random.default_rng(0)
    weights = data.weights
    if weights is None or size == data.n:
        times_drawn = np.bincount(rng.choice(data.n, size, replace=False), minlength=data.n)
    else:  # in proportion to the weights, which may lie in a few of the rows
        weights = times_drawn = rng.multinomial(size, weights / weights.sum())
    is_chosen = times_drawn > 0
    chosen = (window.rows[is_chosen[window.span]] for window in _windows(data, backend))
    blocks = [as_float64(data.block(backend, rows)) for rows in chosen if rows.size]
    own_weights = None if weights is None else backend.asarray(weights[is_chosen].astype(float))
    return backend.xp.concat(blocks), own_weights


def _windows(data: Data, backend: Backend) -> list[Window]:
    return list(data.windows(max(1, backend.chunk_of(data.n * data.p) // data.p)))


def _scores(backend: Backend, block: Array, spread: RobustSpread) -> Array:
    """The tamed cells of the continuous columns, in robust deviations, with 0 everywhere else."""
    xp = backend.xp
    u = tamed(xp, spread.scores(xp, block))
    return xp.where(spread.is_continuous & ~xp.isnan(u), u, 0.0)


def _common_factors(backend: Backend, scores: Array, count: int) -> Array:
    """W, such that ‖u‖² − ‖Wᵀu‖² is a row's squared length with its leading components scaled down.

    They come down to the next one. Otherwise the lengths would follow any common factor, and
    dividing by them would take a part of it out. Subspace iteration finds them.
    """
    xp = backend.xp
    width = min(2 * count + 4, *scores.shape)
    axes = backend.asarray(np.random.default_rng(0).standard_normal((scores.shape[1], width)))
    for _ in range(_PASSES):
        axes = xp.linalg.qr(scores.T @ (scores @ axes))[0]
    projected = scores @ axes
    values, rotation = np.linalg.eigh(backend.to_host(projected.T @ projected))
    # With few rows, the leading components are the rows themselves.
    next_one = max(values[-1 - min(count, scores.shape[0] // 4, width - 1)], 1e-12 * values[-1])
    return axes @ backend.asarray(rotation * np.sqrt(1 - next_one / np.maximum(values, next_one)))


def _chance_variance(backend: Backend, scores: Array, factors: Array) -> float:
    """Give the variance of the logarithm of the rows' squared lengths, were the rows normal.

    Those lengths are about χ². Its degrees of freedom are the inverse of the mean squared cosine
    between two rows, which no row's scale affects.
    """
    from scipy.special import polygamma

    xp = backend.xp
    common = scores @ factors
    lengths = backend.row_squares(scores) - backend.row_squares(common)
    n_rows = scores.shape[0]
    cosines = []
    for k in range(1, _PARTNERS + 1):
        shift = max(1, k * n_rows // (2 * _PARTNERS + 1))  # far, as neighbours may be alike
        inner = backend.row_dots(scores, xp.roll(scores, shift, axis=0))
        inner -= backend.row_dots(common, xp.roll(common, shift, axis=0))
        cosines.append(inner**2 / xp.maximum(lengths * xp.roll(lengths, shift), 1e-300))
    degrees = 1 / max(float(xp.mean(xp.stack(cosines))), 1e-12)
    return float(polygamma(1, degrees / 2))


def _row_factors(
    squares: np.ndarray, lengths: np.ndarray, by_chance: float, weights: np.ndarray | None
) -> np.ndarray:
    """Give the factor by which each row is scaled, so that no long row dominates.

    `squares` is each row's sum of squares, and `lengths` its mean square with the common factors
    scaled down.
    """
    # A row at the very centre must not be blown up.
    typical = np.median(lengths[lengths > 0]) if np.any(lengths > 0) else 1.0
    relative = np.maximum(lengths / typical, 0.01)
    # To even out the lengths that normal rows have by chance would bias the correlations.
    beyond_chance = max(0.0, 1 - by_chance / max(float(np.var(np.log(relative))), 1e-300))
    factors = relative ** (-beyond_chance * _POWER / 2)
    squares = squares if weights is None else squares * weights
    return np.asarray(factors * np.sqrt(squares.sum() / (squares @ factors**2)))


def _spread_of(sampled: Array, weights: Array | None, runner: Runner) -> RobustSpread:
    """Measure each column of the (rows, p) `sampled`, in the light of the others.

    By itself, a column cannot tell a few real values far from its bulk from a few errors. They are
    taken as real if many other columns have such a cluster, as in a table of dosages.
    """
    backend = runner.backend
    xp = backend.xp
    n_rows, p = sampled.shape

    def measured(expects_clusters: bool) -> RobustSpread:
        pieces = runner.map(
            lambda some: RobustSpread.of(
                backend, sampled[:, some], weights, expects_clusters=expects_clusters
            ),
            list(slices(backend, p, n_rows, temporaries=8)),
        )
        return RobustSpread(*map(xp.concat, zip(*pieces, strict=True)))

    alone = measured(expects_clusters=False)
    if not _CLUSTERED_FROM * p <= int(xp.count_nonzero(alone.is_clustered)) < p:
        return alone
    lenient = measured(expects_clusters=True)
    was_missed = lenient.is_clustered & ~alone.is_clustered
    return RobustSpread._make(
        xp.where(was_missed, new, old) for new, old in zip(lenient, alone, strict=True)
    )


def _spread_and_factors(data: Data, runner: Runner) -> tuple[RobustSpread, Array | None, float]:
    """Find the robust spread, the `_common_factors` and the `_chance_variance`.

    The factors are None if the rows' lengths are not to be used.
    """
    backend = runner.backend
    xp = backend.xp
    sampled, weights = _sampled_rows(data, backend)
    spread = _spread_of(sampled, weights, runner)
    n_continuous = int(xp.count_nonzero(spread.is_continuous))
    if n_continuous < _FEWEST_FOR_LENGTHS:
        return spread, None, 0.0
    count = min(_MOST_COMPONENTS, n_continuous // 10)
    scores = _scores(backend, sampled, spread)
    factors = _common_factors(backend, scores, count)
    return spread, factors, _chance_variance(backend, scores, factors)


def cleaned(data: Data, runner: Runner) -> Data:
    """The same data, whose blocks are now cleaned as they are read."""
    backend = runner.backend
    xp = backend.xp
    spread, factors, by_chance = _spread_and_factors(data, runner)

    def survey(window: Window) -> tuple[Array, Array | None]:
        """Add up a window for each column, and for each row.

        A column has its outliers, and its squared scores before and after the first step. A row
        has its squares, their common part, and their number.
        """
        block = as_float64(data.block(backend, window.rows))
        u = xp.where(xp.isnan(block), 0.0, spread.scores(xp, block))
        weights = backend.asarray(
            np.ones(window.rows.size) if data.weights is None else data.weights[window.span]
        )
        outliers = as_float64(xp.count_nonzero(xp.abs(u) > KEPT_UP_TO, axis=0))
        scores = tamed(xp, u)
        by_column = xp.stack(
            [outliers, weights @ xp.minimum(xp.abs(u), 1e100) ** 2, weights @ scores**2]
        )
        if factors is None:
            return by_column, None
        scores = xp.where(spread.is_continuous, scores, 0.0)
        n_values = xp.count_nonzero(spread.is_continuous & ~xp.isnan(block), axis=1)
        sums = backend.row_squares(scores), backend.row_squares(scores @ factors)
        return by_column, xp.stack([*sums, xp.astype(n_values, xp.float64)])

    windows = _windows(data, backend)
    totals = zeros(backend, (3, data.p))
    by_row = []
    for by_column, sums in runner.map(survey, windows):
        totals += by_column
        by_row.append(sums)
    outliers, before, after = backend.to_host(totals)
    share_kept = np.divide(after, before, out=np.ones(data.p), where=before > 0)

    row_factors = np.ones(data.values.shape[0])
    if factors is not None:
        squares, common, n_values = backend.to_host(xp.concat(by_row, axis=1))
        lengths = (squares - common) / np.maximum(n_values, 1)
        counted = np.concatenate([window.rows for window in windows])
        row_factors[counted] = _row_factors(squares, lengths, by_chance, data.weights)
    cleaning = Cleaning(backend, spread, row_factors, outliers.astype(np.int64), share_kept)
    return replace(data, cleaning=cleaning)
