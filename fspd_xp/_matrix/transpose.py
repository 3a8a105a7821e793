"""Compare a sparse matrix with its transpose."""

from __future__ import annotations

from typing import NamedTuple

from fspd_xp._backend import Array, Backend, SparseArray, cast, zeros


class Mirrored(NamedTuple):
    """The places where aᵢⱼ or aⱼᵢ is stored, and both values."""

    rows: Array
    cols: Array
    own: Array
    mirror: Array


def mirrored_entries(backend: Backend, matrix: SparseArray) -> Mirrored | None:
    """The entries of a canonical CSR array beside their mirrors; None if they are all equal."""
    xp = backend.xp
    mirror = backend.transposed(matrix)
    parts = ("indptr", "indices", "data")
    if all(bool(xp.all(getattr(matrix, part) == getattr(mirror, part))) for part in parts):
        return None

    size = matrix.shape[0]
    own_places, mirror_places = (
        cast(backend.row_indices(side), xp.int64) * size + side.indices for side in (matrix, mirror)
    )
    places = xp.sort(xp.unique_values(xp.concat([own_places, mirror_places])))

    def spread(stored_at: Array, values: Array) -> Array:
        everywhere = zeros(backend, places.shape[0], matrix.dtype)
        everywhere[xp.searchsorted(places, stored_at)] = values
        return everywhere

    return Mirrored(
        rows=cast(places // size, xp.int32),
        cols=cast(places % size, xp.int32),
        own=spread(own_places, matrix.data),
        mirror=spread(mirror_places, mirror.data),
    )
