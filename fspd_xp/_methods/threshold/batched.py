"""Tune and apply a threshold for many small data sets at once, by the rules of a single one.

Each data set's entries above the diagonal are a row of a (sets, pairs) array. In units of its
largest entry, every set has the same candidates, so one table of bins serves them all.
"""

from __future__ import annotations

import math

import numpy as np

from fspd_xp._backend import Array, Backend, DType
from fspd_xp._backend.kernels.base import HELD_OUT
from fspd_xp._methods.threshold import Threshold, binning, rules
from fspd_xp._methods.threshold.tuning import GRID_STEPS, LARGEST_DELTA
from fspd_xp._sample.sample import adaptive_weights
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import add_up


class _Pairs:
    """The entries above the diagonal of a batch's covariances, formed from (sets, n, p) rows."""

    def __init__(self, backend: Backend, n: int, p: int, adaptive: bool) -> None:
        self._backend = backend
        self._adaptive = adaptive
        self._rate = math.log(p) / n
        rows, cols = np.triu_indices(p, 1)
        self._upper = backend.asarray(rows * p + cols)
        # Each entry's place among the pairs, after which come the variances.
        place = np.diag(rows.size + np.arange(p))
        place[rows, cols] = place[cols, rows] = np.arange(rows.size)
        self._place = backend.asarray(place.ravel())

    def _products(self, rows: Array) -> Array:
        xp = self._backend.xp
        grams = xp.reshape(xp.matrix_transpose(rows) @ rows, (rows.shape[0], -1))
        return xp.take(grams, self._upper, axis=1)

    def of(self, rows: Array, with_weights: bool = True) -> tuple[Array, Array | None]:
        """Give the covariances of centred rows, and any adaptive weights."""
        n = rows.shape[1]
        entries = self._products(rows) / (n - 1)
        if not (self._adaptive and with_weights):
            return entries, None
        fourth = self._products(rows * rows)
        return entries, adaptive_weights(self._backend, fourth, entries, n, n - 1, self._rate)

    def matrices(self, entries: Array, variances: Array) -> Array:
        """Assemble exactly symmetric (sets, p, p) matrices."""
        xp = self._backend.xp
        count, p = variances.shape
        flat = xp.take(xp.concat([entries, variances], axis=1), self._place, axis=1)
        return xp.reshape(flat, (count, p, p))


def centred_rows(backend: Backend, z: Array, rows: np.ndarray) -> Array:
    """Take some rows of each of the (sets, n, p) data sets, less their own means."""
    own = backend.xp.take(z, backend.asarray(rows), axis=1)
    return own - backend.xp.sum(own, axis=1, keepdims=True) / rows.size


def threshold_each(
    backend: Backend,
    method: Threshold,
    z: Array,
    variances: Array,
    splits: Splits | None,
    dtype: DType,
) -> tuple[Array, np.ndarray]:
    """Give the (sets, p, p) first stages of centred float64 data, and each one's threshold.

    `variances` become the diagonals. Ties are judged at the precision of the user's `dtype`.
    """
    xp = backend.xp
    count, n, p = z.shape
    pairs = _Pairs(backend, n, p, method.adaptive)
    entries, weights = pairs.of(z)
    ties = rules.tie_factor(backend, method.rule, dtype)
    if splits is None:
        values = np.full(count, method.value)
    else:
        units = np.ones(count)
        if method.grid is not None:
            grid = np.array(method.grid)
        elif method.adaptive:
            grid = GRID_STEPS * LARGEST_DELTA
        else:
            grid = GRID_STEPS
            units = backend.to_host(xp.max(xp.abs(entries), axis=1))
        scaled = z / backend.asarray(np.sqrt(np.where(units > 0, units, 1.0)))[:, None, None]
        loss = _losses(backend, binning.Candidates(method.rule, grid, ties), pairs, scaled, splits)
        values = grid[np.argmin(loss, axis=0)] * units

    thresholds = backend.asarray(values)[:, None]
    if weights is not None:
        thresholds = thresholds * weights
    shrunk = rules.shrink_survivors(xp, method.rule, entries, thresholds)
    entries = xp.where(xp.abs(entries) >= thresholds * ties, shrunk, 0.0)
    return pairs.matrices(entries, variances), values


def _losses(
    backend: Backend, candidates: binning.Candidates, pairs: _Pairs, z: Array, splits: Splits
) -> np.ndarray:
    """Cross-validate, and give the (candidates, sets) losses less a constant for each set."""
    xp = backend.xp
    kernels = backend.kernels
    count = z.shape[0]
    bins = binning.make_bins(backend, candidates.edges)
    first_bins = backend.asarray(bins.count * np.arange(count))[:, None]

    def flat(array: Array) -> Array:
        return xp.reshape(array, (-1,))

    def table_of(train_rows: np.ndarray, test_rows: np.ndarray) -> Array:
        train, weights = pairs.of(centred_rows(backend, z, train_rows))
        test, _ = pairs.of(centred_rows(backend, z, test_rows), with_weights=False)
        weights = None if weights is None else flat(weights)
        index, moments = kernels.moments(
            flat(train), flat(test), weights, bins, candidates.moment_count
        )
        index = flat(xp.reshape(xp.astype(index, xp.int64), train.shape) + first_bins)
        return kernels.bin_sums(index, moments, count * bins.count)

    table = backend.to_host(add_up(map(table_of, splits.train, splits.test)))
    table = np.insert(table, HELD_OUT, 0.0, axis=1).reshape(count, bins.count, -1)
    return candidates.loss(np.moveaxis(table, 0, 2))
