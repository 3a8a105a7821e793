"""Check a stack of matrices or of data sets, and group those of one shape."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import (
    Array,
    Backend,
    DType,
    as_float64,
    backend_of,
    cast,
    choose_backend,
    float_type,
    slices,
    to_host,
    where_true,
)
from fspd_xp._backend.array import alike_rows
from fspd_xp._backend.choose import check_backend_name, named_backend
from fspd_xp._backend.operands import is_device_array, moved, stacked
from fspd_xp._inputs.data import densified
from fspd_xp._inputs.frames import from_xarray
from fspd_xp._inputs.labels import aligned, order_by_labels
from fspd_xp._inputs.matrix import as_symmetric, average
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._result.stacks import Outline

#: Mirrored entries this close, relative to √|aᵢᵢaⱼⱼ|, need no check of their own.
_PLAINLY_SYMMETRIC = 1e-6


class Group(NamedTuple):
    """Some items of a stack that have one shape, as a 3-D array."""

    values: Array
    numbers: np.ndarray  # their places in the flattened stack
    #: For matrices, the variables that they have. None if they have all.
    members: np.ndarray | None = None


def _shape_of(values: Any) -> tuple[int, ...]:
    return tuple(values.shape if hasattr(values, "shape") else np.shape(values))


def _flattened(values: Any, name: str, outline: Outline) -> tuple[Array, Outline]:
    """Join the leading axes of an array into one, and check its numbers' type."""
    values = values if is_device_array(values) else np.asanyarray(values)
    *leading, rows, p = values.shape
    count = math.prod(leading)
    own = backend_of(values)
    with own.scope():
        if own.xp.isdtype(values.dtype, "real floating") and not np.ma.isMaskedArray(values):
            as_table(values[(0,) * len(leading) + (...,)], name)  # one item tells for all
        else:
            values = as_table(own.xp.reshape(values, (count * rows, p)), name).values
        flat = own.xp.reshape(values, (count, rows, p))
    return flat, outline._replace(shape=tuple(leading))


def _from_windows(frame: Any) -> tuple[Any, Outline]:
    """Take apart the frame that pandas gives for moving or grouped covariances."""
    table = as_table(frame, "matrices")
    n_rows, p = table.values.shape
    if tuple(frame.index.get_level_values(-1)) != (table.labels or ()) * (n_rows // p):
        raise ValueError("The last level of the index of matrices must repeat its columns.")
    return np.asarray(table.values).reshape(-1, p, p), Outline(
        "matrices", table.labels, frame.index
    )


def _matrices(matrices: Any) -> tuple[Any, Outline]:
    """Take the numbers and the labels out of a stack of matrices."""
    if (labelled := from_xarray(matrices, "matrices")) is not None:
        index, *sides = labelled.labels
        if len(set(filter(None, sides[-2:]))) > 1:
            raise ValueError("The last two axes of matrices differ in their labels. Align them.")
        index = index if len(sides) == 2 else None
        return stacked(labelled.values, "matrices"), Outline("matrices", labelled.labels[-1], index)
    if getattr(getattr(matrices, "index", None), "nlevels", 1) > 1:
        return _from_windows(matrices)
    if isinstance(matrices, list | tuple) and matrices and hasattr(matrices[0], "columns"):
        tables = [aligned(as_table(frame, "matrices"), "matrices") for frame in matrices]
        if len({table.labels for table in tables}) > 1:
            raise ValueError("The frames in matrices differ in their columns. Align them.")
        values = stacked([table.values for table in tables], "matrices")
        return values, Outline("matrices", tables[0].labels)
    return stacked(matrices, "matrices"), Outline("matrices")


def as_stack(matrices: Any, backend_name: str | None) -> tuple[list[Group], Outline]:
    """Check matrices, and group them by the variables that they have, on the backend asked for.

    A variable is absent where its whole row and column are NaN. The groups are exactly symmetric,
    in floating point, and not the user's arrays.
    """
    values, outline = _matrices(matrices)
    shape = _shape_of(values)
    if len(shape) < 3 or shape[-2] != shape[-1] or 0 in shape:
        raise ValueError(
            f"matrices must have shape (k, p, p), not {shape}. For one matrix, call repair or "
            "nearest; for data sets, fspd_stack."
        )
    values, outline = _flattened(values, "matrices", outline)
    count, p, _ = values.shape
    backend, values = choose_backend(backend_name, values)
    xp = backend.xp
    with backend.scope():
        backend.memory.require(20 * count * p * p, "The stack and its repair", "Pass a part of it.")
        values = cast(values, float_type(xp, values.dtype))
        is_nan = xp.isnan(values)
        absent = backend.to_host(xp.all(is_nan, axis=1) & xp.all(is_nan, axis=2))
        if absent.all():
            raise ValueError("Every window of matrices is empty. Use a shorter window.")
        groups = []
        for numbers, lacks in alike_rows(absent):
            if lacks.all():
                continue
            own = (
                values
                if numbers.size == count
                else xp.take(values, backend.asarray(numbers), axis=0)
            )
            members = np.flatnonzero(~lacks) if lacks.any() else None
            for axis in () if members is None else (1, 2):
                own = xp.take(own, backend.asarray(members), axis=axis)
            groups.append(_symmetrised(backend, Group(own, numbers, members), outline))
    return groups, outline._replace(p=p)


def _symmetrised(backend: Backend, group: Group, outline: Outline) -> Group:
    """Make each matrix of a group exactly symmetric, or refuse it.

    Only a matrix that is not plainly symmetric is checked by itself, as `repair` would.
    """
    xp = backend.xp
    count, p, _ = group.values.shape
    labels = outline.labels_of(group.members)
    parts = []
    for some in slices(backend, count, p * p):
        given = group.values[some, ...]
        mirror = xp.matrix_transpose(given)
        roots = xp.sqrt(xp.abs(xp.linalg.diagonal(given)))
        with np.errstate(all="ignore"):  # NaN and infinities fail the test, and are named below
            limit = _PLAINLY_SYMMETRIC * roots[:, :, None] * roots[:, None, :]
            near = xp.abs(given - mirror) <= limit
            merged = average(xp, given, mirror)
        for k in where_true(backend, ~xp.all(near, axis=(1, 2))).tolist():
            name = outline.name_of(group.numbers[some][k])
            try:
                matrix, _ = as_symmetric(Table(given[k, ...], labels, labels), name)
            except ValueError as error:  # whose advice is for one matrix
                raise ValueError(
                    f"{str(error).partition('. ')[0]}. Mend it, or leave it out."
                ) from None
            merged = backend.assign(merged, (k, ...), matrix.dense())
        parts.append(merged)
    return group._replace(values=xp.concat(parts))


@dataclass(frozen=True)
class DataSets:
    """Data sets with the same variables. They stay where they are, and move a batch at a time."""

    #: A (k, n, p) array, or a list of (n, p) arrays.
    items: Any
    n_rows: np.ndarray
    outline: Outline
    backend: Backend
    dtype: DType  # of the result

    def table(self, number: int) -> Table:
        """Give one data set, where the user has it."""
        items = self.items
        values = items[number] if isinstance(items, list) else items[number, ...]
        return Table(values, self.outline.labels)

    def batches(self, entries: int) -> list[np.ndarray]:
        """Cut the stack into batches of equal n, whose arrays have about so many entries."""
        p = self.outline.p
        batches = []
        for n in np.unique(self.n_rows).tolist():
            numbers = np.flatnonzero(self.n_rows == n)
            step = max(1, entries // (p * max(n, p)))
            batches += np.split(numbers, range(step, numbers.size, step))
        return batches

    def on_host(self, numbers: np.ndarray) -> Sequence[np.ndarray]:
        """Give some data sets as NumPy arrays. Those of one array come in one transfer."""
        if isinstance(self.items, list):
            return [to_host(self.items[number]) for number in numbers.tolist()]
        own = backend_of(self.items)
        return list(own.to_host(own.xp.take(self.items, own.asarray(numbers), axis=0)))

    def read(self, numbers: np.ndarray) -> Array:
        """Bring a batch to the backend, as a (sets, n, p) array in float64."""
        backend = self.backend
        if isinstance(self.items, list):
            values = stacked([self.items[number] for number in numbers.tolist()], "x")
        else:
            values = self.items[int(numbers[0]) : int(numbers[-1]) + 1, ...]
        values = values if is_device_array(values) else np.asarray(values)
        return as_float64(moved(backend, values))


def as_data_sets(x: Any, backend_name: str | None) -> DataSets:
    """Check the shapes and the labels of an array of data sets, or of a list of them."""
    check_backend_name(backend_name)
    outline = Outline("x")
    if (labelled := from_xarray(x, "x")) is not None:
        index = labelled.labels[0] if len(labelled.labels) == 3 else None
        x, outline = labelled.values, Outline("x", labelled.labels[-1], index)
    items: Any
    if isinstance(x, list | tuple) and x and len(_shape_of(x[0])) == 2:
        items, outline = _listed(x)
        n_rows = np.array([item.shape[0] for item in items])
        first = items[0]
    elif isinstance(x, Iterable) and not isinstance(x, list | tuple) and not hasattr(x, "shape"):
        raise TypeError(
            f"x must be an array of shape (k, n, p) or a list, not {type(x).__name__}. "
            "Make a list, as in [rows for _, rows in frame.groupby(key)] or list(mapping.values())."
        )
    else:
        x = stacked(x, "x")
        shape = _shape_of(x)
        if len(shape) < 3 or 0 in shape:
            raise ValueError(
                "x must have shape (k, n, p), or be a list of data sets, and its shape is "
                f"{shape}. For one data set, call fspd."
            )
        items, outline = _flattened(x, "x", outline)
        n_rows = np.full(items.shape[0], shape[-2])
        first = items

    own = backend_of(first)
    stays = backend_name in (None, own.name) or (backend_name == "auto" and own.name == "cupy")
    backend = own if stays else named_backend(backend_name)
    is_single = all(
        float_type(backend_of(each).xp, each.dtype) == backend_of(each).xp.float32
        for each in (items if isinstance(items, list) else [items])
    )
    dtype = backend.xp.float32 if is_single else backend.xp.float64
    return DataSets(items, n_rows, outline._replace(p=first.shape[-1]), backend, dtype)


def _listed(x: Any) -> tuple[list[Array], Outline]:
    """Check a list of data sets, and put the columns of frames in the order of the first."""
    tables = [densified(as_table(item, f"x[{k}]"), "x") for k, item in enumerate(x)]
    first = tables[0]
    items = []
    for k, table in enumerate(tables):
        values = table.values
        if values.shape[1] != first.values.shape[1]:
            raise ValueError(
                f"x[{k}] has {values.shape[1]} columns, and x[0] has {first.values.shape[1]}. Give "
                "every data set the same variables."
            )
        if (order := order_by_labels(table.labels, first.labels, f"x[{k}]", "x[0]")) is not None:
            values = table.backend.xp.take(values, table.backend.asarray(order), axis=1)
        items.append(values)
    return items, Outline("x", first.labels, shape=(len(items),))
