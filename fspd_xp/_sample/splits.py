"""The training and test rows of each fold, on the host."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: Folds are padded to one length only if that adds at most this share of rows.
_MOST_PADDING = 0.5
#: A fold does not train on so many rows beside its run of test rows, which would give those away.
_MARGIN_ROWS = 3


DEFAULT_FOLDS = 5


def contiguous_cv(n_folds: int) -> str:
    """The value of `cv` for so many runs of neighbouring rows."""
    return "contiguous" if n_folds == DEFAULT_FOLDS else f"contiguous:{n_folds}"


class Split(NamedTuple):
    """One fold: its training rows and its test rows, or some values of them."""

    train: np.ndarray
    test: np.ndarray


@dataclass(frozen=True)
class Splits:
    """The folds of cross-validation, for `n` rows.

    Where each fold trains on all the other rows, `labels` gives each row's fold, in a byte a row.
    Any other folds are listed in `pairs`.
    """

    n: int
    count: int
    labels: np.ndarray | None = None
    pairs: tuple[Split, ...] = ()
    #: The seed, if the folds were drawn at random.
    seed: int | None = None
    #: Whether they were made as runs of neighbouring rows.
    is_contiguous: bool = False

    @classmethod
    def of_labels(cls, labels: np.ndarray) -> Splits:
        """Hold out the rows of each label in turn."""
        names = np.unique(labels)
        numbers = np.searchsorted(names, labels).astype(np.min_scalar_type(names.size))
        return cls(labels.size, names.size, numbers)

    @classmethod
    def of_pairs(cls, n: int, pairs: list[Split]) -> Splits:
        """Make folds from listed training and test rows, which need not be a partition."""

        def cover_each_row_once(parts: list[np.ndarray]) -> bool:
            return np.array_equal(np.sort(np.concatenate(parts)), np.arange(n))

        tests_partition = cover_each_row_once([pair.test for pair in pairs])
        if not (tests_partition and all(cover_each_row_once(list(pair)) for pair in pairs)):
            return cls(n, len(pairs), pairs=tuple(pairs))
        labels = np.empty(n, int)
        for fold, pair in enumerate(pairs):
            labels[pair.test] = fold
        return cls.of_labels(labels)

    @classmethod
    def random(cls, n: int, n_folds: int, seed: int) -> Splits:
        """Shuffled folds of nearly equal size."""
        names = np.arange(n_folds, dtype=np.min_scalar_type(n_folds))
        labels = np.tile(names, n // n_folds + 1)[:n]
        np.random.default_rng(seed).shuffle(labels)
        return cls(n, n_folds, labels, seed=seed)

    @classmethod
    def contiguous(cls, n: int, n_folds: int, weights: np.ndarray | None = None) -> Splits:
        """Cut the rows into runs of nearly equal size, or of nearly equal weight."""
        labels = np.arange(n) * n_folds // n
        if weights is not None:
            before = np.cumsum(weights) - weights / 2
            starts = np.searchsorted(before, weights.sum() * np.arange(n_folds) / n_folds)
            # Each run keeps two rows, however heavy they are.
            two_each = 2 * np.arange(n_folds)
            starts = two_each + np.clip(
                np.maximum.accumulate(starts - two_each), 0, n - 2 * n_folds
            )
            labels = np.searchsorted(starts, np.arange(n), "right") - 1
        return cls(n, n_folds, labels.astype(np.min_scalar_type(n_folds)), is_contiguous=True)

    def with_margins(self) -> Splits:
        """Take a few rows on each side of a contiguous fold out of its training rows."""
        pairs = []
        for train, test in zip(self.train, self.test, strict=True):
            margin = min(_MARGIN_ROWS, train.size // 8)
            is_apart = (train < test[0] - margin) | (train > test[-1] + margin)
            pairs.append(Split(train[is_apart], test))
        return Splits(self.n, self.count, pairs=tuple(pairs))

    def keeping_together(self, groups: np.ndarray, weights: np.ndarray | None) -> Splits:
        """Move the rows of each group into one fold. A row that is alone in its group stays."""
        assert self.labels is not None
        weights = np.ones(self.n) if weights is None else weights
        is_alone = np.bincount(groups)[groups] == 1
        loads = np.bincount(self.labels[is_alone], weights[is_alone], self.count).astype(float)
        masses = np.bincount(groups, np.where(is_alone, 0.0, weights))
        fold_of = np.zeros(masses.size, int)
        for group in np.argsort(-masses, kind="stable")[: np.count_nonzero(masses)]:
            fold_of[group] = np.argmin(loads)
            loads[fold_of[group]] += masses[group]
        labels = np.where(is_alone, self.labels, fold_of[groups])
        # A fold that is left with one row joins the largest.
        sizes = np.bincount(labels)
        labels[sizes[labels] < 2] = np.argmax(sizes)
        grouped = Splits.of_labels(labels)
        return grouped if grouped.count > 1 else self

    @functools.cached_property
    def train(self) -> tuple[np.ndarray, ...]:
        """Each fold's training rows."""
        if self.labels is None:
            return tuple(pair.train for pair in self.pairs)
        return tuple(np.flatnonzero(self.labels != fold) for fold in range(self.count))

    @functools.cached_property
    def test(self) -> tuple[np.ndarray, ...]:
        """Each fold's test rows."""
        if self.labels is None:
            return tuple(pair.test for pair in self.pairs)
        return tuple(np.flatnonzero(self.labels == fold) for fold in range(self.count))

    def divide(self, fold: int, values: np.ndarray) -> Split:
        """Divide the rows' `values` as one fold divides the rows."""
        if self.labels is None:
            return Split(values[self.train[fold]], values[self.test[fold]])
        return Split(values[self.labels != fold], values[self.labels == fold])

    def _remade(self, n: int, n_folds: int) -> Splits:
        """Folds of the same kind, for another number of rows or of folds."""
        if self.is_contiguous:
            return Splits.contiguous(n, n_folds)
        return Splits.random(n, n_folds, self.seed or 0)

    @property
    def _are_the_users(self) -> bool:
        return self.seed is None and not self.is_contiguous

    def at_least(self, n_folds: int) -> Splits:
        """Raise the number of folds, as far as the rows allow, unless the user listed them."""
        n_folds = min(n_folds, self.n // 2)
        if self._are_the_users or n_folds <= self.count:
            return self
        return self._remade(self.n, n_folds)

    def layout(self) -> np.ndarray | None:
        """The rows in fold order, as (folds, longest fold), padded with the index `n`.

        None unless each fold trains on all the other rows and the padding is modest. Only then
        does one Gram product serve all folds.
        """
        longest = max(rows.size for rows in self.test)
        if self.labels is None or longest * self.count > (1 + _MOST_PADDING) * self.n:
            return None
        padded = [np.pad(r, (0, longest - r.size), constant_values=self.n) for r in self.test]
        return np.stack(padded)
