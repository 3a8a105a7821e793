"""Tell a ready matrix from data that happens to be square."""

from __future__ import annotations

from typing import NamedTuple

from fspd_xp._backend import Array, Backend, SparseArray, as_float64, float_type, is_sparse
from fspd_xp._errors import warn
from fspd_xp._inputs.labels import aligned
from fspd_xp._inputs.matrix import is_exactly_symmetric
from fspd_xp._inputs.tables import Table
from fspd_xp._matrix.transpose import mirrored_entries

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
        f"x is square and {shape}. Is it a matrix or data? For a ready estimate, call repair, "
        "which has symmetrize; for observations, pass precomputed=False."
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
            f"{name} is square and looks like a ready covariance matrix, but its rows were taken "
            "as observations. Pass the data itself, or call fspd_xp.repair on the matrix."
        )
