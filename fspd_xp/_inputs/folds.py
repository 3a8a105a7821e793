"""Turn the `cv` argument into training and test rows."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fspd_xp._backend import to_host
from fspd_xp._backend.operands import dense_values
from fspd_xp._sample.splits import Splits

DEFAULT_FOLDS = 5


def make_splits(cv: Any, seed: int, n: int, kept: np.ndarray | None = None) -> Splits:
    """Split `n` rows. `kept` marks which of the user's rows they are, if some were dropped."""
    cv = DEFAULT_FOLDS if cv is None else cv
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
        return Splits.random(n, n_folds, seed)
    if hasattr(cv, "split") and not isinstance(cv, str | bytes):
        # A splitter with folds of its own speaks of the user's rows, before any were dropped.
        own = kept if len(getattr(cv, "test_fold", ())) > n else None
        try:
            pairs = list(cv.split(np.zeros((n if own is None else own.size, 1))))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"cv could not split the rows: {error} If it needs groups or classes, pass "
                "cv=list(cv.split(x, y, groups)), or give them to FSPDCovariance.fit."
            ) from error
        return _checked(n, pairs, own)
    if isinstance(cv, Iterator):
        cv = list(cv)
    if isinstance(cv, list | tuple) and cv and isinstance(cv[0], list | tuple) and len(cv[0]) == 2:
        return _checked(n, list(cv), kept)
    labels = (
        np.asarray(cv.to_numpy()) if hasattr(cv, "to_cupy") else to_host(dense_values(cv, "cv"))
    )
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise TypeError(
            "cv must be a number of folds, an integer array with each row's fold, (train, test) "
            "pairs, or a "
            f"scikit-learn splitter, not {cv!r:.60}."
        )
    if kept is not None and labels.size == kept.size:
        labels = labels[kept]
    if labels.size != n:
        raise ValueError(f"cv gives the folds of {labels.size} rows, but x has {n} rows.")
    splits = Splits.of_labels(labels)
    _check_sizes((n - size, size) for size in np.unique_counts(labels).counts)
    return splits


def _checked(n: int, pairs: list[Any], kept: np.ndarray | None = None) -> Splits:
    if not pairs:
        raise ValueError("cv gave no folds.")
    rows = np.arange(n) if kept is None else np.where(kept, np.cumsum(kept) - 1, -1)
    try:
        chosen = [[rows[to_host(dense_values(side, "cv"))] for side in pair] for pair in pairs]
    except IndexError as error:
        raise ValueError(f"cv must name rows of x, which has {rows.size}: {error}.") from None
    sides = [(train[train >= 0], test[test >= 0]) for train, test in chosen]
    _check_sizes((train.size, test.size) for train, test in sides)
    return Splits.of_pairs(n, sides)


def _check_sizes(sizes: Iterable[tuple[int, int]]) -> None:
    for fold, (train, test) in enumerate(sizes):
        if min(train, test) < 2:
            raise ValueError(
                f"Fold {fold} of cv has {train} training and {test} test rows, and a covariance "
                "needs two of each. Use at least two folds, with more rows in each."
            )
