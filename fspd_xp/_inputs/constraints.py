"""Check `fixed`, `weights` and unknown entries, and put them in the order of the matrix."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._backend import Array, arange, cast, float_type, is_sparse, to_host
from fspd_xp._backend.operands import dense_values
from fspd_xp._errors import name_columns, name_of
from fspd_xp._inputs.labels import aligned, order_by_labels
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.tables import Table, as_table, as_table_or_column, first_bad_cell
from fspd_xp._matrix import Symmetric
from fspd_xp._matrix.transpose import mirrored_entries
from fspd_xp._repair.nearest.problem import Constraints
from fspd_xp._repair.nearest.unknown import touched_by_unknowns

#: An unknown entry is stored as this many times the smallest normal number. That keeps it among
#: the non-zeros, is as good as zero in any sum, and is no value that a user would have.
_MARK = 1237


def with_unknowns(table: Table, symmetrize: str | None) -> tuple[Table, float | None]:
    """Replace NaN off the diagonal by a mark, and return the mark if there is any."""
    backend = table.backend
    xp = backend.xp
    p = table.values.shape[0]
    if table.values.shape[1] != p or not first_bad_cell(table, lambda v: ~xp.isnan(v)):
        return table, None
    table = aligned(table, "matrix")
    dtype = float_type(xp, table.values.dtype)
    mark = _MARK * float(xp.finfo(dtype).smallest_normal)

    def marked(own: Array, mirror: Array, on_diagonal: Array) -> Array:
        if symmetrize not in ("upper", "lower"):  # NaN on one side only is known from the other
            own = xp.where(xp.isnan(own), mirror, own)
        return xp.where(xp.isnan(own) & ~on_diagonal, mark, own)

    if is_sparse(table.values):
        mirrored = mirrored_entries(backend, backend.canonical(table.values, dtype))
        assert mirrored is not None  # NaN differs from itself
        rows, cols, own, mirror = mirrored
        entries = marked(own, xp.where(mirror == 0, own, mirror), rows == cols)
        return replace(table, values=backend.csr_of_entries(entries, rows, cols, p)), mark
    index = arange(backend, 0, p)
    values = cast(table.values, dtype)
    return replace(table, values=marked(values, values.T, index[:, None] == index)), mark


def as_constraints(
    fixed: Any, weights: Any, unknown: float | None, given: Symmetric, matrix: Table
) -> Constraints | None:
    """The checked arguments, or None if none of them applies."""
    xp = given.backend.xp
    if unknown is not None and not xp.any(given.values == unknown):
        unknown = None
    if fixed is None and weights is None and unknown is None:
        return None
    mask = None if fixed is None else _fixed(fixed, matrix)
    if mask is not None and unknown is not None:
        held = xp.where(given.values_of(mask) != 0, given.values, 0.0)
        both = touched_by_unknowns(given.with_values(held, given.diagonal), unknown)
        if both.size:
            raise ValueError(
                f"fixed marks an entry that is NaN, in {name_columns(both, matrix.labels)}. Give "
                "it a value, or leave it out of fixed."
            )
    return Constraints(mask, None if weights is None else _weights(weights, matrix), unknown)


def _like_matrix(table: Table, matrix: Table, name: str) -> Table:
    """A p × p argument in floating point, on the matrix's device and in its order."""
    shape = tuple(matrix.values.shape)
    if tuple(table.values.shape) != shape:
        or_vector = ", or be a vector with an entry for each variable" if name == "weights" else ""
        raise ValueError(
            f"{name} must have the matrix's shape, {shape}{or_vector}. Its shape is "
            f"{tuple(table.values.shape)}."
        )
    backend = matrix.backend
    xp = backend.xp
    table = aligned(table, name)
    if is_sparse(table.values) and backend.has_sparse:
        table = table.on(backend.name)
    values = table.beside(matrix).values
    if (order := order_by_labels(table.labels, matrix.labels, name)) is not None:
        index = backend.asarray(order)
        if is_sparse(values):
            values = values.tocsr()[index][:, index]
        else:
            values = xp.take(xp.take(values, index, axis=0), index, axis=1)
    dtype = xp.float32 if values.dtype == xp.bool else float_type(xp, values.dtype)
    values = backend.canonical(values, dtype) if is_sparse(values) else cast(values, dtype)
    return Table(values, matrix.labels, matrix.labels)


def _fixed(mask: Any, matrix: Table) -> Symmetric:
    table = _like_matrix(as_table(mask, "fixed"), matrix, "fixed")
    if bad := first_bad_cell(table, lambda v: (v == 0) | (v == 1)):
        raise ValueError(
            f"fixed must hold only True and False, or 1 and 0, but it has {bad.value:g} at "
            f"{table.cell(bad.row, bad.column)}. It marks the entries; their values come from the "
            "matrix."
        )
    return as_symmetric(table, "fixed", "average")[0]


def _weights(weights: Any, matrix: Table) -> Symmetric | Array:
    p = matrix.values.shape[0]
    table = as_table_or_column(weights, "weights")
    is_vector = p > 1 and tuple(table.values.shape) in ((p, 1), (1, p))
    table = _as_column(table, matrix) if is_vector else _like_matrix(table, matrix, "weights")
    if bad := first_bad_cell(table, lambda v: (v >= 0) & (v < math.inf)):
        where = table.cell(bad.row, bad.column)
        if is_vector:
            where = f"variable {name_of(bad.row, matrix.labels)}"
        raise ValueError(
            f"weights must be finite and not negative, but it has {bad.value:g} at {where}. To "
            "hold an entry, mark it in fixed."
        )
    if is_vector:
        return matrix.backend.asarray(table.values[:, 0])
    try:
        return as_symmetric(table, "weights")[0]
    except ValueError as error:  # whose advice, symmetrize, is for the matrix
        finding = str(error).partition(". ")[0]
        raise ValueError(f"{finding}. Give both entries the same weight.") from None


def _as_column(table: Table, matrix: Table) -> Table:
    """A row or a column of weights, on the host and in the matrix's order."""
    labels = table.row_labels if table.values.shape[1] == 1 else table.labels
    values = np.ravel(to_host(dense_values(table.values, "weights"))).astype(float)
    if (order := order_by_labels(labels, matrix.labels, "weights")) is not None:
        values = values[order]
    return Table(values[:, None], None, matrix.labels)
