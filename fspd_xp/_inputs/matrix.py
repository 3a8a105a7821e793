"""Check a ready matrix: square, finite, aligned with its labels, and symmetric."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._backend import (
    Array,
    Backend,
    arange,
    cast,
    float_type,
    is_sparse,
    itemsize,
    median,
    to_host,
    wide,
    zeros,
)
from fspd_xp._backend.placement import canonical
from fspd_xp._checks import check_choice
from fspd_xp._errors import name_columns, name_of, warn
from fspd_xp._inputs.labels import aligned
from fspd_xp._inputs.tables import Table, first_bad_cell
from fspd_xp._matrix import CsrMatrix, DenseMatrix, Symmetric
from fspd_xp._matrix.transpose import mirrored_entries, transposed
from fspd_xp._parallel.chunks import map_chunks

SYMMETRIZE = (None, "average", "min", "upper", "lower")

#: Asymmetry relative to √|aᵢᵢaⱼⱼ|: of six printed digits, and of a last decimal that is visibly so.
_SIX_DIGITS = 1e-5
_LAST_DECIMAL = 1.01e-3
#: Asymmetry relative to the spread within columns, below which a square array is not data.
_NEARLY = 0.3


def as_symmetric(table: Table, name: str, symmetrize: str | None = None) -> tuple[Symmetric, Table]:
    """The matrix, exactly symmetric and in floating point, and the table with aligned labels."""
    check_choice("symmetrize", symmetrize, SYMMETRIZE)
    if table.values.shape[0] != table.values.shape[1]:
        raise ValueError(
            f"{name} must be a square matrix, but its shape is {tuple(table.values.shape)}. "
            "To estimate from data, call fspd."
        )
    table = aligned(table, name)
    backend, xp = table.backend, table.backend.xp
    dtype = float_type(backend.xp, table.values.dtype)
    if sparse := is_sparse(table.values):
        values = canonical(backend, table.values, dtype)
    else:
        size = 2 * table.values.shape[0] ** 2 * itemsize(backend.xp, dtype)
        backend.memory.require(size, f"Working on the dense {name}", "Pass it as a sparse array.")
        values = cast(table.values, dtype)

    if symmetrize in ("upper", "lower"):
        if (filled := _filled_triangle(backend, values)) not in (None, symmetrize):
            warn(
                f"The {symmetrize} triangle of {name} is all zero, so the result is diagonal. The "
                f'{filled} one is filled: to read it, pass symmetrize="{filled}".'
            )
        values = _from_triangle(backend, values, symmetrize)
    elif not sparse and _exactly_symmetric(backend, values, finite=True):
        return DenseMatrix(backend, values), table
    if bad := first_bad_cell(replace(table, values=values), xp.isfinite):
        raise ValueError(_not_finite_message(replace(table, values=values), name, *bad))
    if symmetrize not in ("upper", "lower"):
        values = _merged(replace(table, values=values), name, symmetrize)
    return (
        CsrMatrix.from_sparse(backend, values) if sparse else DenseMatrix(backend, values)
    ), table


def _not_finite_message(table: Table, name: str, row: int, column: int, value: float) -> str:
    if not math.isnan(value):
        return f"{name} has an infinite value at {table.cell(row, column)}. Correct that entry."
    values = to_host(table.values)
    if is_sparse(values):
        rows, cols = (side[np.isnan(values.data)] for side in values.tocoo().coords)
    else:
        rows, cols = np.nonzero(np.isnan(values))
    p, off = values.shape[0], rows != cols
    # A variable is empty if its whole row is, or its variance.
    empty = np.union1d(rows[~off], np.flatnonzero(np.bincount(rows[off], minlength=p) == p - 1))
    sides = {"upper": np.all(rows > cols), "lower": np.all(rows < cols)}
    if filled := [side for side, is_filled in sides.items() if is_filled]:
        return (
            f"{name} has NaN at {table.cell(row, column)}, and only on that side of the diagonal. "
            f'To read the other triangle, pass symmetrize="{filled[0]}".'
        )
    if empty.size and (p > 2 or not off.all()):
        return (
            f"{name} is NaN for {name_columns(empty, table.labels)}, as for constant or empty "
            "variables. Drop those rows and columns."
        )
    return (
        f"{name} has NaN at {table.cell(row, column)}. Fill it in, or have it estimated by "
        'fspd_xp.nearest(matrix, missing="free").'
    )


def _block_pairs(backend: Backend, size: int) -> Iterator[tuple[slice, slice]]:
    """Square blocks of the upper triangle, small enough to be transposed in the cache."""
    side = math.isqrt(backend.chunk_of(size * size)) // (2 if backend.threaded else 1)
    cuts = [slice(start, min(start + side, size)) for start in range(0, size, side)]
    return ((rows, cols) for i, rows in enumerate(cuts) for cols in cuts[i:])


def _exactly_symmetric(backend: Backend, values: Array, finite: bool = False) -> bool:
    xp = backend.xp

    def agrees(pair: tuple[slice, slice]) -> Array:
        block = values[pair]
        equal = xp.all(block == values[pair[::-1]].T)
        return equal & xp.all(xp.isfinite(block)) if finite else equal

    first, *others = _block_pairs(backend, values.shape[0])
    if not agrees(first):
        return False
    return not others or bool(xp.all(xp.stack(map_chunks(backend, agrees, others))))


def _filled_triangle(backend: Backend, values: Any) -> str | None:
    """The side of the diagonal that has entries, if the other has only zeros."""
    xp = backend.xp
    if is_sparse(values):
        entries = values.tocoo()
        steps = (entries.col - entries.row)[xp.abs(entries.data) > 0]
        upper, lower = bool(xp.any(steps > 0)), bool(xp.any(steps < 0))
    else:
        held = (values > 0) | (values < 0)
        upper, lower = (bool(xp.any(xp.triu(side, k=1))) for side in (held, held.T))
    return None if upper == lower else "upper" if upper else "lower"


def _from_triangle(backend: Backend, values: Array, side: str) -> Array:
    if is_sparse(values):
        values = values if side == "upper" else transposed(values)
        return (
            backend.sparse.triu(values).tocsr() + transposed(backend.sparse.triu(values, 1))
        ).tocsr()
    values = values if side == "upper" else values.T
    return backend.xp.triu(values) + backend.xp.triu(values, k=1).T


def _merged(table: Table, name: str, rule: str | None) -> Array:
    """Make each pair of mirrored entries equal: by `rule`, or if they differ only by rounding."""
    backend, xp, values = table.backend, table.backend.xp, table.values
    diagonal = values.diagonal() if is_sparse(values) else xp.linalg.diagonal(values)
    root = xp.sqrt(xp.abs(wide(diagonal)))
    # Conditioning on a variable leaves only rounding in its row, on the scale of the others.
    typical, rounding = median(root) or float(xp.max(root)), float(xp.finfo(values.dtype).eps)
    residue = math.sqrt(100 * rounding / _SIX_DIGITS) * typical
    root = xp.where(root**2 <= 100 * rounding * typical**2, min(residue, typical), root)

    def merge(a: Array, b: Array, rows: Array, cols: Array) -> Array:
        if rule is None:
            scale = xp.reshape(xp.take(root, xp.reshape(rows, (-1,))), rows.shape) * xp.take(
                root, cols
            )
            wrong = ~_within_rounding(xp, wide(a), wide(b), scale)
            if xp.any(wrong):
                at = tuple(int(index[0]) for index in xp.nonzero(wrong))
                i, j = (int(xp.broadcast_to(index, a.shape)[at]) for index in (rows, cols))
                raise ValueError(_asymmetry_message(table, name, i, j, float(a[at]), float(b[at])))
        average = xp.where(a == b, a, a / 2 + b / 2)
        if rule != "min":
            return average
        return xp.where(xp.abs(a) < xp.abs(b), a, xp.where(xp.abs(b) < xp.abs(a), b, average))

    if is_sparse(values):
        pairs = mirrored_entries(backend, values)
        if pairs is None:
            return values
        merged = merge(*pairs[2:], *pairs[:2])
        return backend.sparse.coo_array((merged, pairs[:2]), shape=values.shape).tocsr()
    result = zeros(backend, values.shape, values.dtype)
    for rows, cols in _block_pairs(backend, values.shape[0]):
        i, j = (
            arange(backend, rows.start, rows.stop)[:, None],
            arange(backend, cols.start, cols.stop),
        )
        block = merge(values[rows, cols], values[cols, rows].T, i, j)
        result = backend.assign(backend.assign(result, (rows, cols), block), (cols, rows), block.T)
    return result


def _within_rounding(xp: Any, a: Array, b: Array, scale: Array) -> Any:
    gap, scale = xp.abs(a - b), xp.maximum(scale, xp.maximum(xp.abs(a), xp.abs(b)))
    tiny = gap <= _SIX_DIGITS * scale
    if xp.all(tiny):
        return tiny
    step = 10.0 ** xp.round(xp.log10(xp.where(tiny, 1.0, gap)))
    last_decimal = (xp.abs(gap / step - 1) < 1e-2) & (xp.abs(a / step - xp.round(a / step)) < 1e-2)
    return tiny | (last_decimal & (gap <= _LAST_DECIMAL * scale))


def _asymmetry_message(table: Table, name: str, i: int, j: int, a: float, b: float) -> str:
    row, column = name_of(i, table.labels), name_of(j, table.labels)
    way_out = (
        'To merge them, give repair symmetrize="average" or "min"; to trust one triangle, '
        'symmetrize="upper" or "lower"'
    )
    if filled := _filled_triangle(table.backend, table.values):
        way_out = f'Only its {filled} triangle is filled: give repair symmetrize="{filled}"'
    return (
        f"{name} is not symmetric: entry ({row}, {column}) is {a:.8g} and ({column}, {row}) is "
        f"{b:.8g}. {way_out}."
    )


def is_ready_matrix(table: Table) -> bool:
    """Decide ``precomputed="auto"``: symmetric is a matrix, and far from symmetric is data."""
    (n, p), backend, xp = table.values.shape, table.backend, table.backend.xp
    if n != p:
        return False
    values = aligned(table, "x", strict=False).values
    dtype = float_type(backend.xp, values.dtype)
    if is_sparse(values):
        values = canonical(backend, values, dtype)
        pairs = mirrored_entries(backend, values)
        if pairs is None:
            return True
        rows, cols, a, b = pairs
        a, b = wide(a), wide(b)
        above, below = (float(xp.sum(xp.abs(a[side]))) for side in (rows < cols, rows > cols))
        gap, spread = xp.abs(a - b), xp.abs(a)
    else:
        if _exactly_symmetric(backend, values):
            return True
        backend.memory.require(
            40 * p * p, "Telling data from a matrix", "Pass precomputed=True or False."
        )
        a = wide(values)
        a = xp.where(xp.isfinite(a), a, 0.0)
        above, below = (float(xp.sum(xp.abs(side))) for side in (xp.triu(a, k=1), xp.tril(a, k=-1)))
        gap, spread = xp.abs(a - a.T), xp.abs(a - xp.mean(a, axis=0))
    asymmetry, size = float(xp.max(gap)), float(xp.max(xp.abs(a)))
    nearly = float(xp.sum(gap)) <= _NEARLY * float(xp.sum(spread))
    if nearly and asymmetry <= 100 * float(xp.finfo(dtype).eps) * size:
        return True
    if nearly or (p > 3 and np.count_nonzero([above, below]) == 1):
        shape = (
            f"nearly symmetric (mirrored entries differ by up to {asymmetry:.2g})"
            if nearly
            else "triangular"
        )
        raise ValueError(
            f"x is square and {shape}. Is it a matrix or data? Pass precomputed=True, or call "
            "repair, for a ready estimate; pass precomputed=False for observations."
        )
    return False
