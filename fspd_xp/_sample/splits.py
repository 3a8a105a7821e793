"""The training and test rows of each fold, on the host."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Splits:
    """Training and test rows for each fold."""

    n: int
    train: tuple[np.ndarray, ...]
    test: tuple[np.ndarray, ...]
    seed: int | None = None  # if they were drawn at random

    @classmethod
    def of_labels(cls, labels: np.ndarray) -> Splits:
        """Hold out the rows of each label in turn."""
        held = [labels == fold for fold in np.unique(labels)]
        train, test = (tuple(np.flatnonzero(rows == side) for rows in held) for side in (0, 1))
        return cls(labels.size, train, test)

    @classmethod
    def random(cls, n: int, n_folds: int, seed: int) -> Splits:
        """Folds of nearly equal size."""
        labels = np.random.default_rng(seed).permutation(n) % n_folds
        return replace(cls.of_labels(labels), seed=seed)

    def at_least(self, n_folds: int) -> Splits:
        """More folds, if these are random ones and there are rows enough."""
        n_folds = min(n_folds, self.n // 2)
        if self.seed is None or n_folds <= len(self.test):
            return self
        return Splits.random(self.n, n_folds, self.seed)

    def within(self, rows: np.ndarray) -> Splits:
        """Folds of some of the rows, numbered anew: the user's own, if enough are left."""
        sides = (
            [np.flatnonzero(np.isin(rows, side)) for side in pair]
            for pair in zip(self.train, self.test, strict=True)
        )
        usable = [pair for pair in sides if min(side.size for side in pair) >= 2]
        if self.seed is None and usable:
            train, test = zip(*usable, strict=True)
            return Splits(rows.size, train, test)
        return Splits.random(rows.size, min(len(self.test), rows.size), self.seed or 0)

    def laid_out(self) -> Splits:
        """The same folds, for data whose rows follow `layout`."""
        place = np.argsort(np.asarray(self.layout()), axis=None)
        train, test = (tuple(place[rows] for rows in side) for side in (self.train, self.test))
        return replace(self, train=train, test=test)

    def layout(self) -> np.ndarray | None:
        """Rows in fold order, (folds, longest), padded with `n`.

        None unless each fold trains on all the other rows and the padding is modest: only
        then does one Gram product serve all folds.
        """
        longest = max(rows.size for rows in self.test)
        everything = np.arange(self.n)
        groups = [self.test, *zip(self.train, self.test, strict=True)]
        if longest * len(self.test) > 1.5 * self.n or not all(
            np.array_equal(np.sort(np.concatenate(group)), everything) for group in groups
        ):
            return None
        return np.stack(
            [np.pad(r, (0, longest - r.size), constant_values=self.n) for r in self.test]
        )
