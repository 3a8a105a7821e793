"""The training and test rows of each fold, on the host."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Splits:
    """Folds of `n` rows.

    Where each fold trains on all the other rows, `labels` says everything, in a byte a row.
    Any other folds are `pairs` of training and test rows.
    """

    n: int
    count: int
    labels: np.ndarray | None = None
    pairs: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    seed: int | None = None  # if they were drawn at random

    @classmethod
    def of_labels(cls, labels: np.ndarray) -> Splits:
        """Hold out the rows of each label in turn."""
        names = np.unique(labels)
        numbers = np.searchsorted(names, labels).astype(np.min_scalar_type(names.size))
        return cls(labels.size, names.size, numbers)

    @classmethod
    def of_pairs(cls, n: int, pairs: list[tuple[np.ndarray, np.ndarray]]) -> Splits:
        """Any training and test rows."""
        groups = [[test for _, test in pairs], *pairs]
        if not all(np.array_equal(np.sort(np.concatenate(g)), np.arange(n)) for g in groups):
            return cls(n, len(pairs), pairs=tuple(pairs))
        labels = np.empty(n, int)
        for fold, (_, test) in enumerate(pairs):
            labels[test] = fold
        return cls.of_labels(labels)

    @classmethod
    def random(cls, n: int, n_folds: int, seed: int) -> Splits:
        """Folds of nearly equal size."""
        labels = np.tile(np.arange(n_folds, dtype=np.min_scalar_type(n_folds)), n // n_folds + 1)
        np.random.default_rng(seed).shuffle(labels[:n])
        return cls(n, n_folds, labels[:n], seed=seed)

    def _side(self, held_out: bool) -> tuple[np.ndarray, ...]:
        if self.labels is None:
            return tuple(pair[held_out] for pair in self.pairs)
        return tuple(np.flatnonzero((self.labels == f) == held_out) for f in range(self.count))

    @functools.cached_property
    def train(self) -> tuple[np.ndarray, ...]:
        """Each fold's training rows."""
        return self._side(False)

    @functools.cached_property
    def test(self) -> tuple[np.ndarray, ...]:
        """Each fold's test rows."""
        return self._side(True)

    def sides(self, fold: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the rows' `values` that one fold trains on, and those that it tests on."""
        if self.labels is None:
            return values[self.pairs[fold][0]], values[self.pairs[fold][1]]
        return values[self.labels != fold], values[self.labels == fold]

    def at_least(self, n_folds: int) -> Splits:
        """More folds, if these are random ones and there are rows enough."""
        n_folds = min(n_folds, self.n // 2)
        if self.seed is None or n_folds <= self.count:
            return self
        return Splits.random(self.n, n_folds, self.seed)

    def within(self, rows: np.ndarray) -> Splits:
        """Folds of some of the rows, numbered anew: the user's own, if enough are left."""
        sides = (
            (np.flatnonzero(np.isin(rows, train)), np.flatnonzero(np.isin(rows, test)))
            for train, test in zip(self.train, self.test, strict=True)
        )
        usable = [pair for pair in sides if min(side.size for side in pair) >= 2]
        if self.seed is None and usable:
            return Splits.of_pairs(rows.size, usable)
        return Splits.random(rows.size, min(self.count, rows.size), self.seed or 0)

    def laid_out(self) -> Splits:
        """The same folds, for data whose rows follow `layout`."""
        place = np.argsort(np.asarray(self.layout()), axis=None)
        pairs = tuple((place[a], place[b]) for a, b in zip(self.train, self.test, strict=True))
        return Splits(self.n, self.count, pairs=pairs)

    def layout(self) -> np.ndarray | None:
        """Rows in fold order, (folds, longest), padded with `n`.

        None unless each fold trains on all the other rows and the padding is modest: only
        then does one Gram product serve all folds.
        """
        longest = max(rows.size for rows in self.test)
        if self.labels is None or longest * self.count > 1.5 * self.n:
            return None
        return np.stack(
            [np.pad(r, (0, longest - r.size), constant_values=self.n) for r in self.test]
        )
