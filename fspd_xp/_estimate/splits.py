"""Turn the `cv` argument into training and test rows, on the host."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp._backend.choose import to_host
from fspd_xp._backend.operands import dense_values


@dataclass(frozen=True)
class Splits:
    """Training and test rows for each fold."""

    n: int
    train: tuple[np.ndarray, ...]
    test: tuple[np.ndarray, ...]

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


def make_splits(cv: Any, seed: int, n: int, kept: np.ndarray | None = None) -> Splits:
    """Split `n` rows. `kept` marks which of the user's rows they are, if some were dropped."""
    if isinstance(cv, numbers.Integral) and not isinstance(cv, bool):
        n_folds = int(cv)
        if n_folds < 2:
            raise ValueError(f"cv must be at least 2 folds, not {cv}.")
        if n < 2 * n_folds:
            fewer = f"cv={n // 2}, or " if n >= 4 else ""
            raise ValueError(
                f"cv={cv} needs at least {2 * n_folds} rows, two in each fold, and x has {n}. "
                f"Use {fewer}a method that needs no tuning, such as Threshold(value=...)."
            )
        return _from_labels(np.random.default_rng(seed).permutation(n) % n_folds)
    if hasattr(cv, "split") and not isinstance(cv, str | bytes):
        return _checked(n, list(cv.split(np.zeros((n, 1)))))
    labels = (
        np.asarray(cv.to_numpy()) if hasattr(cv, "to_cupy") else to_host(dense_values(cv, "cv"))
    )
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise TypeError(
            "cv must be a number of folds, an integer array with each row's fold, or a "
            f"scikit-learn splitter, not {cv!r:.60}."
        )
    if kept is not None and labels.size == kept.size:
        labels = labels[kept]
    if labels.size != n:
        raise ValueError(f"cv gives the folds of {labels.size} rows, but x has {n} rows.")
    return _from_labels(labels)


def _from_labels(labels: np.ndarray) -> Splits:
    pairs = [(np.flatnonzero(labels != f), np.flatnonzero(labels == f)) for f in np.unique(labels)]
    return _checked(labels.size, pairs)


def _checked(n: int, pairs: list[tuple[Any, Any]]) -> Splits:
    if not pairs:
        raise ValueError("cv gave no folds.")
    rows = np.arange(n)
    train, test = (tuple(rows[pair[side]] for pair in pairs) for side in (0, 1))
    for fold, sides in enumerate(zip(train, test, strict=True)):
        if min(side.size for side in sides) < 2:
            raise ValueError(
                f"Fold {fold} of cv has {sides[0].size} training and {sides[1].size} test rows, "
                "and a covariance needs two of each. Use at least two folds, with more rows in "
                "each."
            )
    return Splits(n, train, test)
