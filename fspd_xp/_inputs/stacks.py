"""Check a stack of matrices: square, finite and symmetric."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, backend_of, cast, float_type, slices, where_true
from fspd_xp._backend.operands import is_device_array, stacked
from fspd_xp._errors import Labels
from fspd_xp._inputs.frames import from_xarray
from fspd_xp._inputs.labels import aligned
from fspd_xp._inputs.matrix import as_symmetric, average
from fspd_xp._inputs.tables import Table, as_table

#: Mirrored entries this close, relative to √|aᵢᵢaⱼⱼ|, need no check of their own.
_PLAINLY_SYMMETRIC = 1e-6


class _Parts(NamedTuple):
    values: Any
    labels: Labels | None = None
    #: The pandas index of a frame, or the labels of the matrices.
    index: Any = None
    #: Whether each matrix has any value. None if all have.
    present: np.ndarray | None = None


@dataclass(frozen=True)
class Stack:
    """Exactly symmetric matrices in floating point, in an array that is not the user's."""

    values: Array
    #: Each one's position among the user's matrices, of which the empty windows are left out.
    numbers: np.ndarray
    n_given: int
    labels: Labels | None
    index: Any

    @property
    def backend(self) -> Backend:
        """The backend on which the matrices live."""
        return backend_of(self.values)

    def for_each_given(self, values: np.ndarray, empty: float = np.nan) -> np.ndarray:
        """One value for each of the user's matrices, from one for each of these."""
        result = np.full(self.n_given, empty, values.dtype)
        result[self.numbers] = values
        return result

    def with_empty_windows(self, matrices: Array) -> Array:
        """As many matrices as the user gave, of which the empty windows are NaN."""
        if self.numbers.size == self.n_given:
            return matrices
        xp = self.backend.xp
        padded = xp.concat([matrices, xp.full_like(matrices[:1, ...], np.nan)])
        source = self.for_each_given(np.arange(self.numbers.size), self.numbers.size)
        return xp.take(padded, self.backend.asarray(source), axis=0)


def _from_windows(frame: Any) -> _Parts:
    """The frame that pandas gives for moving or grouped covariances."""
    table = as_table(frame, "matrices")
    n_rows, p = table.values.shape
    if tuple(frame.index.get_level_values(-1)) != (table.labels or ()) * (n_rows // p):
        raise ValueError("The last level of the index of matrices must repeat its columns.")
    values = np.asarray(table.values).reshape(-1, p, p)
    # pandas leaves a window empty until it has enough rows.
    present = ~np.isnan(values).all(axis=(1, 2))
    if not present.any():
        raise ValueError("Every window of matrices is empty. Use a shorter window.")
    return _Parts(values[present], table.labels, frame.index, present)


def _parts(matrices: Any) -> _Parts:
    if (labelled := from_xarray(matrices, "matrices")) is not None:
        index, *sides = labelled.labels
        if len(sides) == 2 and len(set(filter(None, sides))) > 1:
            raise ValueError("The last two axes of matrices differ in their labels. Align them.")
        return _Parts(stacked(labelled.values, "matrices"), labelled.labels[-1], index)
    if getattr(getattr(matrices, "index", None), "nlevels", 1) > 1:
        return _from_windows(matrices)
    if isinstance(matrices, list | tuple) and matrices and hasattr(matrices[0], "columns"):
        tables = [aligned(as_table(frame, "matrices"), "matrices") for frame in matrices]
        if len({table.labels for table in tables}) > 1:
            raise ValueError("The frames in matrices differ in their columns. Align them.")
        return _Parts(stacked([table.values for table in tables], "matrices"), tables[0].labels)
    return _Parts(stacked(matrices, "matrices"))


def as_stack(matrices: Any, backend_name: str | None) -> Stack:
    """The checked stack, on the backend that the user asked for."""
    parts = _parts(matrices)
    values = parts.values if is_device_array(parts.values) else np.asanyarray(parts.values)
    if values.ndim != 3 or values.shape[1] != values.shape[2] or 0 in values.shape:
        raise ValueError(
            f"matrices must have shape (k, p, p), not {tuple(values.shape)}. For one matrix, call "
            "repair or nearest."
        )
    count, p, _ = values.shape
    present = np.ones(count, bool) if parts.present is None else parts.present
    numbers = np.flatnonzero(present)
    own = backend_of(values)
    with own.scope():
        table = as_table(own.xp.reshape(values, (count * p, p)), "matrices").on(backend_name)

    backend = table.backend
    xp = backend.xp
    with backend.scope():
        backend.memory.require(20 * count * p * p, "The stack and its repair", "Pass a part of it.")
        given = xp.reshape(table.values, (count, p, p))
        dtype = float_type(xp, given.dtype)
        chunks = [
            _symmetrised(backend, cast(given[some, ...], dtype), numbers[some], parts)
            for some in slices(backend, count, p * p)
        ]
        return Stack(xp.concat(chunks), numbers, present.size, parts.labels, parts.index)


def _symmetrised(backend: Backend, given: Array, numbers: np.ndarray, parts: _Parts) -> Array:
    """Only a matrix that is not plainly symmetric is checked by itself, as `repair` would."""
    xp = backend.xp
    mirror = xp.matrix_transpose(given)
    roots = xp.sqrt(xp.abs(xp.linalg.diagonal(given)))
    with np.errstate(all="ignore"):  # NaN and infinities fail the test, and are named below
        near = xp.abs(given - mirror) <= _PLAINLY_SYMMETRIC * roots[:, :, None] * roots[:, None, :]
        merged = average(xp, given, mirror)
    for k in where_true(backend, ~xp.all(near, axis=(1, 2))).tolist():
        one = Table(given[k, ...], parts.labels, parts.labels)
        try:
            matrix, _ = as_symmetric(one, f"matrices[{numbers[k]}]")
        except ValueError as error:  # whose advice is for one matrix
            cause = str(error).partition(". ")[0]
            advice = "Mend it, or leave it out."
            if parts.present is not None and "NaN" in cause:
                advice = "Pass matrices.dropna(), or drop the variables that start late."
            raise ValueError(f"{cause}. {advice}") from None
        merged = backend.assign(merged, (k, ...), matrix.dense())
    return merged
