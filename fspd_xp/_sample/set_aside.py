"""Columns without spread. The fit leaves them out, and they come back without links."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array, Backend, cast, to_host
from fspd_xp._matrix import Structured


@dataclass(frozen=True)
class SetAside:
    """Masks over the user's columns. An empty column has fewer than two values."""

    constant: np.ndarray
    empty: np.ndarray
    #: The one value that each such column has, or 0 if it has none.
    levels: np.ndarray

    @functools.cached_property
    def fitted(self) -> np.ndarray:
        """The positions of the other columns."""
        return np.flatnonzero(~(self.constant | self.empty))

    def widen(self, backend: Backend, own: Array | float, others: np.ndarray | float) -> Array:
        """A vector over all columns, from its values for the fitted ones and for the others."""
        vector = np.array(np.broadcast_to(others, self.constant.shape), np.float64)
        vector[self.fitted] = own if isinstance(own, float) else to_host(own)
        return backend.asarray(vector)

    def put_back(self, estimate: Structured, floor: float, typical: float) -> Structured:
        """The estimate over all columns. Constant ones get the variance `floor`.

        Nothing is known of an empty one. It gets a `typical` variance, since a small one would
        make it look riskless.
        """
        part = estimate.part
        backend = part.backend
        # Rounding to the result's dtype must not take a variance below the floor.
        if part.dtype == backend.xp.float32 and float(np.float32(floor)) < floor:
            floor = float(np.nextafter(np.float32(floor), np.float32(np.inf)))
        diagonal = self.widen(backend, part.diagonal, np.where(self.empty, typical, floor))
        part = part.embedded(self.fitted, cast(diagonal, part.dtype))
        if estimate.loadings is None:
            return Structured(part)
        xp = backend.xp
        zero_row = xp.zeros_like(estimate.loadings[:1, :])
        source = np.full(self.constant.size, self.fitted.size)
        source[self.fitted] = np.arange(self.fitted.size)
        padded = xp.concat([estimate.loadings, zero_row])
        return Structured(part, xp.take(padded, backend.asarray(source), axis=0))
