"""Check a precomputed matrix, and tell one from data that happens to be square."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import (
    Array,
    Backend,
    Namespace,
    SparseArray,
    arange,
    as_float64,
    cast,
    float_type,
    is_sparse,
    itemsize,
    median,
    take_each,
    to_host,
    zeros,
)
from fspd_xp._checks import check_choice
from fspd_xp._errors import name_columns, name_of, warn
from fspd_xp._inputs.labels import aligned
from fspd_xp._inputs.tables import BadCell, Table, first_bad_cell
from fspd_xp._matrix import CsrMatrix, DenseMatrix, Symmetric
from fspd_xp._matrix.transpose import mirrored_entries
from fspd_xp._parallel.threads import map_chunks
from fspd_xp._sample.data import Values

SYMMETRIZE = (None, "average", "min", "upper", "lower")

#: Asymmetry relative to √|aᵢᵢaⱼⱼ| that printing six digits explains.
_SIX_DIGITS = 1e-5
#: The same where the entries are visibly rounded, and differ by one in their last decimal.
_LAST_DECIMAL = 1.01e-3


def as_symmetric(table: Table, name: str, symmetrize: str | None = None) -> tuple[Symmetric, Table]:
    """The matrix, exactly symmetric and in floating point, and the table with aligned labels."""
    check_choice("symmetrize", symmetrize, SYMMETRIZE)
    if table.values.shape[0] != table.values.shape[1]:
        raise ValueError(
            f"{name} must be a square matrix, but its shape is {tuple(table.values.shape)}. "
            "To estimate from data, call fspd."
        )
    table = aligned(table, name)
    backend = table.backend
    values = _in_floating_point(table, name)
    reads_one_triangle = symmetrize in ("upper", "lower")
    if reads_one_triangle:
        values = _from_triangle(backend, values, str(symmetrize), name)
    elif not is_sparse(values) and is_exactly_symmetric(backend, values, finite=True):
        return DenseMatrix(backend, values), table

    floats = replace(table, values=values)
    if bad := first_bad_cell(floats, backend.xp.isfinite):
        raise ValueError(_not_finite_message(floats, name, bad))
    if not reads_one_triangle:
        values = _merged(floats, name, symmetrize)
    if is_sparse(values):
        return CsrMatrix.from_sparse(backend, values), table
    return DenseMatrix(backend, values), table


def _in_floating_point(table: Table, name: str) -> Array | SparseArray:
    backend = table.backend
    dtype = float_type(backend.xp, table.values.dtype)
    if is_sparse(table.values):
        return backend.canonical(table.values, dtype)
    size = 2 * table.values.shape[0] ** 2 * itemsize(backend.xp, dtype)
    backend.memory.require(size, f"Working on the dense {name}", "Pass it as a sparse array.")
    return cast(table.values, dtype)


def _not_finite_message(table: Table, name: str, bad: BadCell) -> str:
    cell = table.cell(bad.row, bad.column)
    if not math.isnan(bad.value):
        return f"{name} has an infinite value at {cell}. Correct that entry."
    values = to_host(table.values)
    if is_sparse(values):
        rows, cols = (side[np.isnan(values.data)] for side in values.tocoo().coords)
    else:
        rows, cols = np.nonzero(np.isnan(values))

    for filled, missing_only_opposite in (("upper", rows > cols), ("lower", rows < cols)):
        if missing_only_opposite.all():
            return (
                f"{name} has NaN at {cell}, and only on that side of the diagonal. To read the "
                f'other triangle, pass symmetrize="{filled}".'
            )
    # A variable is empty if its variance is NaN, or all its covariances are.
    p = values.shape[0]
    off_diagonal = rows != cols
    empty = np.unique(rows[~off_diagonal])
    if p > 2:
        missing_in_row = np.bincount(rows[off_diagonal], minlength=p)
        empty = np.union1d(empty, np.flatnonzero(missing_in_row == p - 1))
    if empty.size:
        return (
            f"{name} is NaN for {name_columns(empty, table.labels)}, as for constant or empty "
            "variables. Drop those rows and columns."
        )
    return (
        f"{name} has NaN at {cell}. Fill it in, or have it estimated by "
        'fspd_xp.nearest(matrix, missing="free").'
    )


def _upper_blocks(backend: Backend, size: int) -> Iterator[tuple[slice, slice]]:
    """Square blocks of the upper triangle. On a CPU, a block and its mirror fit the cache."""
    side = math.isqrt(backend.chunk_of(size * size))
    if backend.threaded:
        side //= 2
    cuts = [slice(start, min(start + side, size)) for start in range(0, size, side)]
    return ((rows, cols) for i, rows in enumerate(cuts) for cols in cuts[i:])


def is_exactly_symmetric(backend: Backend, values: Array, finite: bool = False) -> bool:
    """Whether a dense array equals its transpose and, if asked, is `finite`."""
    xp = backend.xp

    def agrees(sides: tuple[slice, slice]) -> Array:
        rows, cols = sides
        block = values[rows, cols]
        equal = xp.all(block == values[cols, rows].T)
        return equal & xp.all(xp.isfinite(block)) if finite else equal

    first, *others = _upper_blocks(backend, values.shape[0])
    if not agrees(first):  # data shows itself at once
        return False
    return not others or bool(xp.all(xp.stack(map_chunks(backend, agrees, others))))


def _filled_triangle(backend: Backend, values: Values) -> str | None:
    """The side of the diagonal that has entries, if the other has only zeros."""
    xp = backend.xp
    if is_sparse(values):
        entries = values.tocoo()
        offsets = (entries.col - entries.row)[xp.abs(entries.data) > 0]
        has_upper = bool(xp.any(offsets > 0))
        has_lower = bool(xp.any(offsets < 0))
    else:
        nonzero = xp.abs(values) > 0  # which NaN is not
        has_upper = bool(xp.any(xp.triu(nonzero, k=1)))
        has_lower = bool(xp.any(xp.triu(nonzero.T, k=1)))
    if has_upper == has_lower:
        return None
    return "upper" if has_upper else "lower"


def _mirrored_triangle(backend: Backend, matrix: SparseArray, side: str) -> SparseArray:
    """Make a symmetric CSR array from the diagonal and one triangle of another."""
    xp = backend.xp
    rows = backend.row_indices(matrix)
    cols = matrix.indices
    own = xp.nonzero(rows <= cols if side == "upper" else rows >= cols)[0]
    mirrored = own[rows[own] != cols[own]]
    return backend.csr_of_entries(
        matrix.data[xp.concat([own, mirrored])],
        xp.concat([rows[own], cols[mirrored]]),
        xp.concat([cols[own], rows[mirrored]]),
        matrix.shape[0],
    )


def _from_triangle(
    backend: Backend, values: Array | SparseArray, side: str, name: str
) -> Array | SparseArray:
    if (filled := _filled_triangle(backend, values)) not in (None, side):
        warn(
            f"The {side} triangle of {name} is all zero, so the result is diagonal. The "
            f'{filled} one is filled: to read it, pass symmetrize="{filled}".'
        )
    if is_sparse(values):
        return _mirrored_triangle(backend, values, side)
    upper = values if side == "upper" else values.T
    return backend.xp.triu(upper) + backend.xp.triu(upper, k=1).T


def _entry_scales(table: Table) -> Array:
    """Roots of the variances: the scale of entry (i, j) is the product of two of them."""
    xp = table.backend.xp
    values = table.values
    diagonal = values.diagonal() if is_sparse(values) else xp.linalg.diagonal(values)
    roots = xp.sqrt(xp.abs(as_float64(diagonal)))
    # Conditioning on a variable leaves only rounding in its row, on the scale of the others.
    typical = median(roots) or float(xp.max(roots))
    rounding = 100 * float(xp.finfo(values.dtype).eps)
    residue = min(math.sqrt(rounding / _SIX_DIGITS), 1.0) * typical
    return xp.where(roots**2 <= rounding * typical**2, residue, roots)


def _merged(table: Table, name: str, rule: str | None) -> Array | SparseArray:
    """Make each pair of mirrored entries equal: by `rule`, or if they differ only by rounding."""
    backend = table.backend
    xp = backend.xp
    values = table.values
    scales = _entry_scales(table)

    def refuse_asymmetry(rows: Array, cols: Array, own: Array, mirror: Array) -> None:
        scale = take_each(scales, rows) * take_each(scales, cols)
        wrong = ~_within_rounding(xp, as_float64(own), as_float64(mirror), scale)
        if xp.any(wrong):
            at = tuple(int(index[0]) for index in xp.nonzero(wrong))
            i, j = (int(xp.broadcast_to(index, own.shape)[at]) for index in (rows, cols))
            first = BadCell(i, j, float(own[at]))
            raise ValueError(_asymmetry_message(table, name, first, float(mirror[at])))

    def merge(rows: Array, cols: Array, own: Array, mirror: Array) -> Array:
        if rule is None:
            refuse_asymmetry(rows, cols, own, mirror)
        merged = average(xp, own, mirror)
        if rule == "min":
            merged = xp.where(xp.abs(own) < xp.abs(mirror), own, merged)
            merged = xp.where(xp.abs(mirror) < xp.abs(own), mirror, merged)
        return merged

    if is_sparse(values):
        mirrored = mirrored_entries(backend, values)
        if mirrored is None:
            return values
        size = values.shape[0]
        return backend.csr_of_entries(merge(*mirrored), mirrored.rows, mirrored.cols, size)
    result = zeros(backend, values.shape, values.dtype)
    for rows, cols in _upper_blocks(backend, values.shape[0]):
        i = arange(backend, rows.start, rows.stop)[:, None]
        j = arange(backend, cols.start, cols.stop)
        block = merge(i, j, values[rows, cols], values[cols, rows].T)
        result = backend.assign(result, (rows, cols), block)
        result = backend.assign(result, (cols, rows), block.T)
    return result


def average(xp: Namespace, own: Array, mirror: Array) -> Array:
    """The mean of mirrored entries. It cannot overflow, and equal ones keep their bits."""
    return xp.where(own == mirror, own, own / 2 + mirror / 2)


def _within_rounding(xp: Namespace, own: Array, mirror: Array, scale: Array) -> Array:
    difference = xp.abs(own - mirror)
    scale = xp.maximum(scale, xp.maximum(xp.abs(own), xp.abs(mirror)))
    tiny = difference <= _SIX_DIGITS * scale
    if xp.all(tiny):
        return tiny
    decimal = 10.0 ** xp.round(xp.log10(xp.where(tiny, 1.0, difference)))
    differs_by_one = xp.abs(difference / decimal - 1) < 1e-2
    ends_there = xp.abs(own / decimal - xp.round(own / decimal)) < 1e-2
    return tiny | (differs_by_one & ends_there & (difference <= _LAST_DECIMAL * scale))


def _asymmetry_message(table: Table, name: str, entry: BadCell, mirror: float) -> str:
    row = name_of(entry.row, table.labels)
    column = name_of(entry.column, table.labels)
    if filled := _filled_triangle(table.backend, table.values):
        way_out = f'Only its {filled} triangle is filled: give repair symmetrize="{filled}"'
    else:
        way_out = (
            'To merge them, give repair symmetrize="average" or "min"; to trust one triangle, '
            'symmetrize="upper" or "lower"'
        )
    return (
        f"{name} is not symmetric: entry ({row}, {column}) is {entry.value:.8g} and ({column}, "
        f"{row}) is {mirror:.8g}. {way_out}."
    )


#: Asymmetry relative to the spread within columns, below which a square array is not data.
_NEARLY = 0.3
#: Mirrored entries that differ by this many roundings of the largest entry count as equal.
_ROUNDINGS = 100


class _Asymmetry(NamedTuple):
    differences: Array  # |aᵢⱼ − aⱼᵢ|
    spread: Array  # what they would be like in data
    largest_entry: float
    is_triangular: bool


def _of_sparse(backend: Backend, values: SparseArray) -> _Asymmetry | None:
    xp = backend.xp
    mirrored = mirrored_entries(backend, backend.canonical(values, float_type(xp, values.dtype)))
    if mirrored is None:
        return None
    rows, cols, own, mirror = mirrored
    sizes = xp.abs(as_float64(own))
    has_upper = bool(xp.any(sizes[rows < cols] != 0))
    has_lower = bool(xp.any(sizes[rows > cols] != 0))
    differences = xp.abs(as_float64(own) - as_float64(mirror))
    return _Asymmetry(differences, sizes, float(xp.max(sizes)), has_upper != has_lower)


def _of_dense(backend: Backend, values: Array) -> _Asymmetry | None:
    if is_exactly_symmetric(backend, values):
        return None
    xp = backend.xp
    size = 40 * values.shape[0] ** 2
    backend.memory.require(size, "Telling data from a matrix", "Pass precomputed=True or False.")
    a = as_float64(values)
    a = xp.where(xp.isfinite(a), a, 0.0)
    has_upper = bool(xp.any(xp.triu(a, k=1) != 0))
    has_lower = bool(xp.any(xp.tril(a, k=-1) != 0))
    spread = xp.abs(a - xp.mean(a, axis=0))
    return _Asymmetry(xp.abs(a - a.T), spread, float(xp.max(xp.abs(a))), has_upper != has_lower)


def is_precomputed(table: Table) -> bool:
    """Decide ``precomputed="auto"``: symmetric is a matrix, and far from symmetric is data."""
    n, p = table.values.shape
    if n != p:
        return False
    backend = table.backend
    xp = backend.xp
    values = aligned(table, "x", strict=False).values
    found = _of_sparse(backend, values) if is_sparse(values) else _of_dense(backend, values)
    if found is None:
        return True

    if float(xp.sum(found.differences)) <= _NEARLY * float(xp.sum(found.spread)):
        asymmetry = float(xp.max(found.differences))
        rounding = float(xp.finfo(float_type(xp, values.dtype)).eps) * found.largest_entry
        if asymmetry <= _ROUNDINGS * rounding:
            return True
        shape = f"nearly symmetric (mirrored entries differ by up to {asymmetry:.2g})"
    elif found.is_triangular and p > 3:
        shape = "triangular"
    else:
        return False
    raise ValueError(
        f"x is square and {shape}. Is it a matrix or data? For a precomputed estimate, call "
        "repair, which has symmetrize; for observations, pass precomputed=False."
    )


def warn_if_matrix(table: Table, name: str) -> None:
    """Warn where a function that takes only observations is given what looks like a matrix."""
    try:
        looks_ready = is_precomputed(table)
    except MemoryError:
        return
    except ValueError:  # nearly symmetric, or one triangle
        looks_ready = True
    if looks_ready:
        warn(
            f"{name} is square and looks like a precomputed covariance matrix, but its rows were "
            "taken as observations. Pass the data itself, or call fspd_xp.repair on the matrix."
        )
