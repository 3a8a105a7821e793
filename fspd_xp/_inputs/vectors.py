"""Take a user's vectors to a matrix's device and order, and give answers back in their form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp._backend import Array, Backend, DType, backend_of, cast, float_type, to_host
from fspd_xp._backend.operands import dense_values, is_device_array, moved
from fspd_xp._backend.tensors import is_tensor, to_tensor_like
from fspd_xp._errors import Labels
from fspd_xp._inputs.frames import frame_parts, from_xarray
from fspd_xp._inputs.labels import order_by_labels
from fspd_xp._inputs.tables import as_table
from fspd_xp._result.frames import labelled_frame


@dataclass(frozen=True)
class Vectors:
    """An argument with one value for each variable along an axis, as (n, p) rows on a backend."""

    given: Any
    rows: Array
    #: The argument's shape without the variables' axis.
    others: tuple[int, ...]
    #: Whether that axis is the first, as for a right-hand side. Otherwise it is the last.
    in_columns: bool
    #: Where each of the matrix's variables stands in the argument. None if they are in its order.
    order: np.ndarray | None

    @classmethod
    def of(
        cls,
        given: Any,
        name: str,
        backend: Backend,
        p: int,
        dtype: DType,
        labels: Labels | None,
        in_columns: bool = False,
    ) -> Vectors:
        """Check the argument `name` against a matrix of `p` variables with these `labels`."""
        xp = backend.xp
        values, sides = _values_and_labels(given, name)
        shape = tuple(values.shape)
        axis = 0 if in_columns else -1
        order = order_by_labels(sides[axis] if sides else None, labels, name)
        if not shape or shape[axis] != p or (in_columns and len(shape) > 2):
            wanted = f"({p}, k)" if in_columns else f"(n, {p}), with the variables last"
            raise ValueError(f"{name} must have shape ({p},) or {wanted}, not {shape}.")

        values = moved(backend, values)
        if not xp.isdtype(values.dtype, ("bool", "integral", "real floating")):
            raise TypeError(f"{name} must hold real numbers, not {values.dtype}.")
        values = cast(values, xp.result_type(float_type(xp, values.dtype), dtype))
        others = shape[1:] if in_columns else shape[:-1]
        count = int(np.prod(others))
        rows = xp.reshape(values, (p, count)).T if in_columns else xp.reshape(values, (count, p))
        if order is not None:
            rows = xp.take(rows, backend.asarray(order), axis=1)
        return cls(given, rows, others, in_columns, order)

    def like_given(self, rows: Array, tensor: Any) -> Any:
        """Give (n, p) answers the argument's shape, order, labels and library.

        `tensor` is the matrix as the user gave it. If that is a tensor, so are plain answers.
        """
        backend = backend_of(rows)
        xp = backend.xp
        p = rows.shape[1]
        if self.order is not None:
            rows = xp.take(rows, backend.asarray(np.argsort(self.order)), axis=1)
        values = (
            xp.reshape(rows.T, (p, *self.others))
            if self.in_columns
            else xp.reshape(rows, (*self.others, p))
        )
        given = self.given
        if from_xarray(given, "x") is not None:
            return given.copy(data=to_host(values))
        if hasattr(given, "loc"):  # pandas and cuDF, whose frames stay on the device
            header = {"columns": given.columns} if given.ndim == 2 else {"name": given.name}
            values = values if hasattr(given, "to_cupy") else to_host(values)
            return type(given)(values, index=given.index, **header)
        if (parts := frame_parts(given, "x")) is not None:
            return labelled_frame(to_host(values), parts.labels, None, parts.library)
        return self._in_library(values, tensor)

    def one_for_each(self, numbers: Array, tensor: Any) -> Any:
        """Give (n,) answers the shape of the argument's other axes, and the labels of its rows."""
        given = self.given
        values = backend_of(numbers).xp.reshape(numbers, self.others)
        if self.others and from_xarray(given, "x") is not None:
            return given.isel({given.dims[-1]: 0}, drop=True).copy(data=to_host(values))
        if self.others and hasattr(given, "loc"):
            values = values if hasattr(given, "to_cupy") else to_host(values)
            return type(given.iloc[:, 0])(values, index=given.index)
        values = self._in_library(values, tensor)
        return values[()] if isinstance(values, np.ndarray) else values

    def _in_library(self, values: Array, tensor: Any) -> Any:
        if is_tensor(self.given):
            return to_tensor_like(values, self.given)
        if is_device_array(self.given):
            return moved(backend_of(self.given), values)
        return to_tensor_like(values, tensor)


def _values_and_labels(given: Any, name: str) -> tuple[Array, list[Labels | None]]:
    """Split an argument into a dense array, and the labels along each axis if it has any."""
    if (labelled := from_xarray(given, name)) is not None:
        return dense_values(labelled.values, name), labelled.labels
    if (parts := frame_parts(given, name)) is not None:
        return parts.values, [parts.row_labels, parts.labels]
    if np.ma.isMaskedArray(given):
        return np.ma.filled(given.astype(np.result_type(given.dtype, np.float32)), np.nan), []
    if hasattr(given, "loc"):
        index = given.index.to_pandas() if hasattr(given, "to_cupy") else given.index
        return as_table(given.to_frame(), name).values[:, 0], [tuple(index)]
    return dense_values(given, name), []
