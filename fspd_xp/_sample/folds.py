"""Training and test covariances of every fold, a tile at a time.

Let G be a fold's Gram product and m its sums, of data that is centred on the whole sample. Then its
test covariance is (G − mmᵀ / n_test) / (n_test − 1). Its training covariance is the same with the
total of all folds less G, since the training rows' sums are −m.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64, itemsize, slices, zeros
from fspd_xp._backend.kernels.base import FoldData, FoldTile, PairData
from fspd_xp._parallel.runner import Runner
from fspd_xp._parallel.threads import map_chunks
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.moments import is_incomplete
from fspd_xp._sample.sample import Sample, adaptive_weights
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Strip, Tile, Triangle, add_up

FEWER_FOLDS = "Use fewer folds, or give the tuning value."


def _roots(sample: CompleteSample, counts: tuple[int, ...]) -> np.ndarray:
    """The (folds, rows) roots of the weights, which are 0 for the rows that pad a fold."""
    if sample.root is not None:
        return sample.backend.to_host(sample.root).reshape(len(counts), -1).astype(float)
    is_real = np.arange(max(counts)) < np.array(counts)[:, None]
    return is_real.astype(float)


def _covariances(
    backend: Backend, sizes: np.ndarray, grams: Array, means: Array
) -> tuple[Array, Array]:
    """Each fold's training and test covariances."""
    inverses = backend.asarray(1 / sizes.T[:, :, None, None], grams.dtype)
    per_train, per_train_divisor, per_test, per_test_divisor = backend.xp.unstack(inverses)
    train = backend.xp.sum(grams, axis=0) - grams
    train -= means * per_train
    train *= per_train_divisor
    test = grams - means * per_test
    test *= per_test_divisor
    return train, test


@dataclass(frozen=True)
class Partition:
    """Folds that part the rows, so that one Gram product serves them all.

    The sample's rows are in the order of ``splits.layout()``.
    """

    sample: CompleteSample
    counts: tuple[int, ...]  # of each fold's rows
    roots: Array  # see `_roots`
    #: `sizes` as plain numbers, since a cluster moves every array of a job to its devices.
    size_table: list[list[float]]
    sums: Array  # (folds, p)
    squares: Array | None  # (p, folds, training rows); see `FoldData`

    @classmethod
    def of(cls, sample: CompleteSample, splits: Splits, adaptive: bool) -> Partition:
        """Take the sums that every tile needs."""
        backend = sample.backend
        xp = backend.xp
        counts = tuple(rows.size for rows in splits.test)
        roots = _roots(sample, counts)
        test_mass = np.sum(roots**2, axis=1)
        test_squares = np.sum(roots**4, axis=1)
        train_mass = test_mass.sum() - test_mass
        train_squares = test_squares.sum() - test_squares
        sizes = np.column_stack(
            [
                train_mass,
                train_mass - train_squares / train_mass,
                test_mass,
                test_mass - test_squares / test_mass,
            ]
        )

        on_device = backend.asarray(roots, sample.dtype)
        stack = xp.reshape(sample.z, (sample.p, len(counts), -1))
        sums = (xp.permute_dims(stack, (1, 0, 2)) @ on_device[:, :, None])[:, :, 0]
        folds = cls(sample, counts, on_device, sizes.tolist(), sums, None)
        return replace(folds, squares=folds._training_squares()) if adaptive else folds

    def _training_squares(self) -> Array:
        """Each fold's training rows, centred on their own mean and squared."""
        sample = self.sample
        backend = sample.backend
        xp = backend.xp
        longest = sample.n - min(self.counts)
        size = sample.p * (self.count + 2) * longest * itemsize(xp, sample.dtype)
        backend.memory.require(size, "Adaptive cross-validation", FEWER_FOLDS)

        squares = zeros(backend, (sample.p, self.count, longest), sample.dtype)
        padded = self.stack.shape[2]
        own_rows = [slice(k * padded, k * padded + count) for k, count in enumerate(self.counts)]
        for fold in range(self.count):
            others = own_rows[:fold] + own_rows[fold + 1 :]
            z = xp.concat([sample.z[:, rows] for rows in others], axis=1)
            root = (
                None if sample.root is None else xp.concat([sample.root[rows] for rows in others])
            )
            # All rows add up to 0, so the training mean is minus the fold's sum over their mass.
            shift = self.sums[fold, :, None] / float(self.sizes[fold, 0])
            z += shift if root is None else shift * root
            # This leaves √w · y².
            z *= sample.unweighted(z, root)
            squares = backend.assign(squares, (slice(None), fold, slice(z.shape[1])), z)
        return squares

    @property
    def sizes(self) -> np.ndarray:
        """The folds' sizes, in the table that `FoldData` describes."""
        return np.array(self.size_table)

    @property
    def sizes_with_whole(self) -> np.ndarray:
        """The table of `sizes`, with a last row for the whole sample, which has no test rows."""
        return np.array([*self.size_table, [self.sample.mass, self.sample.n - 1, 0, 0]])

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
        """Collect the arrays from which a fused kernel forms a tile's covariances."""

        def sides(stack: Array) -> tuple[Array, Array]:
            return self.by_fold(stack, tile.rows), self.by_fold(stack, tile.cols)

        return FoldData(
            data=sides(self.stack),
            sums=(self.sums[:, tile.rows], self.sums[:, tile.cols]),
            squares=None if self.squares is None else sides(self.squares),
            sizes=self.sizes,
            rate=self.sample.rate,
            least_weight=self.sample.least_weight,
            on_diagonal=tile.on_diagonal,
        )

    def covariances(self, tile: Tile) -> Iterator[FoldTile]:
        """Form a tile's training and test covariances for all folds at once."""
        cross = self.sample.backend.cross
        raw = self.data(tile)
        row_sums, col_sums = raw.sums
        fourth = None if raw.squares is None else cross(*raw.squares)
        yield self.from_products(
            cross(*raw.data), row_sums[:, :, None] * col_sums[:, None, :], fourth
        )

    def from_products(self, grams: Array, means: Array, fourth: Array | None) -> FoldTile:
        """The formula above, from the products of the folds' data, `sums` and `squares`."""
        sample = self.sample
        backend = sample.backend
        train, test = _covariances(backend, self.sizes, grams, means)
        if fourth is None:
            return FoldTile(train, test, None)
        training_sizes = backend.asarray(self.sizes.T[:2, :, None, None], grams.dtype)
        mass, divisor = backend.xp.unstack(training_sizes)
        return FoldTile(
            train, test, adaptive_weights(sample.backend, fourth, train, mass, divisor, sample.rate)
        )

    @functools.cached_property
    def _diagonal_sums(self) -> np.ndarray:
        """Σ (s − t)² and Σ t² over the folds' variances, on the host."""
        backend = self.sample.backend
        xp = backend.xp
        chunks = slices(backend, *self.sample.z.shape)
        squares = map_chunks(
            backend, lambda some: backend.row_squares(self.stack[some, ...]), chunks
        )
        grams = as_float64(xp.concat(squares)).T[:, None, :]
        sums = as_float64(self.sums)[:, None, :]
        train, test = _covariances(backend, self.sizes, grams, sums * sums)
        return backend.to_host(
            backend.row_squares(xp.reshape(xp.stack([train - test, test]), (2, -1)))
        )

    def diagonal_loss(self) -> float:
        """The variances' share of the loss, which no candidate changes."""
        return float(self._diagonal_sums[0])

    def held_out_norm(self, runner: Runner, with_diagonal: bool = True) -> float:
        """Σ ‖S_test‖²_F, in O(p): ‖zzᵀ‖ = ‖zᵀz‖, so the smaller product will do."""
        sample = self.sample
        backend = sample.backend
        xp = backend.xp
        longest = max(self.counts)
        means = as_float64(self.sums) / backend.asarray(self.sizes[:, 2:3])

        def gram(variables: slice) -> Array:
            rows = as_float64(self.by_fold(self.stack, variables))
            centred = rows - means[:, variables, None] * as_float64(self.roots)[:, None, :]
            if longest < sample.p:
                return xp.matrix_transpose(centred) @ centred
            return centred @ xp.matrix_transpose(centred)

        # A chunk has no fewer variables than rows, or adding up would cost more than multiplying.
        length = max(backend.chunk_of(sample.p * sample.n) // sample.n, longest)
        chunks = [slice(at, min(at + length, sample.p)) for at in range(0, sample.p, length)]
        grams = add_up(runner.map(gram, chunks, most=None if length > 4 * longest else 1))
        grams = grams / backend.asarray(self.sizes[:, 3, None, None])
        total = float(xp.sum(grams * grams))
        return total if with_diagonal else total - float(self._diagonal_sums[1])

    def between(self, rows: Array, cols: Array) -> FoldTile:
        """The covariances in some blocks, one below the other. Both indices are (blocks, side)."""
        xp = self.sample.backend.xp

        def gathered(stack: Array, index: Array) -> Array:
            """Take some variables' data, as (blocks, side, folds, rows of data)."""
            flat = xp.take(stack, xp.reshape(index, (-1,)), axis=0)
            return xp.reshape(flat, (*index.shape, *stack.shape[1:]))

        def products(stack: Array) -> Array:
            left = xp.permute_dims(gathered(stack, rows), (2, 0, 1, 3))
            right = xp.permute_dims(gathered(stack, cols), (2, 0, 3, 1))
            return xp.reshape(left @ right, (self.count, -1, cols.shape[1]))

        fourth = None if self.squares is None else products(self.squares)
        return self.from_products(products(self.stack), products(self.sums.T[:, :, None]), fourth)

    def pair_data(self) -> PairData:
        """Collect the arrays from which a fused kernel forms listed pairs, as `at` does."""
        nothing = self.stack[:0, ...]
        return PairData(
            stack=self.stack,
            sums=self.sums,
            squares=nothing if self.squares is None else self.squares,
            whole_squares=nothing if self.squares is None else self.sample.all_squares,
            sizes=self.sizes_with_whole,
            rate=self.sample.rate,
            least_weight=self.sample.least_weight,
        )

    def at(self, rows: Array, cols: Array) -> tuple[FoldTile, Array]:
        """The folds' covariances of listed pairs, as a tile of one row; and the whole sample's."""
        xp = self.sample.backend.xp
        products = self.sample.backend.kernels.pair_products
        grams = products(self.stack, rows, cols)
        means = xp.take(self.sums, rows, axis=1) * xp.take(self.sums, cols, axis=1)
        fourth = None if self.squares is None else products(self.squares, rows, cols)[:, None, :]
        whole = xp.sum(grams, axis=0) / (self.sample.n - 1)
        return self.from_products(grams[:, None, :], means[:, None, :], fourth), whole


@dataclass(frozen=True)
class SeparateFolds:
    """Folds that are no `Partition`: each side of each is a sample of its own."""

    sample: Sample
    train: tuple[Sample, ...]
    test: tuple[Sample, ...]
    adaptive: bool

    @classmethod
    def of(cls, sample: Sample, splits: Splits, adaptive: bool) -> SeparateFolds:
        """Describe `sample`, whose rows are in the user's order."""
        if sample.values_held:
            copies = 1 + sum(side.size for side in splits.train + splits.test) / sample.n
            size = copies * sample.values_held * itemsize(sample.backend.xp, sample.dtype)
            sample.backend.memory.require(size, "Cross-validation with these folds", FEWER_FOLDS)
        train, test = zip(*sample.sides(splits), strict=True)
        return cls(sample, train, test, adaptive)

    @property
    def count(self) -> int:
        """The number of folds."""
        return len(self.train)

    @property
    def depth(self) -> int:
        """How many folds' worth of memory a tile takes.

        One fold is formed at a time, with about as many temporaries as two of a `Partition`.
        """
        return 2

    def covariances(self, tile: Tile) -> Iterator[FoldTile]:
        """Each fold's covariances in turn.

        Pairs that it cannot score are 0 on both sides. So are thin ones, whose noise would
        otherwise choose the tuning value for all the rest.
        """
        sample = self.sample
        xp = sample.backend.xp
        rate = sample.rate_on(tile) if self.adaptive else None
        is_thick = sample.reliability(tile) >= 1 if is_incomplete(sample) else None
        for train, test in zip(self.train, self.test, strict=True):
            s = train.covariance(tile)
            t = test.covariance(tile)
            weight = train.weight(tile, s, rate)[None, ...] if self.adaptive else None
            if is_incomplete(train) and is_incomplete(test):
                scored = (train.overlap(tile) >= 2) & (test.overlap(tile) >= 2) & is_thick
                s = xp.where(scored, s, 0.0)
                t = xp.where(scored, t, 0.0)
            yield FoldTile(s[None, ...], t[None, ...], weight)

    def diagonal_loss(self) -> float:
        """The variances' share of the loss, which no candidate changes."""
        xp = self.sample.backend.xp
        errors = []
        for train, test in zip(self.train, self.test, strict=True):
            error = as_float64(train.variances() - test.variances())
            if self.sample.has_missing:
                error = xp.where((train.counts() >= 2) & (test.counts() >= 2), error, 0.0)
            errors.append(error)
        return float(xp.sum(xp.stack(errors) ** 2))

    def held_out_norm(self, runner: Runner, with_diagonal: bool = True) -> float:
        """Add up ‖S_test‖²_F over the folds, for complete data."""
        xp = self.sample.backend.xp
        diagonal = float(add_up(xp.sum(as_float64(test.variances()) ** 2) for test in self.test))
        if self.sample.gram_factor() is None:
            region = Triangle(self.sample.p, self.sample.n)
            job = functools.partial(_held_out_squares, self)
            upper = runner.sweep(job, region, add_up, "cross-validation", depth=4)
            off_diagonal = 2 * float(upper)
            return off_diagonal + diagonal if with_diagonal else off_diagonal
        whole = float(add_up(map(_squared_norm, self.test)))
        return whole if with_diagonal else whole - diagonal


Folds: TypeAlias = Partition | SeparateFolds


def _squared_norm(sample: Sample) -> Array:
    """Give ‖FFᵀ‖²_F. It equals ‖FᵀF‖²_F, so the smaller product will do."""
    factor = sample.gram_factor()
    assert factor is not None
    factor = as_float64(factor)
    gram = factor.T @ factor if factor.shape[1] < factor.shape[0] else factor @ factor.T
    return sample.backend.xp.sum(gram * gram) / (sample.n - 1) ** 2


def _held_out_squares(folds: SeparateFolds, strip: Strip) -> Array:
    """Add up a strip's squared test covariances above the diagonal."""
    xp = folds.sample.backend.xp
    return add_up(
        xp.sum(tile.upper(xp, test.covariance(tile)) ** 2) for tile in strip for test in folds.test
    )
