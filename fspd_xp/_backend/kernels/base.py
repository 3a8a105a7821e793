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
    sizes: Array  # (folds,), float64: rows in each fold
    n_rows: int
    rate: float  # log p / n
    least_weight: float
    on_diagonal: bool  # if so, only entries above the diagonal count


class FoldTile(NamedTuple):
    """Covariances on a tile, as arrays of shape (folds, rows, columns)."""

    train: Array
    test: Array
    weight: Array | None  # adaptive weights, from the training rows


#: Says whether a kernel, given as a function, matches the generic path on a tiny input.
KernelTrial: TypeAlias = Callable[[Callable[..., Any]], bool]


@dataclass(frozen=True)
class Kernels:
    """The generic path. Subclasses swap in compiled loops."""

    xp: Any
    device: Any

    #: Whether `bin_folds` forms its own products, and never holds a whole tile of them.
    streams_tiles: ClassVar[bool] = False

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

    def can_fuse(self, entries: float, sums: int, dtype: Any, trial: Callable[[], bool]) -> bool:
        """Whether `bin_folds` should bin `entries`, over all folds, into a table of `sums`.

        `trial` compares it with the generic path, for a kernel that is compiled for the device.
        """
        return False

    def bin_folds(
        self, tile: FoldData, bins: Bins, table: Array, least_key: float | None = None
    ) -> Array | None:
        """Add a tile's moments to `table` in one fused pass; see `_methods.threshold.binning`.

        A kernel that `streams_tiles` also returns the entries at which the whole sample's key
        reaches `least_key`, as rows (i, j, Σ zᵢzⱼ, Σ zᵢ²zⱼ²); the last only if adaptive.
        """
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

    def masked_rows(self, work: float, dtype: Any, trial: KernelTrial) -> Callable[..., Any] | None:
        """The loop of kernels/masked.py, if there is one that pays for `work` multiplications."""
        return None
