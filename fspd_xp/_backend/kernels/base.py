"""The loops that a backend may have in fused form: their arguments, and their generic twins.

`Kernels` holds the twins, in plain Array API. host.py and cuda.py swap in compiled loops.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from array_api_compat import array_namespace

from fspd_xp._backend.array import Array, Device, DType, Namespace, as_float64

#: The column of t² in a table of moments; see `Kernels.bin_entries`.
HELD_OUT = 3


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

    def index(self, xp: Namespace, keys: Array) -> Array:
        """Find the bin of each key in a vector."""
        keys = as_float64(keys)
        if not self.lookup.shape[0]:
            return xp.searchsorted(self.edges, keys, side="right")
        cells = xp.minimum(keys * self.per_step, float(self.lookup.shape[0] - 1))
        return xp.take(self.lookup, xp.astype(cells, xp.int64))


@dataclass(frozen=True)
class FoldData:
    """The arrays from which every fold's covariances on one tile are formed.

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
        """Take some of the tile's rows."""
        weight = None if self.weight is None else self.weight[:, some, :]
        return FoldTile(self.train[:, some, :], self.test[:, some, :], weight)


class ScreeningBounds(NamedTuple):
    """Bounds that tell, in float32, if an entry may reach a cut; see `_methods.threshold.sieve`.

    With t the total of the parts' products g, the whole sample's size is (|t| + slack) · gain, and
    a fold's is (|t − g − meanᵢ · meanⱼ| + slack) · gain. An entry is listed if one of them reaches
    barᵢ · barⱼ or, if adaptive, the root of its own fourth moment.

    With cross-validation, each part is a fold. Without it there is one part, and no fold.
    """

    data: Array  # (parts, rows of data, p)
    squares: tuple[Array, Array] | None  # the same for the folds, and for the whole sample
    means: Array  # (folds, p)
    bars: Array  # (p,)
    gains: Array  # (folds + 1,), the whole sample's last
    slack: float


class PairData(NamedTuple):
    """The arrays from which every fold's covariances of listed pairs are formed; see `FoldData`."""

    stack: Array  # (p, folds, rows in a fold)
    sums: Array  # (folds, p)
    squares: Array  # (p, folds, training rows); empty unless adaptive
    whole_squares: Array  # (p, 1, rows); the same
    sizes: np.ndarray  # with a last row for the whole sample
    rate: float
    least_weight: float


class BinnedPairs(NamedTuple):
    """Pairs that the sieve has listed, once they are formed exactly."""

    table: Array  # of moments, which is exact in the bins from the cut up
    rows: Array
    cols: Array
    keys: Array  # in the whole sample; those below the cut may be given as 0


@dataclass(frozen=True, eq=False)
class Pattern:
    """The places of a CSR matrix's entries. Matrices with the same zeros share one."""

    indptr: Array
    indices: Array

    @functools.cached_property
    def longest_row(self) -> int:
        """The most entries in any row."""
        lengths = self.indptr[1:] - self.indptr[:-1]
        return int(array_namespace(lengths).max(lengths))


class ScaledMatrix(NamedTuple):
    """factor · (SAS + diag(diagonal)), with S = diag(scale) and A's own diagonal left out."""

    pattern: Pattern | None  # None if A is dense
    values: Array
    diagonal: Array
    scale: Array | None
    factor: float


class RitzEnd(NamedTuple):
    """LOBPCG's estimate of one end of a spectrum. The upper end is the lower one of −A."""

    value: float  # a Rayleigh quotient
    residual: float  # the norm of its unit vector's residual
    steps: int
    has_converged: bool


class LobpcgRun(Protocol):
    """A run of LOBPCG toward both ends of a spectrum."""

    def __call__(self, steps: int, tol: float) -> tuple[RitzEnd, RitzEnd]:
        """Take so many more steps. An end rests once its residual is at most `tol`."""


#: Takes so many more steps of Lanczos, and gives their (steps, 2) coefficients on the host.
LanczosRun: TypeAlias = Callable[[int], np.ndarray]
#: The loop of masked.py.
MaskedRows: TypeAlias = Callable[..., None]


class Need(NamedTuple):
    """A task that a kernel could serve, from which a backend judges if compiling it pays."""

    name: str
    dtype: DType
    saves: float  # seconds, on this many cores of a typical CPU
    announce: Callable[[str], None]


@dataclass(frozen=True)
class Kernels:
    """The inner loops, written against the Array API. Subclasses swap in compiled ones."""

    xp: Namespace
    device: Device

    #: Whether the fused kernels of cross-validation form their own products, and hold no tile.
    streams_tiles: ClassVar[bool] = False
    #: Values that `pair_products` copies at a time.
    gathered: ClassVar[int] = 1 << 20

    def repays(self, need: Need) -> bool:
        """Say whether a kernel saves more than it takes to get it ready."""
        return True

    # Sums by bin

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

    def bin_entries(self, tile: FoldTile, on_diagonal: bool, bins: Bins, n_moments: int) -> Array:
        """Add up a tile's moments by the bin of |s| / w, as a (bins, n_moments) table.

        For a training entry s with test entry t and weight w, the moments are w², w · sign(s) ·
        (s − t), s(s − 2t) and t², and if there are six, also w|s| and s². Of t² only the total
        counts, so it may be put in any bin.
        """
        xp = self.xp

        def flat(array: Array) -> Array:
            return as_float64(xp.reshape(array, (-1,)))

        def above(array: Array) -> Array:
            """Zero the moments of the entries on and below the diagonal."""
            return flat(xp.triu(array, k=1) if on_diagonal else array)

        s = above(tile.train)
        t = above(tile.test)
        index, columns = self.moments(
            s, t, None if tile.weight is None else above(tile.weight), bins, n_moments
        )
        sums = self.bin_sums(index, columns, bins.count)
        held_out = xp.broadcast_to(t @ t / bins.count, (bins.count, 1))
        return xp.concat([sums[:, :HELD_OUT], held_out, sums[:, HELD_OUT:]], axis=1)

    def moments(
        self, s: Array, t: Array, w: Array | None, bins: Bins, n_moments: int
    ) -> tuple[Array, list[Array]]:
        """Find the bins of some entries, and their moments but for t². All are float64 vectors."""
        xp = self.xp
        size = xp.abs(s)
        error = s - t
        if w is None:
            # Zeros count as well, but only λ = 0 reaches their bin, and there the count drops out.
            w = xp.broadcast_to(xp.ones_like(s[:1]), s.shape)
            index = bins.index(xp, size)
            columns = [w, xp.copysign(w, s) * error]
        else:
            index = bins.index(
                xp, size / xp.where(w > 0, w, 1.0)
            )  # 0 for entries that do not count
            columns = [w * w, xp.copysign(w, s) * error]
        error -= t  # in place, it becomes s(s − 2t)
        error *= s
        columns.append(error)
        if n_moments > HELD_OUT + 1:
            columns += [w * size, s * s]
        return index, columns

    def fused_binning(
        self, n_sums: int, dtype: DType
    ) -> Callable[[FoldData, Bins, int], Array] | None:
        """Offer a kernel that forms a tile's covariances and bins them, for a table of `n_sums`."""
        return None

    def survivors(self, keys: Array, cutoff: float, on_diagonal: bool) -> Array:
        """Find a tile's flat positions where ``|keys| >= cutoff``, above the diagonal if on it.

        They come in no fixed order.
        """
        keep = self.xp.abs(keys) >= cutoff
        if on_diagonal:
            keep = self.xp.triu(keep, k=1)
        return self.xp.nonzero(self.xp.reshape(keep, (-1,)))[0]

    # Screening

    def screening_pays_up_to(self, n_rows: int) -> float:
        """Give the share of listed entries from which forming all of them is faster, if known."""
        return 1.0

    def sift_depth(self, n_parts: int) -> int:
        """Count the tile-sized arrays that `sift` holds."""
        return n_parts

    def tile_products(self, stack: Array, rows: slice, cols: slice) -> Array:
        """Multiply out a tile from a (parts, rows of data, p) stack, as (parts, rows, cols)."""
        return self.xp.matrix_transpose(stack[..., rows]) @ stack[..., cols]

    def sift(
        self, bounds: ScreeningBounds, rows: slice, cols: slice, share: float
    ) -> tuple[Array, Array]:
        """List the rows and columns of a tile's entries above the diagonal that pass `bounds`.

        About a `share` of the entries is expected to.
        """
        xp = self.xp
        _, squares, means, bars, gains, slack = bounds
        has_folds = means.shape[0] > 0
        grams = self.tile_products(bounds.data, rows, cols)
        total = xp.sum(grams, axis=0) if has_folds else grams[0, ...]
        size = (xp.abs(total) + slack) * gains[-1]
        if has_folds:
            train = grams  # in place, and with the opposite sign
            train += means[:, rows, None] * means[:, None, cols]
            train -= total

        if squares is None:
            if has_folds:  # their gains differ too little to be worth a pass
                largest = xp.maximum(xp.max(train, axis=0), -xp.min(train, axis=0))
                size = xp.maximum((largest + slack) * xp.max(gains[:-1]), size)
            keep = size >= bars[rows, None] * bars[cols]
        else:
            keep = size**2 >= self.tile_products(squares[1], rows, cols)[0, ...]
            if has_folds:
                sizes = (xp.abs(train) + slack) * gains[:-1, None, None]
                keep = keep | xp.any(sizes**2 >= self.tile_products(squares[0], rows, cols), axis=0)

        if rows.start == cols.start:
            keep = xp.triu(keep, k=1)
        positions = xp.nonzero(xp.reshape(keep, (-1,)))[0]
        width = keep.shape[1]
        listed = positions // width + rows.start, positions % width + cols.start
        return xp.astype(listed[0], xp.int32), xp.astype(listed[1], xp.int32)

    def pair_products(self, stack: Array, rows: Array, cols: Array) -> Array:
        """Multiply listed pairs of variables of a (p, folds, rows) stack, as (folds, pairs).

        It is never a Numba kernel, so its bits do not depend on what happens to be compiled.
        """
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

    def _dots(self, left: Array, right: Array) -> Array:
        return self.xp.sum(left * right, axis=-1)

    def screen_tile(
        self, bounds: ScreeningBounds, pairs: PairData, bins: Bins, rows: slice, cols: slice
    ) -> BinnedPairs:
        """Sift a tile and bin its listed pairs, with all six moments, if it `streams_tiles`."""
        raise NotImplementedError

    # Whole steps of the solvers. Their twins are the solvers' own code, which runs on None.

    def masked_rows(self, work: float, dtype: DType) -> MaskedRows | None:
        """Offer the step of `_matrix.masked`, if it pays for `work` multiplications."""
        return None

    def announce_masked(self, work: float, dtype: DType, announce: Callable[[str], None]) -> None:
        """Say if `masked_rows` will have to compile first."""

    def lanczos(self, dtype: DType) -> Callable[[ScaledMatrix, np.ndarray], LanczosRun] | None:
        """Offer a run of `_linalg.lanczos`, which starts from a vector on the host."""
        return None

    def lobpcg(self) -> Callable[[ScaledMatrix, np.ndarray], LobpcgRun] | None:
        """Offer a run of LOBPCG for a float64 matrix without a `scale`, from such a vector."""
        return None
