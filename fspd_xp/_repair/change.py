"""Measure what a repair did, in one pass over the non-zeros.

Three sums over the pairs i < j give the summary: of the squared change, and of the squared
correlations before and after. With factors, LLᵀ has an entry for every pair. Its share of the sums
comes from small Gram matrices, and is corrected at the non-zeros of the other part.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, Namespace, arange, as_float64, slices, take_each, zeros
from fspd_xp._matrix import CsrMatrix, Structured, Symmetric
from fspd_xp._matrix.symmetric import Pairs

LISTED = 10
_SAMPLED = 1500
#: Of a large matrix with factors, the rows that are searched whole for the largest changes.
_SEARCHED_ROWS = 64
#: Its multiples, modulo 1, spread evenly without falling in step with any pattern.
_GOLDEN_RATIO = 0.6180339887498949


class Measured(NamedTuple):
    """The difference between a first stage and its repair. Arrays are on the host."""

    distance: float
    correlations_kept: float
    largest: np.ndarray  # rows of (i, j, correlation before, after), the most moved first
    strongest: np.ndarray  # the same for the one largest correlation before
    sample: np.ndarray  # (entries, 2): correlations before and after, to be drawn


UNCHANGED = Measured(0.0, 1.0, np.zeros((0, 4)), np.zeros((0, 4)), np.zeros((0, 2), np.float32))


def _places_of_largest(backend: Backend, keys: Array, count: int) -> np.ndarray:
    """Flat positions of the largest keys. They lie in the groups with the largest maxima."""
    xp = backend.xp
    flat = xp.reshape(keys, (-1,))
    length = max(math.isqrt(flat.shape[0] // count), 1)
    grouped = flat.shape[0] // length * length
    maxima = backend.to_host(xp.max(xp.reshape(flat[:grouped], (-1, length)), axis=1))
    groups = np.argsort(-maxima, kind="stable")[:count]
    places = np.r_[(length * groups[:, None] + np.arange(length)).ravel(), grouped : flat.shape[0]]
    found = backend.to_host(xp.take(flat, backend.asarray(places)))
    return np.asarray(places[np.argsort(-found, kind="stable")[:count]])


def _records(backend: Backend, chunk: Pairs, places: np.ndarray) -> np.ndarray:
    """Rows of (i, j, first, second), for some flat positions in a chunk."""
    xp = backend.xp
    in_rows = in_cols = flat = backend.asarray(places)
    if chunk.first.ndim == 2:
        in_rows, in_cols = map(backend.asarray, np.divmod(places, chunk.first.shape[1]))
    columns = [
        as_float64(xp.take(xp.reshape(array, (-1,)), index))
        for array, index in zip(chunk, (in_rows, in_cols, flat, flat), strict=True)
    ]
    return backend.to_host(xp.stack(columns)).T


def _best(records: np.ndarray, keys: np.ndarray, count: int) -> np.ndarray:
    """Keep the `count` records with the largest keys above zero, each pair once."""
    order = np.lexsort((records[:, 1], records[:, 0], -keys))
    ranked = records[order[: np.count_nonzero(keys)]]
    first_mentions = np.unique(ranked[:, :2], axis=0, return_index=True)[1]
    return ranked[np.sort(first_mentions)][:count]


class _Notable:
    """Collects, from chunks of correlations, the pairs that a report shows."""

    def __init__(self, backend: Backend, nonzeros: int) -> None:
        self._backend = backend
        self._stride = max(1.0, nonzeros / 2 / _SAMPLED)
        self._candidates = [np.zeros((0, 4))]
        self._sample = [np.zeros((0, 4))]

    def add(self, chunk: Pairs, is_stored: bool = True) -> None:
        """Take in a chunk. Only entries of the stored part count for the random sample."""
        backend = self._backend
        xp = backend.xp
        moved = _places_of_largest(backend, xp.abs(chunk.second - chunk.first), LISTED)
        if not is_stored:
            self._candidates.append(_records(backend, chunk, moved))
            return
        leaders = np.r_[moved, _places_of_largest(backend, xp.abs(chunk.first), 1)]
        records = _records(backend, chunk, np.r_[leaders, self._drawn(chunk.first)])
        self._candidates.append(records[: leaders.size])
        self._sample.append(records[leaders.size :])

    def _drawn(self, entries: Array) -> np.ndarray:
        """Choose evenly spread flat positions, for about one in `_stride` of the non-zeros."""
        backend = self._backend
        xp = backend.xp
        size = math.prod(entries.shape)
        nonzero = None
        if not backend.threaded and size > 4 * _SAMPLED * self._stride:
            # Mostly zeros, which are not worth the transfers to and from a device.
            nonzero = xp.nonzero(xp.reshape(entries, (-1,)) != 0)[0]
            size = nonzero.shape[0]
        drawn = np.arange(math.ceil(size / self._stride))
        if self._stride > 1:
            drawn = (drawn * _GOLDEN_RATIO % 1 * size).astype(np.int64)
        if nonzero is None or not size:
            return drawn
        return backend.to_host(xp.take(nonzero, backend.asarray(drawn)))

    def summary(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last three fields of `Measured`."""
        records = np.concatenate(self._candidates)
        sample = np.concatenate(self._sample)[:, 2:]
        return (
            _best(records, np.abs(records[:, 3] - records[:, 2]).round(14), LISTED),
            _best(records, np.abs(records[:, 2]), 1),
            sample[sample[:, 0] != 0].astype(np.float32),
        )


def measure(
    before: Structured,
    after: Structured,
    nonzeros: int,
    units: Array | None = None,
    undo: Array | float | None = None,
) -> Measured:
    """Compare two estimates with the same `nonzeros`. The distance is of ``units * A * units``.

    If the repair multiplied the entries by `undo` and overwrote `before`, it is worked back.
    Variables without a positive variance have no correlations, and count only in the distance.
    """
    backend = after.part.backend
    xp = backend.xp
    old = before.host_diagonal
    new = after.host_diagonal
    to_old, to_new = (backend.asarray(np.where(old > 0, own, np.inf) ** -0.5) for own in (old, new))
    squared_units = np.ones(old.size) if units is None else backend.to_host(units) ** 2
    largest_variance = float(np.max(new * squared_units))  # as the unit, it keeps squares in range
    squared_units /= largest_variance
    to_distance = backend.asarray(np.sqrt(squared_units))

    def compared(rows: Array, cols: Array, first: Array, second: Array) -> tuple[Array, Pairs]:
        """The three sums over some entries, and their correlations."""

        def scaled(entries: Array, scale: Array) -> Array:
            return entries * take_each(scale, rows) * take_each(scale, cols)

        chunk = Pairs(rows, cols, scaled(first, to_old), scaled(second, to_new))
        terms = (scaled(second - first, to_distance), chunk.first, chunk.second)
        return xp.concat([backend.row_squares(xp.reshape(t, (1, -1))) for t in terms]), chunk

    loadings = [as_float64(each.loadings) for each in (before, after) if each.loadings is not None]
    has_factors = bool(loadings) and loadings[0].shape[1] > 0
    sums = zeros(backend, 3)
    notable = _Notable(backend, nonzeros)
    for rows, cols, first, second in (before.part if undo is None else after.part).pairs(
        after.part
    ):
        second = as_float64(second)
        if undo is not None:
            first = second / (undo if isinstance(undo, float) else take_each(undo, cols))
        first = as_float64(first)
        if has_factors:  # the factors' own share of these pairs is added below
            old_common, new_common = (_products(xp, each, rows, cols) for each in loadings)
            sums -= compared(rows, cols, old_common, new_common)[0]
            first = first + old_common
            second = second + new_common
        own_sums, chunk = compared(rows, cols, first, second)
        sums += own_sums
        notable.add(chunk)

    if has_factors:
        scaled = [loadings[0] * to_old[:, None], loadings[1] * to_new[:, None]]
        sums += _factor_sums(xp, [each * to_distance[:, None] for each in loadings], scaled)
        for chunk in _factor_rows(before.part, scaled):
            notable.add(chunk, is_stored=False)
    moved, squares_before, squares_after = np.maximum(backend.to_host(sums), 0)
    moved = 2 * moved + np.sum(((new - old) * squared_units) ** 2)
    kept = math.sqrt(squares_after / squares_before) if squares_before else 1.0
    return Measured(math.sqrt(moved) * largest_variance, kept, *notable.summary())


def _products(xp: Namespace, loadings: Array, rows: Array, cols: Array) -> Array:
    """The entries of LLᵀ in a chunk's places."""
    left = xp.take(loadings, xp.reshape(rows, (-1,)), axis=0)
    right = xp.take(loadings, xp.reshape(cols, (-1,)), axis=0)
    return xp.sum(left * right, axis=1) if rows.ndim == 1 else xp.triu(left @ right.T, k=1)


def _factor_sums(xp: Namespace, loadings: Sequence[Array], scaled: Sequence[Array]) -> Array:
    """Give what the loadings alone would add to the three sums, over all pairs."""

    def inner(left: Array, right: Array) -> Array:
        """Σ (LLᵀ)ᵢⱼ (RRᵀ)ᵢⱼ over i < j."""
        on_diagonal = xp.sum(left * left, axis=1) @ xp.sum(right * right, axis=1)
        return (xp.sum((left.T @ right) ** 2) - on_diagonal) / 2

    old, new = loadings
    across = inner(old, new)
    moved = (inner(old, old) - across) + (inner(new, new) - across)
    return xp.stack([moved, *(inner(side, side) for side in scaled)])


def _factor_rows(part: Symmetric, scaled: Sequence[Array]) -> Iterator[Pairs]:
    """Correlations outside a sparse part's non-zeros, in the rows where they can move most."""
    if not isinstance(part, CsrMatrix):  # a dense one's chunks have covered every pair
        return
    backend = part.backend
    xp = backend.xp
    p = part.size
    everyone = arange(backend, 0, p)
    count = p if p <= _limits.CHANGE_EXACT_UP_TO else min(p, _SEARCHED_ROWS)
    chosen = xp.argsort(-backend.row_squares(scaled[1] - scaled[0]))[:count]
    for some in slices(backend, count, p, temporaries=16):
        rows = chosen[some]
        outside = (part.off[rows].toarray() == 0) & (rows[:, None] != everyone)
        arrays = (
            xp.minimum(rows[:, None], everyone),
            xp.maximum(rows[:, None], everyone),
            *(xp.where(outside, side[rows] @ side.T, 0.0) for side in scaled),
        )
        yield Pairs(*(xp.reshape(array, (-1,)) for array in arrays))
