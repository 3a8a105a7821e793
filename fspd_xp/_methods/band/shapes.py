"""The weight of a pair, as a function of u: its distance as a share of the width."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from fspd_xp._backend import Array, Namespace
from fspd_xp._sample.places import TIE


class Shape(NamedTuple):
    """A weight function on 0 ≤ u ≤ 1."""

    weight: Callable[[Namespace, Array], Array]
    #: The same function for tuning: the end of each piece, and its coefficients of u⁻¹, 1, u, ...
    pieces: tuple[tuple[float, tuple[float, ...]], ...]
    #: Up to this many dimensions it is a correlation function, so by Schur's product theorem it
    #: leaves a covariance semidefinite.
    dimensions: int = 0

    @property
    def end(self) -> float:
        """The u beyond which the weight is 0."""
        return self.pieces[-1][0]


def _gaspari_cohn(xp: Namespace, u: Array) -> Array:
    """The taper of Gaspari and Cohn (1999), equation 4.10.

    The outer piece is factored, so that it stays positive under rounding.
    """
    z = 2 * u
    outer = xp.maximum(z, 1.0)
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = ((2 - outer) ** 2) ** 2 * (2 * outer * (outer + 2) - 1) / (24 * outer)
    return xp.where(z <= 1, near, far)


SHAPES = {
    "flat": Shape(lambda xp, u: xp.ones_like(u), ((1 + TIE, (0, 1)),)),
    "trapezoid": Shape(
        lambda xp, u: xp.minimum(2 - 2 * u, 1.0), ((0.5, (0, 1)), (1 - TIE, (0, 2, -2)))
    ),
    "triangle": Shape(lambda xp, u: 1 - u, ((1 - TIE, (0, 1, -1)),), 1),
    "gaspari-cohn": Shape(
        _gaspari_cohn,
        (
            (0.5, (0, 1, 0, -20 / 3, 5, 8, -8)),
            (1 - TIE, (-1 / 3, 4, -10, 20 / 3, 5, -8, 8 / 3)),
        ),
        3,
    ),
}
TAPERS = tuple(name for name in SHAPES if name != "flat")
