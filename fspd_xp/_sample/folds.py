"""Training and test covariances of every fold, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from fspd_xp._backend import Array, cast, itemsize, wide, zeros
from fspd_xp._backend.kernels.base import FoldData, FoldTile
from fspd_xp._sample.sample import PairwiseSample, Sample, TallSample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Tile

_FEWER_FOLDS = "Use fewer folds, or give the tuning value."


@dataclass(frozen=True)
class Partition:
    """Folds that divide the rows among them, so that training = total − fold."""

    sample: Sample
    sizes: Array  # (folds,), float64
    sums: Array  # (folds, p); as z is centred, the training rows' sums are their negatives
    squares: Array | None  # see `FoldData`

    @classmethod
    def of(cls, sample: Sample, splits: Splits, adaptive: bool) -> Partition:
        """Describe `sample`, whose rows are in the order of ``splits.layout()``."""
        backend, xp = sample.backend, sample.backend.xp
        counts = [rows.size for rows in splits.test]
        by_fold = xp.reshape(sample.z, (sample.p, len(counts), -1))
        sums = xp.stack([xp.sum(part, axis=1) for part in xp.unstack(by_fold, axis=1)])
        squares = None
        if adaptive:
            shape = (len(counts), sample.p, sample.n - min(counts))
            size = (shape[0] + 2) * shape[1] * shape[2] * itemsize(backend.xp, sample.z.dtype)
            backend.memory.require(size, "Adaptive cross-validation", _FEWER_FOLDS)
            squares = zeros(backend, shape, sample.z.dtype)
            for fold, count in enumerate(counts):
                others = [by_fold[:, f, :c] for f, c in enumerate(counts) if f != fold]
                centred = xp.concat(others, axis=1) + sums[fold, :, None] / (sample.n - count)
                squares = backend.assign(squares, (fold, ..., slice(sample.n - count)), centred**2)
        return cls(sample, backend.asarray(counts, xp.float64), sums, squares)

    @property
    def count(self) -> int:
        """The number of folds."""
        return int(self.sizes.shape[0])

    @property
    def depth(self) -> int:
        """How many folds each item of `covariances` holds."""
        return self.count

    def data(self, tile: Tile) -> FoldData:
        """What `covariances` or a fused kernel start from."""
        sample, squares, (rows, cols) = self.sample, self.squares, tile
        return FoldData(
            data=(_by_fold(sample, self.count, rows), _by_fold(sample, self.count, cols)),
            sums=(self.sums[:, rows], self.sums[:, cols]),
            squares=None if squares is None else (squares[:, rows, :], squares[:, cols, :]),
            sizes=self.sizes,
            n_rows=sample.n,
            rate=sample.rate,
            least_weight=sample.least_weight,
            on_diagonal=tile.on_diagonal,
        )

    def covariances(self, tile: Tile) -> Iterator[FoldTile]:
        """Subtract each fold from the total, and correct both sides for their own means."""
        sample, backend, raw = self.sample, self.sample.backend, self.data(tile)
        if isinstance(sample, TallSample):
            grams = sample.grams[:, tile.rows, tile.cols]
        else:
            grams = backend.cross(*raw.data)
        n_test = cast(self.sizes, grams.dtype)[:, None, None]
        n_train = sample.n - n_test
        rows, cols = raw.sums[0][:, :, None], raw.sums[1][:, None, :]
        train = backend.xp.sum(grams, axis=0) - grams
        train -= (rows / n_train) * cols
        train *= 1 / (n_train - 1)
        test = grams - (rows / n_test) * cols
        test *= 1 / (n_test - 1)
        weight = None
        if raw.squares is not None:
            weight = sample.weight_from(backend.cross(*raw.squares), train, n_train, sample.rate)
        yield FoldTile(train, test, weight)

    def diagonal_loss(self) -> float:
        """The variances' share of the loss, which no candidate changes."""
        backend, xp, n = self.sample.backend, self.sample.backend.xp, self.sample.n
        by_fold = _by_fold(self.sample, self.count, slice(0, self.sample.p))
        own, squared_sums = wide(backend.row_squares(by_fold)), wide(self.sums) ** 2
        n_test = self.sizes[:, None]
        train = (xp.sum(own, axis=0) - own - squared_sums / (n - n_test)) / (n - n_test - 1)
        return float(xp.sum((train - (own - squared_sums / n_test) / (n_test - 1)) ** 2))


@dataclass(frozen=True)
class SeparateFolds:
    """Any other folds, and data with gaps: each side of each fold is a sample of its own."""

    sample: Sample
    train: tuple[Sample, ...]
    test: tuple[Sample, ...]
    adaptive: bool

    @classmethod
    def of(cls, sample: Sample, splits: Splits, adaptive: bool) -> SeparateFolds:
        """Describe `sample`, whose rows are in the user's order."""
        backend = sample.backend
        rows = sum(side.size for side in splits.train + splits.test) + sample.n
        copies = 2 if isinstance(sample, PairwiseSample) else 1
        size = copies * rows * sample.p * itemsize(backend.xp, sample.z.dtype)
        backend.memory.require(size, "Cross-validation with these folds", _FEWER_FOLDS)
        train, test = (
            tuple(sample.subset(backend.asarray(rows)) for rows in side)
            for side in (splits.train, splits.test)
        )
        return cls(sample, train, test, adaptive)

    @property
    def count(self) -> int:
        """The number of folds."""
        return len(self.train)

    @property
    def depth(self) -> int:
        """One fold at a time, with about as many temporaries as two folds of a `Partition`."""
        return 2

    def covariances(self, tile: Tile) -> Iterator[FoldTile]:
        """Each fold's covariances in turn.

        Pairs that it cannot score are 0 on both sides. So are thin ones, whose noise would
        otherwise choose the tuning value for all the rest.
        """
        xp = self.sample.backend.xp
        rate = self.sample.rate_on(tile) if self.adaptive else None
        thick = isinstance(self.sample, PairwiseSample) and self.sample.reliability(tile) >= 1
        for train, test in zip(self.train, self.test, strict=True):
            s, t = train.covariance(tile), test.covariance(tile)
            weight = train.weight(tile, s, rate)[None, ...] if self.adaptive else None
            if isinstance(train, PairwiseSample) and isinstance(test, PairwiseSample):
                scored = (train.overlap(tile) >= 2) & (test.overlap(tile) >= 2) & thick
                s, t = xp.where(scored, s, 0.0), xp.where(scored, t, 0.0)
            yield FoldTile(s[None, ...], t[None, ...], weight)

    def diagonal_loss(self) -> float:
        """The variances' share of the loss, which no candidate changes."""
        xp = self.sample.backend.xp
        errors = []
        for train, test in zip(self.train, self.test, strict=True):
            error = wide(train.variances() - test.variances())
            if isinstance(train, PairwiseSample) and isinstance(test, PairwiseSample):
                error = xp.where((train.counts() >= 2) & (test.counts() >= 2), error, 0.0)
            errors.append(error)
        return float(xp.sum(xp.stack(errors) ** 2))


Folds: TypeAlias = Partition | SeparateFolds


def _by_fold(sample: Sample, n_folds: int, variables: slice) -> Array:
    """A (folds, variables, rows) view of data in fold order."""
    xp, z = sample.backend.xp, sample.z[variables, :]
    return xp.permute_dims(xp.reshape(z, (z.shape[0], n_folds, -1)), (1, 0, 2))


def fold_products(sample: Sample, n_folds: int, tile: Tile) -> Array:
    """Each fold's Gram product on a tile: together, the cost of one product over all rows."""
    return sample.backend.cross(*(_by_fold(sample, n_folds, side) for side in tile))


def held_out_norm(folds: Folds, with_diagonal: bool = True) -> float:
    """Σ ‖S_test‖²_F for complete data, in O(p) through the small side of each product."""
    backend, xp = folds.sample.backend, folds.sample.backend.xp
    if isinstance(folds, Partition):
        by_fold = _by_fold(folds.sample, folds.count, slice(0, folds.sample.p))
        parts = [by_fold[f, :, : int(size)] for f, size in enumerate(backend.to_host(folds.sizes))]
    else:
        parts = [test.z for test in folds.test]
    norms = []
    for part in parts:
        z = wide(part - xp.mean(part, axis=1, keepdims=True))
        gram = z.T @ z if z.shape[1] < z.shape[0] else z @ z.T
        own = 0.0 if with_diagonal else xp.sum(backend.row_squares(z) ** 2)
        norms.append((xp.sum(gram * gram) - own) / (z.shape[1] - 1) ** 2)
    return float(xp.sum(xp.stack(norms)))
