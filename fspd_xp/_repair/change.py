"""Measure what a repair did, in one pass over the non-zeros."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, arange, cast, slices, wide, zeros
from fspd_xp._matrix import CsrMatrix, Structured, Symmetric
from fspd_xp._matrix.symmetric import Pairs

LISTED = 10
_SAMPLED = 1500
_GROUPS = 64
#: Of a large matrix with factors, the rows that are searched whole for the largest changes.
_SEARCHED_ROWS = 64


class Measured(NamedTuple):
    """The difference between a first stage and its repair. Arrays are on the host."""

    distance: float
    correlations_kept: float
    largest: np.ndarray  # rows of (i, j, correlation before, after), the most moved first
    strongest: np.ndarray  # the same for the one largest correlation before
    sample: np.ndarray  # (entries, 2): correlations before and after, to be drawn


UNCHANGED = Measured(0.0, 1.0, np.zeros((0, 4)), np.zeros((0, 4)), np.zeros((0, 2), np.float32))


def _at(xp: Any, vector: Array, index: Array) -> Array:
    return xp.reshape(xp.take(vector, xp.reshape(index, (-1,))), index.shape)


def _leaders(backend: Backend, chunk: Pairs, keys: Array, count: int) -> Array:
    """The rows (i, j, first, second) at the largest keys, without sorting them all."""
    xp, flat = backend.xp, backend.xp.reshape(keys, (-1,))
    cutoff, length = 0.0, flat.shape[0] // _GROUPS
    if length:
        cutoff = xp.sort(xp.max(xp.reshape(flat[: length * _GROUPS], (_GROUPS, -1)), axis=1))[
            -count
        ]
    # Ties may be many, and any of them will do.
    above, tied = (xp.nonzero(mask)[0] for mask in (flat > cutoff, flat == cutoff))
    at = xp.concat([above, tied[: min(count, tied.shape[0])]])
    at = xp.take(at, xp.argsort(-xp.take(flat, at))[: min(count, at.shape[0])])
    return _records(xp, chunk, at)


def _records(xp: Any, chunk: Pairs, at: Array) -> Array:
    width = chunk.first.shape[-1]
    places = (at // width, at % width, at, at) if chunk.first.ndim == 2 else (at,) * 4
    columns = (xp.take(xp.reshape(a, (-1,)), i) for a, i in zip(chunk, places, strict=True))
    return xp.stack([wide(column) for column in columns], axis=1)


def _best(records: np.ndarray, keys: np.ndarray, count: int) -> np.ndarray:
    ranked = records[np.lexsort((records[:, 1], records[:, 0], -keys))[: np.count_nonzero(keys)]]
    return ranked[np.sort(np.unique(ranked[:, :2], axis=0, return_index=True)[1])][:count]


def _factor_sums(xp: Any, left: Array, right: Array) -> Array:
    """Σ (LLᵀ)ᵢⱼ (RRᵀ)ᵢⱼ over i < j."""
    own = xp.sum(left * left, axis=1) @ xp.sum(right * right, axis=1)
    return (xp.sum((left.T @ right) ** 2) - own) / 2


def measure(
    before: Structured, after: Structured, units: Array | None = None, undo: Any = None
) -> Measured:
    """Compare two estimates with the same zeros; the distance is that of ``units * A * units``.

    If the repair multiplied the entries by `undo` and overwrote `before`, it is worked back.
    Variables without a positive variance have no correlations, and count only in the distance.
    """
    backend, xp = after.part.backend, after.part.backend.xp
    old, new = wide(before.diagonal), wide(after.diagonal)
    roots = [xp.where(old > 0, xp.where(old > 0, d, 1.0) ** -0.5, 0.0) for d in (old, new)]
    factors = [wide(e.loadings) for e in (before, after) if e.loadings is not None]
    if factors and not factors[0].shape[1]:
        factors = []
    units = xp.ones_like(old) if units is None else units
    unit = float(xp.max(new * units**2))  # keeps the squares in range
    units = units / math.sqrt(unit)
    stride, sums = max(1.0, before.part.nonzeros / 2 / _SAMPLED), zeros(backend, 3)
    largest, strongest, sample = ([zeros(backend, (0, 4))] for _ in range(3))

    def correlations(rows: Array, cols: Array, entries: Sequence[Array]) -> list[Array]:
        return [
            e * _at(xp, d, rows) * _at(xp, d, cols) for e, d in zip(entries, roots, strict=True)
        ]

    def totals(rows: Array, cols: Array, entries: Sequence[Array]) -> tuple[Array, Pairs]:
        moved = (entries[1] - entries[0]) * _at(xp, units, rows) * _at(xp, units, cols)
        chunk = Pairs(rows, cols, *correlations(rows, cols, entries))
        flats = (xp.reshape(array, (-1,)) for array in (moved, chunk.first, chunk.second))
        return xp.stack([flat @ flat for flat in flats]), chunk

    def note(chunk: Pairs) -> None:
        largest.append(_leaders(backend, chunk, xp.abs(chunk.second - chunk.first), LISTED))

    for rows, cols, *entries in (before.part if undo is None else after.part).pairs(after.part):
        entries = [wide(entry) for entry in entries]
        if undo is not None:
            entries[0] = entries[1] / (undo if isinstance(undo, float) else _at(xp, undo, cols))
        if factors:  # count the sum here, less the factors' part, which is added whole below
            common = [_products(xp, loadings, rows, cols) for loadings in factors]
            sums -= totals(rows, cols, common)[0]
            entries = [entry + part for entry, part in zip(entries, common, strict=True)]
        part, chunk = totals(rows, cols, entries)
        sums += part
        note(chunk)
        size = math.prod(chunk.first.shape)
        top = xp.argmax(xp.abs(xp.reshape(chunk.first, (-1,))))
        strongest.append(_records(xp, chunk, xp.reshape(top, (1,))))
        golden = wide(arange(backend, 0, math.ceil(size / stride))) * 0.6180339887498949 % 1
        at = arange(backend, 0, size) if stride == 1 else cast(golden * size, xp.int64)
        drawn = _records(xp, chunk, at)
        sample.append(drawn[drawn[:, 2] != 0])

    if factors:
        scaled = [loadings * d[:, None] for loadings, d in zip(factors, roots, strict=True)]
        sums += _whole_factor_sums(xp, [f * units[:, None] for f in factors], scaled)
        for chunk in _factor_rows(before.part, scaled):
            note(chunk)
    moved, first, second = np.maximum(backend.to_host(sums), 0)
    moved = 2 * moved + float(xp.sum(((new - old) * units**2) ** 2))
    leaders, tops = (backend.to_host(xp.concat(parts)) for parts in (largest, strongest))
    return Measured(
        math.sqrt(moved) * unit,
        math.sqrt(second / first) if first else 1.0,
        _best(leaders, np.abs(leaders[:, 3] - leaders[:, 2]).round(14), LISTED),
        _best(tops, np.abs(tops[:, 2]), 1),
        backend.to_host(cast(xp.concat(sample)[:, 2:], xp.float32)),
    )


def _products(xp: Any, loadings: Array, rows: Array, cols: Array) -> Array:
    """The entries of LLᵀ in a chunk's places."""
    left, right = (xp.take(loadings, xp.reshape(side, (-1,)), axis=0) for side in (rows, cols))
    return xp.sum(left * right, axis=1) if rows.ndim == 1 else xp.triu(left @ right.T, k=1)


def _whole_factor_sums(xp: Any, loadings: Sequence[Array], scaled: Sequence[Array]) -> Array:
    """What the factors alone would add to the three sums, over all pairs."""
    old, new = loadings
    moved = _factor_sums(xp, old, old) - _factor_sums(xp, old, new)
    moved += _factor_sums(xp, new, new) - _factor_sums(xp, old, new)
    return xp.stack([moved, *(_factor_sums(xp, side, side) for side in scaled)])


def _factor_rows(part: Symmetric, scaled: Sequence[Array]) -> Iterator[Pairs]:
    """Correlations outside a sparse part's non-zeros, in the rows where they can move most."""
    if not isinstance(part, CsrMatrix):  # a dense one's chunks have covered every pair
        return
    backend, xp, p = part.backend, part.backend.xp, part.size
    everyone = arange(backend, 0, p)
    count = p if p <= _limits.CHANGE_EXACT_UP_TO else min(p, _SEARCHED_ROWS)
    chosen = xp.argsort(-backend.row_squares(scaled[1] - scaled[0]))[:count]
    for some in slices(backend, count, p):
        rows = chosen[some]
        outside = (part.off[rows].toarray() == 0) & (rows[:, None] != everyone)
        entries = (xp.reshape(xp.where(outside, f[rows] @ f.T, 0.0), (-1,)) for f in scaled)
        ends = (
            xp.reshape(pick(rows[:, None], everyone), (-1,)) for pick in (xp.minimum, xp.maximum)
        )
        yield Pairs(*ends, *entries)
