"""Turn the `cv` argument into training and test rows."""

from __future__ import annotations

import copy
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar, cast

import numpy as np

from fspd_xp._backend import to_host
from fspd_xp._backend.operands import dense_values
from fspd_xp._sample.splits import DEFAULT_FOLDS, Split, Splits, contiguous_cv

_CONTIGUOUS = re.compile(r"contiguous(?::(\d+))?")


def number_of_folds(cv: Any) -> int | None:
    """The number that `cv` asks for, if it leaves the making of the folds to us."""
    if cv is None:
        return DEFAULT_FOLDS
    if isinstance(cv, numbers.Integral) and not isinstance(cv, bool):
        return int(cv)
    if isinstance(cv, str) and (match := _CONTIGUOUS.fullmatch(cv)):
        return int(match[1] or DEFAULT_FOLDS)
    return None


def is_splitter(cv: Any) -> bool:
    """Whether this is one of scikit-learn's splitters, or acts like one."""
    return hasattr(cv, "split") and not isinstance(cv, str | bytes)


def is_list_of_pairs(cv: Any) -> bool:
    """Whether `cv` lists (train, test) pairs."""
    if not isinstance(cv, list | tuple) or not cv:
        return False
    return isinstance(cv[0], list | tuple) and len(cv[0]) == 2


def make_splits(cv: Any, seed: int, n: int, kept: np.ndarray | None = None) -> Splits:
    """Split `n` rows. `kept` marks which of the user's rows they are, if some were dropped."""
    if (n_folds := number_of_folds(cv)) is not None:
        _check_number_of_folds(cv, n_folds, n)
        if isinstance(cv, str):
            return Splits.contiguous(n, n_folds)
        return Splits.random(n, n_folds, seed)
    if is_splitter(cv):
        # A splitter with folds of its own speaks of the user's rows, before any were dropped.
        if kept is None or len(getattr(cv, "test_fold", ())) <= n:
            return _from_pairs(_pairs_of(cv, n), n, None)
        return _from_pairs(_pairs_of(cv, kept.size), n, kept)
    if is_list_of_pairs(cv):
        return _from_pairs(cv, n, kept)
    return _from_labels(cv, n, kept)


def repeatable_cv(cv: Any, splits: Splits, kept: np.ndarray | None) -> Any:
    """A value of `cv` that gives these folds again, whatever becomes of the user's object."""
    if splits.is_contiguous:
        return contiguous_cv(splits.count)
    if not is_splitter(cv) or _splits_alike(cv, splits, kept):
        return snapshot(cv)
    rows = np.arange(splits.n) if kept is None else np.flatnonzero(kept)
    sides = zip(splits.train, splits.test, strict=True)
    return [(rows[train], rows[test]) for train, test in sides]


def _splits_alike(splitter: Any, splits: Splits, kept: np.ndarray | None) -> bool:
    """Whether a splitter gives the same folds each time."""
    seeded = isinstance(getattr(splitter, "random_state", 0), numbers.Integral)
    if getattr(splitter, "shuffle", True) and not seeded:
        return False  # asking it again would draw from the user's generator
    again = make_splits(splitter, 0, splits.n, kept)
    sides = zip(splits.train + splits.test, again.train + again.test, strict=False)
    return again.count == splits.count and all(np.array_equal(*pair) for pair in sides)


def _check_number_of_folds(cv: Any, n_folds: int, n: int) -> None:
    if n_folds < 2:
        raise ValueError(f"cv must be at least 2 folds, not {cv}.")
    if n >= 2 * n_folds:
        return
    if n < 4:
        raise ValueError(
            f"Tuning needs at least 4 rows, two in each of two folds, and x has {n}. Give the "
            "tuning value, as in Threshold(value=...), or add rows."
        )
    finding = f"{n_folds} folds need at least {2 * n_folds} rows, two in each, and x has {n}."
    fewer = f'"{contiguous_cv(n // 2)}"' if isinstance(cv, str) else n // 2
    raise ValueError(f"{finding} Use cv={fewer}.")


def _pairs_of(splitter: Any, n: int) -> list[Sequence[Any]]:
    try:
        return list(splitter.split(np.zeros((n, 1))))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"cv could not split the rows: {error} If it needs groups or classes, pass "
            "cv=list(cv.split(x, y, groups)), or give them to FSPDCovariance.fit."
        ) from error


def _from_pairs(pairs: Sequence[Sequence[Any]], n: int, kept: np.ndarray | None) -> Splits:
    if not pairs:
        raise ValueError("cv gave no folds.")
    # Each of the user's rows gets its number among those that count, or -1.
    number = np.arange(n) if kept is None else np.where(kept, np.cumsum(kept) - 1, -1)

    def counted(side: Any) -> np.ndarray:
        try:
            rows = number[to_host(dense_values(side, "cv"))]
        except IndexError as error:
            raise ValueError(f"cv must name rows of x, which has {number.size}: {error}.") from None
        return np.asarray(rows[rows >= 0])

    splits = [Split(counted(train), counted(test)) for train, test in pairs]
    _check_sizes((train.size, test.size) for train, test in splits)
    return Splits.of_pairs(n, splits)


def _from_labels(cv: Any, n: int, kept: np.ndarray | None) -> Splits:
    is_cudf = hasattr(cv, "to_cupy")
    labels = np.asarray(cv.to_numpy()) if is_cudf else to_host(dense_values(cv, "cv"))
    if labels.ndim != 1 or labels.dtype.kind not in "iu":
        raise TypeError(
            'cv must be a number of folds, "contiguous", an integer array with each row\'s fold, '
            f"(train, test) pairs, or a scikit-learn splitter, not {cv!r:.60}."
        )
    if kept is not None and labels.size == kept.size:
        labels = labels[kept]
    if labels.size != n:
        raise ValueError(f"cv gives the folds of {labels.size} rows, but x has {n} rows.")
    _check_sizes((n - size, size) for size in np.unique_counts(labels).counts)
    return Splits.of_labels(labels)


def _check_sizes(sizes: Iterable[tuple[int, int]]) -> None:
    for fold, (n_train, n_test) in enumerate(sizes):
        if min(n_train, n_test) < 2:
            raise ValueError(
                f"Fold {fold} of cv has {n_train} training and {n_test} test rows, and a "
                "covariance needs two of each. Use at least two folds, with more rows in each."
            )


T = TypeVar("T")


def snapshot(value: T) -> T:
    """A deep copy. A tensor is detached first, as one inside a graph cannot be copied."""
    if hasattr(value, "detach"):
        return cast(T, value.detach().clone())
    return copy.deepcopy(value)
