"""The training and test rows of each fold, on the host."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Splits:
    """Training and test rows for each fold."""

    n: int
    train: tuple[np.ndarray, ...]
    test: tuple[np.ndarray, ...]

    @classmethod
    def of_labels(cls, labels: np.ndarray) -> Splits:
        """Hold out the rows of each label in turn."""
        held = [labels == fold for fold in np.unique(labels)]
        train, test = (tuple(np.flatnonzero(rows == side) for rows in held) for side in (0, 1))
        return cls(labels.size, train, test)

    @classmethod
    def random(cls, n: int, n_folds: int, seed: int) -> Splits:
        """Folds of nearly equal size."""
        return cls.of_labels(np.random.default_rng(seed).permutation(n) % n_folds)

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
