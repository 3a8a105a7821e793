"""What the fused kernels take, and the plain Array API form of those that have one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

from fspd_xp._backend.array import Array, wide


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
    #: (folds, 4), float64: the training rows' weight and the divisor of their covariance, then
    #: the test rows'. Without weights, those are n and n − 1.
    sizes: Array
    rate: float  # log p / n
    least_weight: float
    on_diagonal: bool  # if so, only entries above the diagonal count


class FoldTile(NamedTuple):
    """Covariances on a tile, as arrays of shape (folds, rows, columns)."""

    train: Array
    test: Array
    weight: Array | None  # adaptive weights, from the training rows


class Sieve(NamedTuple):
    """What decides, in float32, whether an entry may reach a cut; see `_methods.threshold.sieve`.

    With t the total of the folds' products g, the whole sample's size is (|t| + slack) · gain, and
    a fold's is (|t − g − meanᵢ · meanⱼ| + slack) · gain. An entry is listed if one of them reaches
    barᵢ · barⱼ or, if adaptive, the root of its own fourth moment.
    """

    means: Array  # (folds, p)
    bars: Array  # (p,)
    gains: Array  # (folds + 1,), the whole sample's last
    slack: float


class SieveTile(NamedTuple):
    """The products on a tile whose first entry is (top, left)."""

    top: int
    left: int
    grams: Array  # (folds, rows, cols)
    fourth: tuple[Array, Array] | None  # the folds', and the whole sample's (1, rows, cols)


#: From a (p, folds, rows) stack and two lists of variables, each pair's (folds, pairs) products.
PairProducts: TypeAlias = Callable[[Array, Array, Array], Array]


class Need(NamedTuple):
    """What a kernel is wanted for."""

    name: str
    dtype: Any
    saves: float  # seconds, on this many cores of a typical CPU
    announce: Callable[[str], None]


#: Says whether a kernel, given as a function, matches the generic path on a tiny input.
KernelTrial: TypeAlias = Callable[[Callable[..., Any]], bool]


@dataclass(frozen=True)
class Kernels:
    """The generic path. Subclasses swap in compiled loops."""

    xp: Any
    device: Any

    #: Whether `bin_folds` forms its own products, and never holds a whole tile of them.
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
            running = xp.cumulative_sum(wide(xp.take(column, order)), include_initial=True)
            at_bounds = xp.take(running, bounds)
            sums.append(at_bounds[1:] - at_bounds[:-1])
        return xp.stack(sums, axis=1)

    def repays(self, need: Need) -> bool:
        """Whether a kernel saves more than it takes to get it ready."""
        return True

    def can_fuse(self, sums: int, dtype: Any, trial: Callable[[], bool]) -> bool:
        """Whether `bin_folds` can fill a table of `sums`.

        `trial` compares it with the generic path, for a kernel that is compiled for the device.
        """
        return False

    def bin_folds(self, tile: FoldData, bins: Bins, table: Array) -> None:
        """Add a tile's moments to `table` in one fused pass; see `_methods.threshold.binning`."""
        raise NotImplementedError

    def sift(self, tile: SieveTile, sieve: Sieve) -> tuple[Array, Array]:
        """The rows and columns of a tile's listed entries above the diagonal. It spoils `tile`."""
        xp, (top, left, sizes, fourth) = self.xp, tile
        _, height, width = sizes.shape
        rows, cols, total = (
            slice(top, top + height),
            slice(left, left + width),
            xp.sum(sizes, axis=0, keepdims=True),
        )
        sizes += sieve.means[:, rows, None] * sieve.means[:, None, cols]
        sizes -= total
        if fourth is None:  # the folds' gains differ too little to be worth a pass
            most = xp.maximum(xp.max(sizes, axis=0), -xp.min(sizes, axis=0)) + sieve.slack
            whole = (xp.abs(total[0, ...]) + sieve.slack) * sieve.gains[-1]
            keep = (
                xp.maximum(most * xp.max(sieve.gains[:-1]), whole)
                >= sieve.bars[rows, None] * sieve.bars[cols]
            )
        else:
            gains = sieve.gains[:, None, None]
            keep = xp.any(
                ((xp.abs(sizes) + sieve.slack) * gains[:-1, ...]) ** 2 >= fourth[0], axis=0
            )
            keep |= (((xp.abs(total) + sieve.slack) * gains[-1, ...]) ** 2 >= fourth[1])[0, ...]
        positions = xp.nonzero(xp.reshape(xp.triu(keep, k=1) if top == left else keep, (-1,)))[0]
        return positions // width + top, positions % width + left

    def pair_products(self, stack: Array, rows: Array, cols: Array) -> Array:
        """See `PairProducts`."""
        xp, parts, count = self.xp, [], rows.shape[0]
        step = max(1, self.gathered // (stack.shape[1] * stack.shape[2]))
        for start in range(0, count, step):
            some = slice(start, min(start + step, count))
            parts.append(
                self._dots(xp.take(stack, rows[some], axis=0), xp.take(stack, cols[some], axis=0))
            )
        return xp.concat([stack[:0, :, 0], *parts]).T

    def _dots(self, left: Array, right: Array) -> Array:
        return self.xp.sum(left * right, axis=-1)

    def fused_sieve(
        self, dtype: Any, trial: KernelTrial
    ) -> tuple[Callable[..., Any], PairProducts]:
        """The fastest forms of `sift` and `pair_products`."""
        return self.sift, self.pair_products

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

    def masked_rows(self, work: float, dtype: Any, trial: KernelTrial) -> Callable[..., Any] | None:
        """The loop of kernels/masked.py, if there is one that pays for `work` multiplications."""
        return None

    def announce_masked(self, work: float, dtype: Any, announce: Callable[[str], None]) -> None:
        """Say if `masked_rows` will have to compile first."""
