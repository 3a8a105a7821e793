"""The thresholding rules. Each is piecewise linear, in the entry and in the threshold."""

from __future__ import annotations

from typing import NamedTuple

from fspd_xp._backend import Array, Backend, DType, Namespace

SCAD_A = 3.7


class Piece(NamedTuple):
    """One linear piece of a thresholding rule T.

    From ``|s| = start * λ`` up to the next piece, ``|T(s)| = slope * |s| - shrink * λ``.
    """

    start: float
    slope: float
    shrink: float


PIECES = {
    "hard": (Piece(1, 1, 0),),
    "soft": (Piece(1, 1, 1),),
    "scad": (
        Piece(1, 1, 1),
        Piece(2, (SCAD_A - 1) / (SCAD_A - 2), SCAD_A / (SCAD_A - 2)),
        Piece(SCAD_A, 1, 0),
    ),
}


def tie_factor(backend: Backend, rule: str, dtype: DType) -> float:
    """Give the factor that moves a threshold just far enough for an equal entry to tie with it.

    Ties are common: the last candidate is an entry, and counts or genotypes give many more.
    Left to rounding, they would make the zeros depend on the tile size and the backend.
    """
    slack = 32 * float(backend.xp.finfo(dtype).eps)
    return 1 - slack if rule == "hard" else 1 + slack


def shrink_survivors(xp: Namespace, rule: str, entries: Array, threshold: Array | float) -> Array:
    """Apply a rule to entries that are known to pass the threshold."""
    if rule == "hard":
        return entries
    sizes = xp.abs(entries)
    result = sizes - threshold
    for start, slope, shrink in PIECES[rule][1:]:
        result = xp.where(sizes > start * threshold, slope * sizes - shrink * threshold, result)
    return xp.copysign(result, entries)


def soft_threshold(xp: Namespace, entries: Array, threshold: Array | float) -> Array:
    """Give sign(s)(|s| − λ)₊, for a number or an array of thresholds λ."""
    return entries - xp.minimum(xp.maximum(entries, -threshold), threshold)
