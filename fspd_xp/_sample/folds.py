"""Training and test covariances of every fold, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

from fspd_xp._backend import Array, cast, itemsize, wide, zeros
from fspd_xp._backend.kernels.base import FoldData, FoldTile, PairProducts
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.moments import is_gappy
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Strip, Tile, Triangle, add_up

_FEWER_FOLDS = "Use fewer folds, or give the tuning value."


@dataclass(frozen=True)
class Partition:
    """Folds that divide the rows among them, so that training = total − fold."""

    sample: Sample
    counts: tuple[int, ...]
    sizes: Array  # see `FoldData`
    sums: Array  # (folds, p); as z is centred, the training rows' sums are their negatives
    squares: Array | None  # (p, folds, training rows); see `FoldData`

    @classmethod
    def of(cls, sample: Sample, splits: Splits, adaptive: bool) -> Partition:
        """Describe `sample`, whose rows are in the order of ``splits.layout()``."""
        backend, xp = sample.backend, sample.backend.xp
        counts = tuple(rows.size for rows in splits.test)
        by_fold = xp.unstack(xp.reshape(sample.z, (sample.p, len(counts), -1)), axis=1)
        if sample.root is None:
            sums = xp.stack([xp.sum(part, axis=1) for part in by_fold])
            mass = mass_2 = backend.asarray(counts, xp.float64)
        else:
            roots = xp.reshape(sample.root, (len(counts), -1))
            sums = xp.stack([part @ roots[fold, :] for fold, part in enumerate(by_fold)])
            mass, mass_2 = (xp.sum(roots**k, axis=1) for k in (2, 4))
        rest, rest_2 = xp.sum(mass) - mass, xp.sum(mass_2) - mass_2
        sizes = xp.stack([rest, rest - rest_2 / rest, mass, mass - mass_2 / mass], axis=1)
        folds = cls(sample, counts, sizes, sums, None)
        return replace(folds, squares=folds._training_squares()) if adaptive else folds

    def _training_squares(self) -> Array:
        sample, backend, xp = self.sample, self.sample.backend, self.sample.backend.xp
        shape = (sample.p, self.count, sample.n - min(self.counts))
        size = shape[0] * (shape[1] + 2) * shape[2] * itemsize(xp, sample.dtype)
        backend.memory.require(size, "Adaptive cross-validation", _FEWER_FOLDS)
        squares, length = zeros(backend, shape, sample.dtype), sample.z.shape[1] // self.count
        for fold, count in enumerate(self.counts):
            others = [
                slice(f * length, f * length + c) for f, c in enumerate(self.counts) if f != fold
            ]
            z = xp.concat([sample.z[:, rows] for rows in others], axis=1)
            root = None if sample.root is None else xp.concat([sample.root[r] for r in others])
            shift = self.sums[fold, :, None] / cast(self.sizes[fold, 0], sample.dtype)
            z += shift if root is None else shift * root
            z *= sample.unweighted(z, root)
            squares = backend.assign(squares, (slice(None), fold, slice(sample.n - count)), z)
        return squares

    @property
    def count(self) -> int:
        """The number of folds."""
        return len(self.counts)

    @property
    def depth(self) -> int:
        """How many folds each item of `covariances` holds."""
        return self.count

    @property
    def stack(self) -> Array:
        """A (p, folds, rows) view of the data."""
        return self.sample.backend.xp.reshape(self.sample.z, (self.sample.p, self.count, -1))

    def by_fold(self, stack: Array, variables: slice) -> Array:
        """A (folds, variables, rows) view of `stack` or of `squares`."""
        return self.sample.backend.xp.permute_dims(stack[variables, ...], (1, 0, 2))

    def data(self, tile: Tile) -> FoldData:
        """What a fused kernel starts from."""
        sample, squares, (rows, cols) = self.sample, self.squares, tile
        return FoldData(
            data=(self.by_fold(self.stack, rows), self.by_fold(self.stack, cols)),
            sums=(self.sums[:, rows], self.sums[:, cols]),
            squares=None
            if squares is None
            else (self.by_fold(squares, rows), self.by_fold(squares, cols)),
            sizes=self.sizes,
            rate=sample.rate,
            least_weight=sample.least_weight,
            on_diagonal=tile.on_diagonal,
        )

    def covariances(self, tile: Tile) -> Iterator[FoldTile]:
        """Those of all folds at once."""
        cross, raw = self.sample.backend.cross, self.data(tile)
        means = raw.sums[0][:, :, None] * raw.sums[1][:, None, :]
        yield self.from_products(cross(*raw.data), means, raw.squares and cross(*raw.squares))

    def from_products(self, grams: Array, means: Array, fourth: Array | None) -> FoldTile:
        """Subtract each fold from the total, and correct both sides for their own means.

        The arguments are the products of the folds' data, of their `sums` and of their `squares`.
        """
        sample, xp = self.sample, self.sample.backend.xp
        sizes = xp.unstack(cast(self.sizes, grams.dtype)[:, :, None, None], axis=1)
        train = xp.sum(grams, axis=0) - grams
        train -= means * (1 / sizes[0])
        train *= 1 / sizes[1]
        test = means * (-1 / sizes[2])
        test += grams
        test *= 1 / sizes[3]
        if fourth is None:
            return FoldTile(train, test, None)
        return FoldTile(
            train, test, sample.weight_from(fourth, train, sizes[0], sizes[1], sample.rate)
        )

    def diagonal_loss(self) -> float:
        """The variances' share of the loss, which no candidate changes."""
        own = wide(self.sample.backend.row_squares(self.by_fold(self.stack, slice(None))))
        train, test, _ = self.from_products(own[:, None, :], wide(self.sums)[:, None, :] ** 2, None)
        return float(self.sample.backend.xp.sum((train - test) ** 2))

    @property
    def test(self) -> Iterator[Sample]:
        """Each fold's test sample in turn."""
        sample, length = self.sample, self.sample.z.shape[1] // self.count
        for fold, count in enumerate(self.counts):
            rows = slice(fold * length, fold * length + count)
            root = None if sample.root is None else sample.root[rows]
            yield Sample(sample.backend, wide(sample.z[:, rows]), count, root=root).centred()

    def between(self, rows: Array, cols: Array) -> FoldTile:
        """The covariances in some blocks, one below the other. Both indices are (blocks, side)."""
        xp, side = self.sample.backend.xp, rows.shape[1]

        def products(stack: Array) -> Array:
            left, right = (
                xp.reshape(
                    xp.take(stack, xp.reshape(index, (-1,)), axis=0),
                    (*index.shape, *stack.shape[1:]),
                )
                for index in (rows, cols)
            )
            blocks = xp.permute_dims(left, (2, 0, 1, 3)) @ xp.permute_dims(right, (2, 0, 3, 1))
            return xp.reshape(blocks, (self.count, -1, side))

        fourth = None if self.squares is None else products(self.squares)
        return self.from_products(products(self.stack), products(self.sums.T[:, :, None]), fourth)

    def at(self, rows: Array, cols: Array, products: PairProducts) -> tuple[FoldTile, Array]:
        """The folds' covariances of listed pairs, as a tile of one row, and the whole sample's."""
        xp, grams = self.sample.backend.xp, products(self.stack, rows, cols)
        means = xp.take(self.sums, rows, axis=1) * xp.take(self.sums, cols, axis=1)
        fourth = None if self.squares is None else products(self.squares, rows, cols)[:, None, :]
        whole = xp.sum(grams, axis=0) / (self.sample.n - 1)
        return self.from_products(grams[:, None, :], means[:, None, :], fourth), whole


@dataclass(frozen=True)
class SeparateFolds:
    """Any other folds, gaps and streamed data: each side of each fold is a sample of its own."""

    sample: Sample
    train: tuple[Sample, ...]
    test: tuple[Sample, ...]
    adaptive: bool

    @classmethod
    def of(cls, sample: Sample, splits: Splits, adaptive: bool) -> SeparateFolds:
        """Describe `sample`, whose rows are in the user's order."""
        if sample.z.shape[1]:
            rows = sum(side.size for side in splits.train + splits.test) + sample.n
            size = (
                (1 + sample.has_gaps) * rows * sample.p * itemsize(sample.backend.xp, sample.dtype)
            )
            sample.backend.memory.require(size, "Cross-validation with these folds", _FEWER_FOLDS)
        train, test = zip(*sample.sides(splits), strict=True)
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
        thick = is_gappy(self.sample) and self.sample.reliability(tile) >= 1
        for train, test in zip(self.train, self.test, strict=True):
            s, t = train.covariance(tile), test.covariance(tile)
            weight = train.weight(tile, s, rate)[None, ...] if self.adaptive else None
            if is_gappy(train) and is_gappy(test):
                scored = (train.overlap(tile) >= 2) & (test.overlap(tile) >= 2) & thick
                s, t = xp.where(scored, s, 0.0), xp.where(scored, t, 0.0)
            yield FoldTile(s[None, ...], t[None, ...], weight)

    def diagonal_loss(self) -> float:
        """The variances' share of the loss, which no candidate changes."""
        xp = self.sample.backend.xp
        errors = []
        for train, test in zip(self.train, self.test, strict=True):
            error = wide(train.variances() - test.variances())
            if is_gappy(train) and is_gappy(test):
                error = xp.where((train.counts() >= 2) & (test.counts() >= 2), error, 0.0)
            errors.append(error)
        return float(xp.sum(xp.stack(errors) ** 2))


Folds: TypeAlias = Partition | SeparateFolds


@dataclass(frozen=True)
class _HeldOutSquares:
    folds: Folds
    depth = 4

    def __call__(self, strip: Strip) -> Array:
        xp = self.folds.sample.backend.xp
        tiles = ((test.covariance(tile), tile) for tile in strip for test in self.folds.test)
        return add_up(xp.sum((xp.triu(t, k=1) if at.on_diagonal else t) ** 2) for t, at in tiles)


def held_out_norm(folds: Folds, runner: Runner, with_diagonal: bool = True) -> float:
    """Σ ‖S_test‖²_F for complete data: in O(p), through the small side of each product."""
    sample, xp, norms = folds.sample, folds.sample.backend.xp, []
    if not sample.is_held:
        region = Triangle(sample.p, sample.n)
        norms.append(2 * runner.sweep(_HeldOutSquares(folds), region, add_up, "cross-validation"))
    for test in folds.test:
        own = xp.sum(wide(test.variances()) ** 2)
        if sample.is_held:
            z = wide(test.z)
            gram = z.T @ z if z.shape[1] < z.shape[0] else z @ z.T
            norms.append(xp.sum(gram * gram) / (test.n - 1) ** 2 - own)
        norms.append(own * float(with_diagonal))
    return float(xp.sum(xp.stack(norms)))
