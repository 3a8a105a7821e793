"""Warn of outliers that carry most of a variance, and of those that `robust` has erased."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp._backend import HOST, Array, backend_of, to_host, where_true
from fspd_xp._errors import name_columns, warn
from fspd_xp._sample.cleaning import ERASED_FROM, Cleaning, RobustSpread
from fspd_xp._sample.data import Data
from fspd_xp._sample.spread import Spread

#: The mean absolute deviation is 0.8 standard deviations for normal data, and under this many if a
#: few values carry half of the variance. Only such columns are read again.
SUSPECT_BELOW = 0.66
_MOST_VALUES = 1_000_000
_FEWEST_COLUMNS = 4
#: A stock's worst day can be 25 robust deviations out. A split, or a code like -999, is further.
_OUTLIER_FROM = 30
#: With fewer rows, a robust deviation can be tiny by chance.
FEWEST_ROWS = 20
#: The share of a column that is few enough to be errors.
_FEW = 0.05
#: `robust` may take most of a variance in silence if it changes at most this share, or two values.
_ISOLATED = 0.01
_LEAST_KEPT = 0.25


class FarValues(NamedTuple):
    """A tally of the values beyond `ERASED_FROM` robust deviations, to which rows can be added.

    Each field is a host array with an entry for each column.
    """

    medians: np.ndarray
    deviations: np.ndarray
    is_exempt: np.ndarray  # from robust=True
    is_count: np.ndarray
    number: np.ndarray
    squares: np.ndarray  # Σ w (x − median)²
    worst: np.ndarray  # the farthest value
    row: np.ndarray  # of that value
    runner_up: np.ndarray  # the farthest of those that differ from it

    @classmethod
    def none_yet(cls, block: np.ndarray, weights: np.ndarray | None) -> FarValues:
        """Start a tally, with the spread of these (rows, columns)."""
        with np.errstate(all="ignore"):
            spread = RobustSpread.of(
                HOST, HOST.asarray(block), None if weights is None else HOST.asarray(weights)
            )
        medians = np.asarray(spread.medians)
        is_count = ~np.any((block < 0) | (block % 1 > 0), axis=0)
        zero = np.zeros(medians.size)
        return cls(
            medians,
            np.asarray(spread.deviations),
            np.asarray(spread.is_exempt),
            is_count,
            zero,
            zero,
            medians,
            zero,
            medians,
        )

    def plus(self, block: Array, weights: np.ndarray, first_row: int = 0) -> FarValues:
        """Add some rows, of which only the columns with far values leave their device."""
        backend = backend_of(block)
        xp = backend.xp
        reach = ERASED_FROM * self.deviations
        is_far = (block > backend.asarray(self.medians + reach)) | (
            block < backend.asarray(self.medians - reach)
        )
        columns = where_true(backend, xp.any(is_far, axis=0))
        if not columns.size:
            return self
        tally = FarValues._make(part.copy() for part in self)
        for k, values in zip(
            columns,
            backend.to_host(xp.take(block, backend.asarray(columns), axis=1)).T,
            strict=True,
        ):
            rows = np.flatnonzero((np.abs(values - self.medians[k]) > reach[k]) & (weights > 0))
            # The two farthest values so far compete with the new ones, which start at index 2.
            far = np.r_[self.worst[k], self.runner_up[k], values[rows]]
            distances = np.abs(far - self.medians[k])
            tally.number[k] += rows.size
            tally.squares[k] += weights[rows] @ np.minimum(distances[2:], 1e150) ** 2
            if (at := np.argmax(distances)) >= 2:
                tally.worst[k], tally.row[k] = far[at], first_row + rows[at - 2]
            tally.runner_up[k] = far[np.argmax(np.where(far == far[at], -1, distances))]
        return tally

    def among(self, columns: np.ndarray) -> FarValues:
        """Take some of the columns."""
        return FarValues._make(part[columns] for part in self)

    @property
    def distances(self) -> np.ndarray:
        """How far out each column's worst value lies, in robust deviations."""
        return np.asarray(np.abs(self.worst - self.medians) / self.deviations)

    def look_like_errors(self, squares: np.ndarray, n: int) -> np.ndarray:
        """Say for each column whether a few of its `n` values make most of its sum of `squares`."""
        # Counts have long tails of their own, so only a code such as 999 is taken for an error.
        is_nines = np.log10(np.abs(self.worst) + 1) % 1 == 0
        is_code = is_nines & (self.worst > 5 * self.runner_up)
        dominate = (self.number <= _FEW * n) & (self.squares > squares / 2)
        return np.asarray(dominate & (self.distances > _OUTLIER_FROM) & (is_code | ~self.is_count))


def _suspects(data: Data, spread: Spread) -> np.ndarray:
    """Choose the columns that are worth reading again."""
    with np.errstate(all="ignore"):  # a constant column has no evenness
        evenness = np.asarray(spread.evenness)
    is_suspect = evenness < SUSPECT_BELOW
    if data.cleaning is not None and is_suspect.any():
        is_suspect &= to_host(data.cleaning.spread.is_exempt)
    suspects = np.flatnonzero(is_suspect)
    most = max(_FEWEST_COLUMNS, _MOST_VALUES // data.n)
    return np.sort(suspects[np.argsort(evenness[suspects], kind="stable")[:most]])


def warn_of_outliers(data: Data, spread: Spread) -> None:
    """Name the worst value, if a few carry most of a variance. `spread` is on the host."""
    if data.cleaning is not None:
        _warn_of_erasing(data, data.cleaning, spread)
    if data.n < FEWEST_ROWS:
        return
    if data.has_rows:
        if not (columns := _suspects(data, spread)).size:
            return
        block = data.columns_on_host(columns)[: data.n - data.made_up_rows]
        weights = None if data.weights is None else data.weights[: len(block)]
        tally = FarValues.none_yet(block, weights)
        tally = tally.plus(HOST.asarray(block), np.ones(len(block)) if weights is None else weights)
    elif data.far_values is not None:
        columns = np.arange(data.p)
        tally = FarValues._make(data.far_values).among(data.columns.fitted)
    else:
        return

    found = np.flatnonzero(tally.look_like_errors(np.asarray(spread.squares)[columns], data.n))
    if not found.size:
        return
    k = found[np.argmax(tally.distances[found])]
    others = f", and of at least {found.size - 1:,} more" if found.size > 1 else ""
    advice = "correct them, or set them to NaN"
    if data.cleaning is None and not tally.is_exempt[k]:
        advice = "correct them or pass robust=True" + ("" if data.has_rows else " to fit")
    warn(
        f"A few outliers carry most of the variance of one column{others}. The worst is "
        f"{tally.worst[k]:.6g} at {data.cell(int(tally.row[k]), int(columns[k]))}, "
        f"{tally.distances[k]:,.0f} robust deviations from the median. If they are errors, "
        f"{advice}."
    )


def _warn_of_erasing(data: Data, cleaning: Cleaning, spread: Spread) -> None:
    """Name the columns that lose most of their variance to more than an isolated error."""
    many_in_a_full_column = max(2, int(_ISOLATED * data.n)) + 1
    # In a short history, each value is a larger share of all that is known.
    mass = np.asarray(spread.mass)
    are_many = cleaning.wild_cells >= many_in_a_full_column * (mass / mass.max())
    if not (erased := np.flatnonzero(are_many & (cleaning.share_kept < _LEAST_KEPT))).size:
        return
    erased = erased[np.argsort(cleaning.share_kept[erased], kind="stable")]
    names = name_columns(erased, data.columns.fitted_labels)
    warn(
        f"robust=True took most of the variance of {names}. As little as "
        f"{cleaning.share_kept[erased[0]]:.2g} of it is left, where the outliers are "
        f"{cleaning.wild_cells[erased[0]]:,} of the values. If those are real, as spikes or rare "
        "variants are, leave robust=False."
    )
