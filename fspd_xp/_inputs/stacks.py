"""Check a stack of matrices: square, finite and symmetric."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, backend_of, cast, float_type, slices, where_true
from fspd_xp._backend.operands import is_device_array, stacked
from fspd_xp._inputs.coordinates import from_xarray
from fspd_xp._inputs.labels import aligned
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.tables import Table, as_table


class Stack(NamedTuple):
    """Exactly symmetric matrices in floating point, in an array that is not the user's."""

    values: Array
    labels: tuple[Any, ...] | None

    @property
    def backend(self) -> Backend:
        """Where they live."""
        return backend_of(self.values)


def _parts(matrices: Any) -> tuple[Any, tuple[Any, ...] | None]:
    """The array and the labels of its variables."""
    if (parts := from_xarray(matrices, "matrices")) is not None:
        if len(parts.labels) == 3 and len(set(filter(None, parts.labels[1:]))) > 1:
            raise ValueError("The last two axes of matrices differ in their labels. Align them.")
        return stacked(parts.values, "matrices"), parts.labels[-1]
    if getattr(getattr(matrices, "index", None), "nlevels", 1) > 1:  # as from rolling().cov()
        table = as_table(matrices, "matrices")
        p, rows = table.values.shape[1], tuple(matrices.index.get_level_values(-1))
        if rows != (table.labels or ()) * (len(rows) // p):
            raise ValueError("The last level of the index of matrices must repeat its columns.")
        return table.values.reshape(-1, p, p), table.labels
    if isinstance(matrices, list | tuple) and matrices and hasattr(matrices[0], "columns"):
        tables = [aligned(as_table(frame, "matrices"), "matrices") for frame in matrices]
        if len({table.labels for table in tables}) > 1:
            raise ValueError("The frames in matrices differ in their columns. Align them.")
        return stacked([table.values for table in tables], "matrices"), tables[0].labels
    return stacked(matrices, "matrices"), None


def as_stack(matrices: Any, backend_name: str | None) -> Stack:
    """Only a matrix that is not plainly symmetric is checked by itself, as `repair` would."""
    values, labels = _parts(matrices)
    values = values if is_device_array(values) else np.asanyarray(values)
    if values.ndim != 3 or values.shape[1] != values.shape[2] or 0 in values.shape:
        raise ValueError(
            f"matrices must have shape (k, p, p), not {tuple(values.shape)}. For one matrix, call "
            "repair or nearest."
        )
    count, p, _ = values.shape
    with (own := backend_of(values)).scope():
        table = as_table(own.xp.reshape(values, (count * p, p)), "matrices").on(backend_name)
    backend, xp = table.backend, table.backend.xp
    with backend.scope():
        backend.memory.require(20 * count * p * p, "The stack and its repair", "Pass a part of it.")
        dtype = float_type(xp, table.values.dtype)
        given, parts = xp.reshape(table.values, (count, p, p)), []
        for some in slices(backend, count, p * p):
            a = cast(given[some, ...], dtype)
            b, root = xp.matrix_transpose(a), xp.sqrt(xp.abs(xp.linalg.diagonal(a)))
            with np.errstate(all="ignore"):
                near = xp.abs(a - b) <= 1e-6 * root[:, :, None] * root[:, None, :]
                part = xp.where(a == b, a, a / 2 + b / 2)
            for k in where_true(backend, ~xp.all(near, axis=(1, 2))).tolist():
                one = Table(a[k, ...], labels, labels)
                try:
                    merged = as_symmetric(one, f"matrices[{some.start + k}]")[0].dense()
                except ValueError as error:  # whose advice is for one matrix
                    cause = str(error).partition(". ")[0]
                    raise ValueError(f"{cause}. Mend it, or leave it out.") from None
                part = backend.assign(part, (k, ...), merged)
            parts.append(part)
        return Stack(xp.concat(parts), labels)
