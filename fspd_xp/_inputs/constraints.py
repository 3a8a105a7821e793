"""Check `fixed`, `weights` and unknown entries, and put them in the order of the matrix."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._backend import Array, arange, cast, float_type, is_sparse, to_host
from fspd_xp._backend.operands import dense_values, stacked
from fspd_xp._backend.placement import canonical
from fspd_xp._errors import name_columns, name_of
from fspd_xp._inputs.coordinates import index_of
from fspd_xp._inputs.labels import aligned, order_by_labels
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.tables import Table, as_table, first_bad_cell
from fspd_xp._matrix import Symmetric
from fspd_xp._matrix.transpose import mirrored_entries
from fspd_xp._repair.nearest.goal import Constraints
from fspd_xp._repair.nearest.unknown import touched_by_unknowns


def with_unknowns(table: Table, symmetrize: str | None) -> tuple[Table, float | None]:
    """Replace NaN off the diagonal by a mark that is as good as zero, and return the mark.

    An entry that is NaN on one side of the diagonal only is known from the other.
    """
    backend, xp, p = table.backend, table.backend.xp, table.values.shape[0]
    if table.values.shape[1] != p or not first_bad_cell(table, lambda v: ~xp.isnan(v)):
        return table, None
    table = aligned(table, "matrix")
    dtype, mirror = float_type(xp, table.values.dtype), symmetrize not in ("upper", "lower")
    mark = 1237 * float(xp.finfo(dtype).smallest_normal)

    def marked(own: Array, other: Array, on_diagonal: Any) -> Array:
        own = xp.where(xp.isnan(own), other, own) if mirror else own
        return xp.where(xp.isnan(own) & ~on_diagonal, mark, own)

    if is_sparse(table.values):
        pairs = mirrored_entries(backend, canonical(backend, table.values, dtype))
        assert pairs is not None  # NaN differs from itself
        rows, cols, own, other = pairs
        entries = marked(own, xp.where(other == 0, own, other), rows == cols)
        values = backend.sparse.coo_array((entries, (rows, cols)), shape=(p, p)).tocsr()
    else:
        values, index = cast(table.values, dtype), arange(backend, 0, p)
        values = marked(values, values.T, index[:, None] == index)
    return replace(table, values=values), mark


def _square(table: Table, matrix: Table, name: str) -> Table:
    """A p × p argument in floating point, on the matrix's device and in its order."""
    if tuple(table.values.shape) != tuple(matrix.values.shape):
        vector = ", or be a vector with an entry for each variable" * (name == "weights")
        raise ValueError(
            f"{name} must have the matrix's shape, {tuple(matrix.values.shape)}{vector}. Its shape "
            f"is {tuple(table.values.shape)}."
        )
    table, backend = aligned(table, name), matrix.backend
    if is_sparse(table.values) and backend.has_sparse:
        table = table.on(backend.name)
    table, xp = table.beside(matrix), backend.xp
    values = table.values
    if (order := order_by_labels(table.labels, matrix, name)) is not None:
        index = backend.asarray(order)
        values = (
            xp.take(xp.take(values, index, axis=0), index, axis=1)
            if not is_sparse(values)
            else values.tocsr()[index][:, index]
        )
    dtype = xp.float32 if values.dtype == xp.bool else float_type(xp, values.dtype)
    values = canonical(backend, values, dtype) if is_sparse(values) else cast(values, dtype)
    return Table(values, matrix.labels, matrix.labels)


def _fixed(mask: Any, matrix: Table) -> Symmetric:
    table = _square(as_table(mask, "fixed"), matrix, "fixed")
    if bad := first_bad_cell(table, lambda v: (v == 0) | (v == 1)):
        raise ValueError(
            f"fixed must hold only True and False, or 1 and 0, but it has {bad[2]:g} at "
            f"{table.cell(*bad[:2])}. It marks the entries; their values come from the matrix."
        )
    return as_symmetric(table, "fixed", "average")[0]


def _weights(weights: Any, matrix: Table) -> Symmetric | Array:
    p, labels = matrix.values.shape[0], None
    weights = stacked(weights, "weights")
    if (weights.ndim if hasattr(weights, "ndim") else np.ndim(weights)) == 1:
        labels = index_of(weights)
        weights = to_host(dense_values(weights, "weights"))[:, None]
    table = as_table(weights, "weights")
    if vector := p > 1 and tuple(table.values.shape) in ((p, 1), (1, p)):
        labels = labels or (table.row_labels if table.values.shape[1] == 1 else table.labels)
        values = np.ravel(to_host(dense_values(table.values, "weights"))).astype(float)
        order = order_by_labels(labels, matrix, "weights")
        table = Table((values if order is None else values[order])[:, None], None, matrix.labels)
    else:
        table = _square(table, matrix, "weights")
    if bad := first_bad_cell(table, lambda v: (v >= 0) & (v < math.inf)):
        where = f"variable {name_of(bad[0], matrix.labels)}" if vector else table.cell(*bad[:2])
        raise ValueError(
            f"weights must be finite and not negative, but it has {bad[2]:g} at {where}. To hold "
            "an entry, mark it in fixed."
        )
    if vector:
        return matrix.backend.asarray(table.values[:, 0])
    try:
        return as_symmetric(table, "weights")[0]
    except ValueError as error:
        finding = str(error).partition(". If it is")[0]
        raise ValueError(f"{finding}. Give both entries the same weight.") from None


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
        both = xp.where(given.values_of(mask) != 0, given.values, 0.0)
        if (named := touched_by_unknowns(given.with_values(both, given.diagonal), unknown)).size:
            raise ValueError(
                f"fixed marks an entry that is NaN, in {name_columns(named, matrix.labels)}. Give "
                "it a value, or leave it out of fixed."
            )
    return Constraints(mask, None if weights is None else _weights(weights, matrix), unknown)
