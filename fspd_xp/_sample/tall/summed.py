"""Rows that are gone, of which each fold's sums of powers are left.

The sums are those of the rows less a fixed shift. The shift is near each column's mean, so that a
large mean costs no digits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64, backend_of
from fspd_xp._sample.data import Data, Window
from fspd_xp._sample.rows import Powers, PowerSums, Rows, powers_up_to
from fspd_xp._sample.spread import Spread
from fspd_xp._sample.tiles import add_up


@dataclass(frozen=True)
class FoldSums:
    """Each fold's whole `PowerSums`, up to the `highest_power` that the method needs."""

    sums: list[PowerSums]
    #: For each fold, on the host: the rows of positive weight, Σ w and Σ w².
    sizes: np.ndarray
    #: NaN until a column has had a value. On the host.
    shift: np.ndarray
    highest_power: int

    @classmethod
    def empty(cls, n_folds: int, p: int, highest_power: int) -> FoldSums:
        """Make the sums of no rows, to which batches are then added."""
        return cls(
            [PowerSums({})] * n_folds, np.zeros((n_folds, 3)), np.full(p, np.nan), highest_power
        )

    def plus(
        self, block: Array, folds: np.ndarray, weights: np.ndarray, has_missing: bool
    ) -> FoldSums:
        """Return new sums that also hold the rows of `block`, each in its fold."""
        backend = backend_of(block)
        xp = backend.xp
        shift = self._shift_for(backend, block, weights)
        on_device = backend.asarray(np.nan_to_num(shift))
        is_weighted = bool(np.any((weights != 1) & (weights != 0)))
        sums = list(self.sums)
        sizes = self.sizes.copy()
        for fold in np.unique(folds[weights > 0]).tolist():
            own = np.flatnonzero((folds == fold) & (weights > 0))
            sizes[fold] += own.size, weights[own].sum(), weights[own] @ weights[own]
            values = as_float64(xp.take(block, backend.asarray(own), axis=0))
            values -= on_device
            rows = Rows(values.T, None, backend.asarray(weights[own]) if is_weighted else None)
            if has_missing:
                is_missing = xp.isnan(values.T)
                rows = rows._replace(
                    values=xp.where(is_missing, 0.0, values.T), seen=as_float64(~is_missing)
                )
            sums[fold] += PowerSums.of(
                backend, rows, rows, powers_up_to(self.highest_power, is_weighted)
            )
        return FoldSums(sums, sizes, shift, self.highest_power)

    def _shift_for(self, backend: Backend, block: Array, weights: np.ndarray) -> np.ndarray:
        """Set the shift of each column that has its first values in `block` to their mean.

        A column's sums are zero until it has a value, so its shift is free until then.
        """
        if not np.isnan(self.shift).any():
            return self.shift
        rows = backend.to_host(block)[weights > 0].astype(float)
        weights = np.where(np.isnan(rows), 0.0, weights[weights > 0, None])
        with np.errstate(invalid="ignore"):
            means = np.nansum(rows * weights, axis=0) / weights.sum(axis=0)
        return np.where(np.isnan(self.shift), means, self.shift)

    def total(self, backend: Backend, exponent: int, k: int = 1) -> np.ndarray:
        """Give each column's Σ wᵏ · y^exponent over all folds, on the host."""
        own = (
            each.own_sum(backend.xp, self.shift.size, exponent, k)
            for each in self.sums
            if each.terms
        )
        return backend.to_host(add_up(own))

    def means(self, backend: Backend) -> np.ndarray:
        """Give each column's mean, or NaN if it has no values."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.shift + self.total(backend, 1) / self.total(backend, 0))

    def as_state(self) -> dict[str, Any]:
        """Give the fields in plain types, for a pickle."""
        return vars(self) | {"sums": [each.terms for each in self.sums]}

    @classmethod
    def of_state(cls, state: dict[str, Any]) -> FoldSums:
        """Rebuild the sums from the plain types of `as_state`."""
        return replace(cls(**state), sums=list(map(PowerSums, state["sums"])))


@dataclass(frozen=True, kw_only=True)
class SummedData(Data):
    """Data of which only the sums are left.

    `values` has no rows, and only gives the dtype, the device and the number of columns.
    """

    folds: FoldSums
    has_weights: bool
    n_dropped: int
    streamed: bool = field(default=True)

    @property
    def n(self) -> int:
        return int(self.folds.sizes[:, 0].sum())

    @property
    def rows_dropped(self) -> int:
        return self.n_dropped

    @property
    def is_weighted(self) -> bool:
        return self.has_weights

    @property
    def has_rows(self) -> bool:
        return False

    def windows(self, length: int) -> Iterator[Window]:
        raise ValueError("This needs the rows again, and partial_fit has only their sums. Use fit.")

    @property
    def masses(self) -> np.ndarray:
        """Each fold's rows, Σ w and Σ w², for weights with a mean of 1."""
        return self.folds.sizes / self._mean_weight ** np.arange(3)

    @property
    def _mean_weight(self) -> float:
        return float(self.folds.sizes[:, 1].sum()) / self.n

    def spread(self) -> Spread:
        """Work out the spread of the fitted columns, on the host."""
        backend = backend_of(self.values)
        fitted = self.columns.fitted
        keys = [(2, 1), (1, 1), (0, 1), (0, 2)]
        totals = [self.folds.total(backend, *key) / self._mean_weight ** key[1] for key in keys]
        squares, sums, mass, mass_2 = np.array(totals)[:, fitted]
        means = self.folds.shift[fitted] + sums / mass
        return Spread(means, squares - sums * sums / mass, mass, mass_2, np.ones_like(mass))

    def power_sums(self, backend: Backend, factors: np.ndarray) -> list[PowerSums]:
        """Give each fold's sums as a store keeps them: of the fitted columns times `factors`."""
        index = backend.asarray(self.columns.fitted)
        scale = backend.asarray(factors[:, None])

        def normalised(powers: Powers, sums: Array) -> Array:
            if not self.has_missing:  # if only columns that are set aside had any
                sums = sums[: None if powers.left else 1, : None if powers.right else 1]
            return sums * self._mean_weight**-powers.k

        # A fold whose weights were all 1 lacks their other powers, which now differ.
        of_weights = [(0, 0, 0), (0, 0, 2)] if self.has_weights else []
        folds = (
            PowerSums({key: own[key] for key in [*own.terms, *of_weights]})
            for own in self.folds.sums
        )
        return [own.among(backend.xp, index).changed(normalised).scaled(scale) for own in folds]
