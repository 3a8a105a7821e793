"""What the fused kernels take, and the plain Array API form of those that have one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from fspd_xp._backend.array import Array, Device, DType, Namespace, as_float64


@dataclass(frozen=True)
class Bins:
    """Bins on the half line. A key's bin is the number of `edges` at or below it.

    Where all edges are multiples of one step, ``lookup[int(key * per_step)]`` gives the bin
    without a search; otherwise `lookup` is empty.
    """

    edges: Array
    lookup: Array
    per_step: float

    @property
    def count(self) -> int:
        """The number of bins."""
        return int(self.edges.shape[0]) + 1


@dataclass(frozen=True)
class FoldData:
    """What it takes to form every fold's covariances on one tile.

    Each pair holds the tile's row variables, then its column variables.
    """

    data: tuple[Array, Array]  # (folds, variables, rows in a fold), centred on the whole sample
    sums: tuple[Array, Array]  # (folds, variables): sums of `data`
    #: For adaptive thresholds, (folds, variables, training rows): squared deviations from each
    #: fold's training mean.
    squares: tuple[Array, Array] | None
    #: (folds, 4), on the host: the training rows' weight and the divisor of their covariance, then
    #: the test rows'. Without weights, those are n and n − 1.
    sizes: np.ndarray
    rate: float  # log p / n
    least_weight: float
    on_diagonal: bool  # if so, only entries above the diagonal count


class FoldTile(NamedTuple):
    """Covariances on a tile, as arrays of shape (folds, rows, columns)."""

    train: Array
    test: Array
    weight: Array | None  # adaptive weights, from the training rows

    def rows(self, some: slice) -> FoldTile:
        """Some of the tile's rows."""
        weight = None if self.weight is None else self.weight[:, some, :]
        return FoldTile(self.train[:, some, :], self.test[:, some, :], weight)


class SieveTile(NamedTuple):
    """The products on a tile whose first entry is (top, left)."""

    top: int
    left: int
    grams: Array  # (folds, rows, cols)
    fourth: tuple[Array, Array] | None  # the folds', and the whole sample's (1, rows, cols)


class Sieve(NamedTuple):
    """What decides, in float32, whether an entry may reach a cut; see `_methods.threshold.sieve`.

    With t the total of the folds' products g, the whole sample's size is (|t| + slack) · gain, and
    a fold's is (|t − g − meanᵢ · meanⱼ| + slack) · gain. An entry is listed if one of them reaches
    barᵢ · barⱼ or, if adaptive, the root of its own fourth moment.
    """

    data: Array  # (folds, rows of data, p)
    squares: tuple[Array, Array] | None  # the same for the folds, and for the whole sample
    means: Array  # (folds, p)
    bars: Array  # (p,)
    gains: Array  # (folds + 1,), the whole sample's last
    slack: float

    def products(self, xp: Namespace, rows: slice, cols: slice) -> SieveTile:
        """Those of a tile."""

        def cross(stack: Array) -> Array:
            return xp.matrix_transpose(stack[..., rows]) @ stack[..., cols]

        fourth = None if self.squares is None else (cross(self.squares[0]), cross(self.squares[1]))
        return SieveTile(rows.start, cols.start, cross(self.data), fourth)


class PairData(NamedTuple):
    """What it takes to form every fold's covariances of listed pairs; see `FoldData`."""

    stack: Array  # (p, folds, rows in a fold)
    sums: Array  # (folds, p)
    squares: Array  # (p, folds, training rows); empty unless adaptive
    whole_squares: Array  # (p, 1, rows); the same
    sizes: np.ndarray  # with a last row for the whole sample
    rate: float
    least_weight: float


class Binned(NamedTuple):
    """Pairs that the sieve has listed, once they are formed exactly."""

    table: Array  # of moments, which is exact in the bins from the cut up
    rows: Array
    cols: Array
    keys: Array  # in the whole sample; those below the cut may be given as 0


#: From a (p, folds, rows) stack and two lists of variables, each pair's (folds, pairs) products.
PairProducts: TypeAlias = Callable[[Array, Array, Array], Array]
#: The loop of kernels/masked.py.
MaskedRows: TypeAlias = Callable[..., None]
#: See `Kernels.sift`.
Sift: TypeAlias = Callable[[Sieve, slice, slice], tuple[Array, Array]]


class ScaledMatrix(NamedTuple):
    """factor · (SAS + diag(diagonal)), with S = diag(scale) and A's own diagonal left out."""

    pattern: tuple[Array, Array] | None  # A's indptr and indices; None if it is dense
    values: Array
    diagonal: Array
    scale: Array | None
    factor: float


#: Starts a Lanczos run from a host vector. The run gives the (steps, 2) coefficients of more steps.
LanczosKernel: TypeAlias = Callable[[ScaledMatrix, np.ndarray], Callable[[int], np.ndarray]]


class Need(NamedTuple):
    """What a kernel is wanted for."""

    name: str
    dtype: DType
    saves: float  # seconds, on this many cores of a typical CPU
    announce: Callable[[str], None]


#: Says whether a kernel, given as a function, matches the generic path on a tiny input.
KernelTrial: TypeAlias = Callable[[Callable[..., Any]], bool]


@dataclass(frozen=True)
class Kernels:
    """The generic path. Subclasses swap in compiled loops."""

    xp: Namespace
    device: Device

    #: Whether the fused kernels form their own products, and never hold a whole tile of them.
    streams_tiles: ClassVar[bool] = False
    #: Values that `pair_products` copies at a time.
    gathered: ClassVar[int] = 1 << 20

    def bin_sums(self, index: Array, columns: Sequence[Array], count: int) -> Array:
        """Sum each of `columns` by bin, in float64; the result is (count, len(columns))."""
        xp = self.xp
        order = xp.argsort(index)
        bounds = xp.searchsorted(
            xp.take(index, order), xp.arange(count + 1, dtype=index.dtype, device=self.device)
        )
        sums = []
        for column in columns:
            running = xp.cumulative_sum(as_float64(xp.take(column, order)), include_initial=True)
            at_bounds = xp.take(running, bounds)
            sums.append(at_bounds[1:] - at_bounds[:-1])
        return xp.stack(sums, axis=1)

    def repays(self, need: Need) -> bool:
        """Whether a kernel saves more than it takes to get it ready."""
        return True

    def can_fuse(self, sums: int, dtype: DType, trial: Callable[[], bool]) -> bool:
        """Whether `bin_folds` can fill a table of `sums`.

        `trial` compares it with the generic path, for a kernel that is compiled for the device.
        """
        return False

    def bin_folds(self, tile: FoldData, bins: Bins, table: Array) -> None:
        """Add a tile's moments to `table` in one fused pass; see `_methods.threshold.binning`."""
        raise NotImplementedError

    def sift(self, sieve: Sieve, rows: slice, cols: slice) -> tuple[Array, Array]:
        """The rows and columns of a tile's listed entries above the diagonal."""
        xp = self.xp
        top, left, grams, fourth = sieve.products(xp, rows, cols)
        width = grams.shape[2]
        total = xp.sum(grams, axis=0, keepdims=True)
        train = grams  # in place, and with the opposite sign
        train += sieve.means[:, rows, None] * sieve.means[:, None, cols]
        train -= total
        whole = (xp.abs(total[0, ...]) + sieve.slack) * sieve.gains[-1]
        if fourth is None:  # the folds' gains differ too little to be worth a pass
            largest = xp.maximum(xp.max(train, axis=0), -xp.min(train, axis=0)) + sieve.slack
            size = xp.maximum(largest * xp.max(sieve.gains[:-1]), whole)
            keep = size >= sieve.bars[rows, None] * sieve.bars[cols]
        else:
            sizes = (xp.abs(train) + sieve.slack) * sieve.gains[:-1, None, None]
            keep = xp.any(sizes**2 >= fourth[0], axis=0) | (whole**2 >= fourth[1][0, ...])
        positions = xp.nonzero(xp.reshape(xp.triu(keep, k=1) if top == left else keep, (-1,)))[0]
        return positions // width + top, positions % width + left

    def pair_products(self, stack: Array, rows: Array, cols: Array) -> Array:
        """See `PairProducts`."""
        xp = self.xp
        parts = []
        count = rows.shape[0]
        step = max(1, self.gathered // (stack.shape[1] * stack.shape[2]))
        for start in range(0, count, step):
            some = slice(start, min(start + step, count))
            parts.append(
                self._dots(xp.take(stack, rows[some], axis=0), xp.take(stack, cols[some], axis=0))
            )
        return xp.concat([stack[:0, :, 0], *parts]).T

    def steady_pair_products(self, dtype: DType) -> PairProducts:
        """The fastest form whose bits do not depend on what happens to be compiled."""
        return self.pair_products

    def _dots(self, left: Array, right: Array) -> Array:
        return self.xp.sum(left * right, axis=-1)

    def fused_sieve(self, dtype: DType, trial: KernelTrial) -> tuple[Sift, PairProducts]:
        """The fastest forms of `sift` and `pair_products`."""
        return self.sift, self.pair_products

    def screen_tile(
        self, sieve: Sieve, pairs: PairData, bins: Bins, rows: slice, cols: slice
    ) -> Binned:
        """Sift a tile and bin its listed pairs, with all six moments, if it `streams_tiles`."""
        raise NotImplementedError

    def bin_entries(
        self, entries: FoldTile, on_diagonal: bool, bins: Bins, count: int, trial: KernelTrial
    ) -> Array | None:
        """The table of a tile whose covariances are ready; None if there is no kernel for it."""
        return None

    def survivors(self, keys: Array, cutoff: float, on_diagonal: bool) -> Array:
        """Flat positions in a tile where ``|keys| >= cutoff``, above the diagonal if on it.

        They come in no fixed order.
        """
        keep = self.xp.abs(keys) >= cutoff
        if on_diagonal:
            keep = self.xp.triu(keep, k=1)
        return self.xp.nonzero(self.xp.reshape(keep, (-1,)))[0]

    def masked_rows(self, work: float, dtype: DType, trial: KernelTrial) -> MaskedRows | None:
        """That kernel, if there is one that pays for `work` multiplications."""
        return None

    def lanczos(self, dtype: DType, trial: KernelTrial) -> LanczosKernel | None:
        """A kernel for whole steps of the recurrence in `_linalg.lanczos`, if there is one."""
        return None

    def announce_masked(self, work: float, dtype: DType, announce: Callable[[str], None]) -> None:
        """Say if `masked_rows` will have to compile first."""
