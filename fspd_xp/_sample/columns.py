"""The user's columns: their names, and which of them the fit sets aside."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array, spread_rows, to_host
from fspd_xp._errors import Labels
from fspd_xp._matrix import Structured


@dataclass(frozen=True)
class Columns:
    """The user's columns: their labels, and which of them are set aside as constant or empty.

    A column that is constant, or empty (with fewer than two values), is set aside. The fit leaves
    it out, and it comes back uncorrelated with the rest. The arrays have an entry for each of the
    user's columns.
    """

    labels: Labels | None
    library: str  # of the frames that are given back
    constant: np.ndarray
    empty: np.ndarray
    #: The one value that a column has if it is set aside, or 0 if it has none.
    levels: np.ndarray

    @classmethod
    def all_fitted(
        cls, count: int, labels: Labels | None = None, library: str = "pandas"
    ) -> Columns:
        """Describe columns of which none is set aside."""
        nowhere = np.zeros(count, bool)
        return cls(labels, library, nowhere, nowhere, np.zeros(count))

    @property
    def count(self) -> int:
        """The number of the user's columns."""
        return self.constant.size

    @functools.cached_property
    def fitted(self) -> np.ndarray:
        """The positions of the columns that are not set aside."""
        return np.flatnonzero(~(self.constant | self.empty))

    @property
    def has_set_aside(self) -> bool:
        """Whether the fit leaves out any column."""
        return self.fitted.size < self.count

    @functools.cached_property
    def fitted_labels(self) -> Labels | None:
        """Names for the fitted columns in a message: their labels, or their places in the input."""
        if not self.has_set_aside:
            return self.labels
        labels = self.labels or range(self.count)
        return tuple(labels[i] for i in self.fitted.tolist())

    def widen(self, own: Array | float, others: np.ndarray | float) -> np.ndarray:
        """Make a host vector over all columns, from values for the fitted ones and the others."""
        vector = np.array(np.broadcast_to(others, self.count), np.float64)
        vector[self.fitted] = own if isinstance(own, float) else to_host(own)
        return vector

    def put_back(self, estimate: Structured, floor: float, typical: float) -> Structured:
        """Widen an estimate to all columns. Constant ones get the variance `floor`.

        Nothing is known of an empty one. It gets a `typical` variance, since a small one would
        make it look riskless.
        """
        part = estimate.part
        backend = part.backend
        # Rounding to the result's dtype must not take a variance below the floor.
        if part.dtype == backend.xp.float32 and float(np.float32(floor)) < floor:
            floor = float(np.nextafter(np.float32(floor), np.float32(np.inf)))
        diagonal = self.widen(part.diagonal, np.where(self.empty, typical, floor))
        part = part.embedded(self.fitted, backend.asarray(diagonal, part.dtype))
        if estimate.loadings is None:
            return Structured(part)
        return Structured(part, spread_rows(backend, estimate.loadings, self.fitted, self.count))
