"""Rows that are gone, of which each fold's sums of powers are left.

The sums are those of store.py, of the rows less a fixed shift. The shift is near each column's
mean, so that a large mean costs no digits.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64, backend_of
from fspd_xp._sample.data import Data, Window
from fspd_xp._sample.rows import Powers, Rows
from fspd_xp._sample.spread import Spread
from fspd_xp._sample.tiles import add_up

#: By `Powers`, as plain tuples so that a pickle names no private class. See `Rows.power_sum`.
PowerSums = dict[tuple[int, int, int], Array]
_OF_WEIGHTS = ((0, 0, 0), (0, 0, 2))


@dataclass(frozen=True)
class FoldSums:
    """Only the sums whose left power is the larger are kept. The others are their transposes."""

    sums: list[PowerSums]
    #: For each fold, on the host: the rows of positive weight, Σ w and Σ w².
    sizes: np.ndarray
    #: NaN until a column has had a value. On the host.
    shift: np.ndarray
    highest_power: int

    @classmethod
    def empty(cls, n_folds: int, p: int, highest_power: int) -> FoldSums:
        """Of no rows."""
        return cls(
            [{} for _ in range(n_folds)], np.zeros((n_folds, 3)), np.full(p, np.nan), highest_power
        )

    def plus(
        self, block: Array, folds: np.ndarray, weights: np.ndarray, has_gaps: bool
    ) -> FoldSums:
        """With some more rows, each in its fold. These sums stay as they are."""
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
            if has_gaps:
                is_gap = xp.isnan(values.T)
                rows = rows._replace(
                    values=xp.where(is_gap, 0.0, values.T), seen=as_float64(~is_gap)
                )
            sums[fold] = self._added(backend, sums[fold], rows)
        return FoldSums(sums, sizes, shift, self.highest_power)

    def _shift_for(self, backend: Backend, block: Array, weights: np.ndarray) -> np.ndarray:
        """A column's sums are zero until it has a value, so its shift can be set then."""
        if not np.isnan(self.shift).any():
            return self.shift
        rows = backend.to_host(block)[weights > 0].astype(float)
        weights = np.where(np.isnan(rows), 0.0, weights[weights > 0, None])
        with np.errstate(invalid="ignore"):
            means = np.nansum(rows * weights, axis=0) / weights.sum(axis=0)
        return np.where(np.isnan(self.shift), means, self.shift)

    def _added(self, backend: Backend, old: PowerSums, rows: Rows) -> PowerSums:
        pairs = itertools.combinations_with_replacement(range(self.highest_power + 1), 2)
        new = {
            (high, low, 1): rows.power_sum(backend, rows, Powers(high, low)) for low, high in pairs
        }
        # Without weights, every power of them has the same sum.
        for key in _OF_WEIGHTS if rows.weights is not None or _OF_WEIGHTS[0] in old else ():
            new[key] = rows.power_sum(backend, rows, Powers(*key))
        if not old:
            return new
        # The first gap widens a sum of shape (p, 1) or (1, 1), by broadcasting.
        return {key: term + old.get(key, old[0, 0, 1]) for key, term in new.items()}

    def total(self, backend: Backend, left: int, right: int, k: int = 1) -> np.ndarray:
        """For each column by itself, over all folds, on the host."""
        p = self.shift.size
        whole = add_up(own.get((left, right, k), own[0, 0, 1]) for own in self.sums if own)
        return backend.to_host(backend.xp.linalg.diagonal(backend.xp.broadcast_to(whole, (p, p))))

    def means(self, backend: Backend) -> np.ndarray:
        """NaN for a column without values."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.shift + self.total(backend, 1, 0) / self.total(backend, 0, 0))


@dataclass(frozen=True, kw_only=True)
class SummedData(Data):
    """`values` has no rows, and only gives the dtype, the device and the number of columns."""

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
        """On the host."""
        backend = backend_of(self.values)
        keys = [(1, 1, 1), (1, 0, 1), (0, 0, 1), (0, 0, 2)]
        totals = [self.folds.total(backend, *key) / self._mean_weight ** key[2] for key in keys]
        squares, sums, mass, mass_2 = np.array(totals)[:, self._columns]
        squares = squares - sums * sums / mass
        means = self.folds.shift[self._columns] + sums / mass
        return Spread(means, squares, mass, mass_2, variation=np.ones_like(squares))

    @property
    def _columns(self) -> Any:
        return slice(None) if self.kept_columns is None else self.kept_columns

    def power_sums(self, backend: Backend, factors: np.ndarray) -> list[dict[Powers, Array]]:
        """Each fold's, as a store keeps them: of the columns that count, each times its factor."""
        xp = backend.xp
        index = backend.asarray(np.arange(self.values.shape[1])[self._columns])
        scale = backend.asarray(factors)

        def converted(powers: Powers, sums: Array) -> Array:
            for axis in (0, 1):
                if sums.shape[axis] > 1:
                    sums = xp.take(sums, index, axis=axis)
            if not self.has_gaps:  # if only columns that do not count had any
                sums = sums[: None if powers.left else 1, : None if powers.right else 1]
            sums = sums * self._mean_weight**-powers.k
            sums = sums * scale[:, None] ** powers.left if powers.left else sums
            return sums * scale**powers.right if powers.right else sums

        def of_fold(own: PowerSums) -> dict[Powers, Array]:
            own = dict.fromkeys(_OF_WEIGHTS if self.has_weights else (), own[0, 0, 1]) | own
            found = {Powers(*key): converted(Powers(*key), sums) for key, sums in own.items()}
            return {
                Powers(right, left, k): sums.T for (left, right, k), sums in found.items()
            } | found

        return list(map(of_fold, self.folds.sums))
