"""Find out how the rows depend on each other, and make folds that keep dependent rows together.

A test row that the training rows give away makes the tuning shrink far too little. That happens in
two ways. Rows in order can be foretold from their neighbours, in all columns or in a few of them,
as in a time series or among repeats of a subject. Near copies are alike wherever they are.

All of this runs on the host, on some evenly spread columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp._errors import warn
from fspd_xp._sample.data import Data
from fspd_xp._sample.splits import Splits, contiguous_cv

_COLUMNS = 80
#: The order is judged on so many rows in a run, from this many neighbours on each side.
_ROWS_IN_ORDER = 1000
_NEIGHBOURS = 6
#: The share of the variance that the neighbours must explain: of the values as they are, or once
#: their common factors are scaled down. Rows that are only sorted by class reach about 0.5 and 0.2.
_EXPLAINED = 0.6
_EXPLAINED_WITHOUT_FACTORS = 0.35
#: A single column is a series from this autocorrelation, and so many standard errors of one.
_SERIES_CORRELATION = 0.5
_SERIES_ERRORS = 3.5
#: A slow one's squared change grows so much from one step to two: 2 for a random walk, 1 for noise.
_SLOW_GROWTH = 1.6
#: Fewer series than this among the columns leak too little to matter.
_FEWEST_SERIES = 4
#: So many shuffles of the rows show what the neighbours explain by chance.
_SHUFFLES = 10
#: Near copies have at least this cosine, and lie this many robust deviations beyond other pairs.
_COSINE = 0.7
_DEVIATIONS = 4.5
_LARGEST_GROUP = 8
#: So many rows are first compared with the others, to see how many have a copy.
_PROBES = 200
#: With more rows than this for each variable, copies mislead the tuning too little to matter.
_COPIES_MATTER_UP_TO = 50
#: The share of the variance that the rows' copies must explain: for other folds, and for a
#: warning. Less leaks little, and is common among independent rows with clusters or few values.
_SOME_COPIES = 0.25
_MANY_COPIES = 0.55
_OUTLIER_FROM = 4  # standard deviations, at which a value is cut off


def _standardised(block: np.ndarray) -> np.ndarray:
    """Scale the columns that vary to unit variance, and cut off outliers. NaN stays."""
    seen = ~np.isnan(block)
    counts = np.maximum(seen.sum(axis=0), 1)
    with np.errstate(all="ignore"):  # a column that is constant here gives NaN, and is left out
        z = block - np.fmax.reduce(block, axis=0)
        z /= np.fmin.reduce(z, axis=0)  # so that no square overflows
        for _ in range(2):  # an outlier inflates the first round's spread
            z -= np.sum(z, axis=0, where=seen) / counts
            z /= np.sqrt(np.sum(z * z, axis=0, where=seen) / counts)
            np.clip(z, -_OUTLIER_FROM, _OUTLIER_FROM, out=z)
    return z[:, np.isfinite(z).any(axis=0)]


def _without_factors(z: np.ndarray) -> np.ndarray:
    """Scale the leading principal components of (rows, columns) down to the next one.

    A common factor would make all rows alike, and would hide what the other directions do.
    """
    n, p = z.shape
    count = min(8, max(p // 10, min(p // 4, 2)), n // 4)
    is_missing = np.isnan(z)
    common = np.zeros_like(z)
    # A missing value is taken to be its row's common part, or it would look like a residual.
    for _ in range(3 if is_missing.any() else 1):
        filled = np.where(is_missing, common, z)
        values, axes = np.linalg.eigh(filled.T @ filled)
        next_one = max(values[-count - 1], 1e-12 * values[-1])
        leading = axes[:, p - count :]
        excess = 1 - np.sqrt(next_one / np.maximum(values[p - count :], next_one))
        common = (filled @ leading * excess) @ leading.T
    return z - common


def _distances(n: int) -> int:
    """Count the neighbours on each side that so many rows can bear."""
    return min(_NEIGHBOURS, max(n // 8, 1))


def _explained_by_neighbours(z: np.ndarray) -> float:
    """Regress each value on the sums of its neighbours at each distance, and give the R².

    The regression is pooled over the columns, and needs only their autocovariances.
    """
    share_seen = np.mean(~np.isnan(z))
    z = np.nan_to_num(z)
    n = len(z)
    most = _distances(n)
    lags = np.arange(1, most + 1)
    # The autocovariances at each lag, summed over the columns.
    lagged = np.array([np.vdot(z[k:], z[: n - k]) for k in range(2 * most + 1)])
    # The normal equations: half the covariances of the neighbours' sums at two distances.
    normal = lagged[np.abs(lags[:, None] - lags)] + lagged[lags[:, None] + lags]
    slopes = np.linalg.lstsq(normal, lagged[lags])[0]
    return float(2 * slopes @ lagged[lags] / lagged[0] / share_seen)


def _is_foretold(z: np.ndarray, least: float) -> bool:
    """Say whether the neighbours explain at least this share, and far more than by chance."""
    if (explained := _explained_by_neighbours(z)) < least:
        return False
    rng = np.random.default_rng(0)
    chance = np.mean([_explained_by_neighbours(rng.permutation(z)) for _ in range(_SHUFFLES)])
    # By chance it is about χ² with a degree of freedom for each distance, which has a mean of k
    # and exceeds 12.5 + 2.6 k once in ten thousand times.
    return bool(explained > chance * (12.5 / _distances(len(z)) + 2.6))


def _is_series(z: np.ndarray) -> np.ndarray:
    """Mark the columns that, each by itself, move slowly or oscillate.

    The markers of sorted classes are autocorrelated too, but do neither: they move by noise.
    """
    seen = np.ma.masked_invalid(z)
    changes = [seen[k:] - seen[:-k] for k in range(1, max(_distances(len(z)), 2) + 1)]
    # Both are (distances, columns). A squared change over twice the variance is 1 − correlation.
    variogram = np.ma.stack([(each**2).mean(axis=0) for each in changes]) / seen.var(axis=0) / 2
    n_pairs = np.array([each.count(axis=0) for each in changes])
    least = np.maximum(_SERIES_CORRELATION, _SERIES_ERRORS / np.sqrt(n_pairs + 1))
    is_slow = (1 - variogram[0] > least[0]) & (variogram[1] > _SLOW_GROWTH * variogram[0])
    oscillates = np.ma.any(1 - variogram < -least, axis=0)
    return np.ma.filled(is_slow, False) | np.ma.filled(oscillates, False)


def _has_some_series(z: np.ndarray) -> bool:
    """Say whether several columns are series, as weekly values are that are kept among daily ones.

    A regression over all columns misses them, and yet on shuffled folds they seem to obey exact
    relations. A drift that the columns share is only one direction, and does no such harm.
    """
    series = z[:, _is_series(z)]
    if series.shape[1] < _FEWEST_SERIES:
        return False
    return bool(_is_series(_without_factors(series)).mean() >= 0.5)


def _copy_groups(z: np.ndarray, least_explained: float) -> np.ndarray | None:
    """Number the rows so that near copies share a number. None if copies explain too little."""
    n = len(z)
    seen = (~np.isnan(z)).astype(np.float32)
    z = np.nan_to_num(z).astype(np.float32)
    squares = z * z
    is_complete = seen.all()

    def cosines(rows: np.ndarray) -> np.ndarray:
        """Give the absolute cosines of some rows with all rows, on the columns that both have."""
        if is_complete:
            lengths = squares.sum(axis=1)
            products = lengths[rows, None] * lengths
        else:
            products = (squares[rows] @ seen.T) * (seen[rows] @ squares.T)
        sizes = z[rows] @ z.T / np.sqrt(products + 1e-30)
        # Among a handful of rows, the centring alone makes some point in opposite directions.
        sizes = np.abs(sizes) if n > _LARGEST_GROUP else np.maximum(sizes, 0)
        sizes[np.arange(rows.size), rows] = 0
        return np.asarray(sizes)

    probed = cosines(np.arange(0, n, -(-n // _PROBES)))
    nearest = probed.max(axis=1)
    if np.mean(nearest**2 * (nearest > _COSINE)) < least_explained:
        return None
    # Fisher's transform makes the cosines of unrelated rows about normal, also for few columns.
    deviation = 1.4826 * np.arctanh(min(np.median(probed), 0.99))
    least = np.clip(np.tanh(_DEVIATIONS * deviation), _COSINE, 0.999)
    if np.mean(nearest**2 * (nearest > least)) < least_explained:
        return None

    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # A large group is a value that will come again, so its rows are like any others.
    largest = max(_LARGEST_GROUP, n // 25)
    links = []
    for rows in np.array_split(np.arange(n), -(-n // _PROBES)):
        is_linked = cosines(rows) > least
        is_linked[is_linked.sum(axis=1) >= largest] = False
        own, others = np.nonzero(is_linked)
        links.append((rows[own], others))
    pairs = tuple(map(np.concatenate, zip(*links, strict=True)))
    groups = connected_components(coo_array((np.ones(pairs[0].size), pairs), (n, n)))[1]
    groups = np.where(np.bincount(groups)[groups] > largest, n + np.arange(n), groups)
    return groups if np.mean(np.bincount(groups)[groups] > 1) >= least_explained else None


def _stand_apart(groups: np.ndarray) -> bool:
    """Say whether most copies lie far from each other, so that contiguous folds would part them."""
    order = np.argsort(groups, kind="stable")
    steps = np.diff(order)[np.diff(groups[order]) == 0]
    return bool(np.median(steps) > _NEIGHBOURS)


class Dependence(NamedTuple):
    """How the rows depend on each other, in order or as near copies, judged from a run of them."""

    is_in_order: bool
    #: A number for each of those rows that near copies share. None if there are no copies.
    groups: np.ndarray | None = None

    @classmethod
    def of(cls, data: Data, for_warning: bool = False) -> Dependence:
        """Look at the rows. For a warning, a run of them will do, and it takes more to show.

        The methods that only warn tune a squared error, which a few leaking columns hardly move.
        """
        n_rows = _ROWS_IN_ORDER if for_warning else data.n
        seeks_copies = data.n <= _COPIES_MATTER_UP_TO * max(data.p, _COLUMNS)
        z = _standardised(data.excerpt(n_rows if seeks_copies else _ROWS_IN_ORDER, _COLUMNS))
        if z.shape[1] < 1 or len(z) < 4:
            return cls(False)
        evened = _without_factors(z)
        run = slice(_ROWS_IN_ORDER)
        if _is_foretold(z[run], _EXPLAINED) or _is_foretold(
            evened[run], _EXPLAINED_WITHOUT_FACTORS
        ):
            return cls(True)
        least = _MANY_COPIES if for_warning else _SOME_COPIES
        groups = _copy_groups(evened, least) if seeks_copies else None
        if for_warning or (groups is not None and _stand_apart(groups)):
            return cls(False, groups)
        return cls(True) if _has_some_series(z[run]) else cls(False, groups)

    def kept_together(self, splits: Splits, weights: np.ndarray | None) -> Splits:
        """Remake the folds of all the rows, so that dependent rows share one."""
        if self.is_in_order:
            return Splits.contiguous(splits.n, splits.count, weights)
        return splits if self.groups is None else splits.keeping_together(self.groups, weights)

    @property
    def leak(self) -> str | None:
        """Start the warning for a method that keeps its folds. None if none is due."""
        harm = "The folds leak between them, so the tuning keeps too much noise."
        if self.is_in_order:
            return f"Neighbouring rows of x depend on each other. {harm}"
        if self.groups is not None:
            return f"Most rows of x have near copies. {harm}"
        return None


def following_dependence(data: Data, splits: Splits) -> Splits:
    """Remake shuffled folds if the rows depend on each other, and cut contiguous ones by weight."""
    if splits.seed is None and not splits.is_contiguous:  # the user has listed them
        return splits
    found = Dependence(True) if splits.is_contiguous else Dependence.of(data)
    return found.kept_together(splits, data.weights)


def warn_of_leaking_folds(data: Data, splits: Splits) -> None:
    """Warn if shuffled folds part rows that depend on each other."""
    if splits.seed is None or (found := Dependence.of(data, for_warning=True)).leak is None:
        return
    if found.is_in_order:
        warn(f'{found.leak} Pass cv="{contiguous_cv(splits.count)}".')
    else:
        warn(f'{found.leak} Pass folds as cv that keep the copies together, or use method="auto".')
