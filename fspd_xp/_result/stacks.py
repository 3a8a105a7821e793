"""What the functions on stacks return, and how it is gathered from batches."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, DType, cast, itemsize, to_host
from fspd_xp._errors import Labels
from fspd_xp._pickles import Restorable
from fspd_xp._result.frames import stacked_frame


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StackResult(Restorable):
    """A stack of matrices. The fields after `labels` are NumPy arrays with an entry for each.

    A matrix that was all NaN, as an empty window of pandas is, stays so, and has NaN in those.

    Attributes
    ----------
    matrix : array of shape (k, p, p)
        On the backend's device. Several leading axes of the input take the place of k.
    labels : tuple or None
        The names of the variables.
    eps, min_eigenvalue, alpha, mu, converged
        As in `Result`, except that `mu` is NaN where nothing needed repair.
    distance, correlations_kept, least_distance
        As in `Change`. `least_distance` is NaN after the closed form.
    method, value
        From `fspd_stack`: each matrix's tuned method, as in `Result`, and its threshold or width.
        For "pooled", `value` is the weight of the other data sets. It is NaN for a method without
        one such number.

    Examples
    --------
    >>> import fspd_xp
    >>> fspd_xp.repair_stack([[[1, 0.5], [0.5, 1]], [[1, 1], [1, 1]]], keep_diagonal=True).alpha
    array([1.  , 0.99])
    """

    matrix: Any
    labels: Labels | None
    eps: np.ndarray
    min_eigenvalue: np.ndarray
    alpha: np.ndarray
    mu: np.ndarray
    converged: np.ndarray
    distance: np.ndarray
    correlations_kept: np.ndarray
    least_distance: np.ndarray
    method: np.ndarray | None = None
    value: np.ndarray | None = None
    #: The index of the frame that was given, or else the labels of the matrices.
    _index: Any = None

    def to_frame(self) -> Any:
        """The stack as a pandas frame, with the matrices one below the other.

        It has the index of the frame that was given. For other input, the first level of the
        index tells the matrices apart.

        Examples
        --------
        >>> import pandas as pd, fspd_xp
        >>> returns = pd.DataFrame({"a": [1.0, 3.0, 2.0, 6.0], "b": [2.0, 1.0, 6.0, 5.0]})
        >>> fspd_xp.repair_stack(returns.rolling(3).cov()).to_frame().loc[2]
             a    b
        a  1.0 -0.5
        b -0.5  7.0
        """
        p = self.matrix.shape[-1]
        return stacked_frame(np.array(self).reshape(-1, p, p), self.labels, self._index)

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        return np.array(to_host(self.matrix), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        p = self.matrix.shape[-1]
        lines = {}
        if self.value is not None and not np.isnan(self.value).all():
            lines["tuned value"] = (
                f"from {np.nanmin(self.value):.4g} to {np.nanmax(self.value):.4g}"
            )
        lowest = _place(int(np.nanargmin(self.min_eigenvalue)), self.eps.shape)
        lines |= {
            "repaired": f"{np.count_nonzero(self.distance > 0):,}",
            "smallest eigenvalue": f"{np.nanmin(self.min_eigenvalue):.4g}, in matrix {lowest}",
            "moved by": f"up to {np.nanmax(self.distance):.4g}; at least "
            f"{np.nanmin(self.correlations_kept):.1%} of the correlations kept",
        }
        head = f"StackResult: {self.eps.size:,} matrices of {p:,} x {p:,}"
        return "\n".join([head, *(f"  {key:<21} {text}" for key, text in lines.items())])


def _place(number: int, shape: tuple[int, ...]) -> str:
    """Spell the index of an item of a flattened stack, as in "2, 0"."""
    return ", ".join(map(str, np.unravel_index(number, shape)))


class Outline(NamedTuple):
    """The shape, the labels and the library of the user's stack, which the result takes over."""

    name: str  # of the argument
    labels: Labels | None = None
    #: The pandas index of a frame, or the labels of the items.
    item_labels: Any = None
    shape: tuple[int, ...] = ()  # of the leading axes
    p: int = 0

    def place_of(self, number: int) -> str:
        """Spell an item's index."""
        return _place(number, self.shape)

    def name_of(self, number: int) -> str:
        """Refer to an item, as in "x[3]"."""
        return f"{self.name}[{self.place_of(number)}]"

    def labels_of(self, members: np.ndarray | None) -> Labels | None:
        """Name some of the variables, by their labels or their places in the input."""
        if members is None:
            return self.labels
        labels = self.labels or range(int(members[-1]) + 1)
        return tuple(labels[i] for i in members.tolist())


class Collector:
    """Gathers a `StackResult` from batches that come in any order."""

    def __init__(self, backend: Backend, outline: Outline, dtype: DType) -> None:
        self._backend = backend
        self._outline = outline
        count, p = math.prod(outline.shape), outline.p
        size = count * p * p * itemsize(backend.xp, dtype)
        backend.memory.require(size, f"A stack of {count:,} results", "Pass a part of it.")
        self._matrix = backend.xp.full((count, p, p), np.nan, dtype=dtype, device=backend.device)
        numeric = "eps min_eigenvalue alpha mu distance correlations_kept least_distance"
        self._fields: dict[str, Any] = {name: np.full(count, np.nan) for name in numeric.split()}
        self._fields["converged"] = np.ones(count, bool)

    def add(
        self,
        numbers: np.ndarray,
        matrices: Array,
        fields: dict[str, Any],
        members: np.ndarray | None = None,
    ) -> None:
        """Put in some matrices, which may have only the variables `members`, and their fields."""
        backend = self._backend
        xp = backend.xp
        if members is not None:
            source = np.full(self._outline.p, members.size)
            source[members] = np.arange(members.size)
            for axis, edge in ((1, np.s_[:, :1, :]), (2, np.s_[:, :, :1])):
                padded = xp.concat([matrices, xp.full_like(matrices[edge], np.nan)], axis=axis)
                matrices = xp.take(padded, backend.asarray(source), axis=axis)
        matrices = cast(matrices, self._matrix.dtype)
        # The Array API can assign to slices only, so each run of neighbours goes by itself.
        breaks = np.flatnonzero(np.diff(numbers) != 1) + 1
        for start, stop in itertools.pairwise([0, *breaks.tolist(), numbers.size]):
            place = slice(int(numbers[start]), int(numbers[stop - 1]) + 1)
            self._matrix = backend.assign(self._matrix, (place, ...), matrices[start:stop, ...])
        for name, values in fields.items():
            if name not in self._fields:
                self._fields[name] = np.empty(
                    self._matrix.shape[0], object if name == "method" else float
                )
            self._fields[name][numbers] = values

    def result(self) -> StackResult:
        """Give everything the shape of the user's stack."""
        outline = self._outline
        return StackResult(
            matrix=self._backend.xp.reshape(self._matrix, (*outline.shape, outline.p, outline.p)),
            labels=outline.labels,
            _index=outline.item_labels,
            **{name: values.reshape(outline.shape) for name, values in self._fields.items()},
        )
