"""Folds that divide the rows among them, so that one Gram product serves them all."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp._backend import Array, cast, itemsize, slices, wide, zeros
from fspd_xp._backend.kernels.base import FoldData, FoldTile, PairProducts
from fspd_xp._parallel.chunks import map_chunks
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Tile, add_up

FEWER_FOLDS = "Use fewer folds, or give the tuning value."


def _roots(sample: Sample, counts: tuple[int, ...]) -> Array:
    """The (folds, rows) factors of the rows of data in fold order: 0 for those that pad it."""
    if sample.root is not None:
        return sample.backend.xp.reshape(sample.root, (len(counts), -1))
    return sample.backend.asarray(np.arange(max(counts)) < np.c_[list(counts)], sample.dtype)


@dataclass(frozen=True)
class Partition:
    """Training = total − fold."""

    sample: Sample
    counts: tuple[int, ...]
    sizes: Array  # see `FoldData`
    sums: Array  # (folds, p); as z is centred, the training rows' sums are their negatives
    squares: Array | None  # (p, folds, training rows); see `FoldData`

    @classmethod
    def of(cls, sample: Sample, splits: Splits, adaptive: bool) -> Partition:
        """Describe `sample`, whose rows are in the order of ``splits.layout()``."""
        xp = sample.backend.xp
        counts = tuple(rows.size for rows in splits.test)
        stack = xp.reshape(sample.z, (sample.p, len(counts), -1))
        roots = _roots(sample, counts)
        sums = xp.stack([stack[:, fold, :] @ roots[fold, :] for fold in range(len(counts))])
        mass, mass_2 = (xp.sum(wide(roots) ** k, axis=1) for k in (2, 4))
        rest, rest_2 = xp.sum(mass) - mass, xp.sum(mass_2) - mass_2
        sizes = xp.stack([rest, rest - rest_2 / rest, mass, mass - mass_2 / mass], axis=1)
        folds = cls(sample, counts, sizes, sums, None)
        return replace(folds, squares=folds._training_squares()) if adaptive else folds

    def _training_squares(self) -> Array:
        sample, backend, xp = self.sample, self.sample.backend, self.sample.backend.xp
        shape = (sample.p, self.count, sample.n - min(self.counts))
        size = shape[0] * (shape[1] + 2) * shape[2] * itemsize(xp, sample.dtype)
        backend.memory.require(size, "Adaptive cross-validation", FEWER_FOLDS)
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

    @functools.cached_property
    def _diagonals(self) -> tuple[float, float]:
        """Σ (s − t)² and Σ t² over the variances."""
        backend, xp = self.sample.backend, self.sample.backend.xp

        def sums(some: slice) -> Array:
            own = wide(backend.row_squares(self.by_fold(self.stack, some)))[:, None, :]
            train, test, _ = self.from_products(own, wide(self.sums[:, None, some]) ** 2, None)
            return xp.stack([xp.sum((train - test) ** 2), xp.sum(test * test)])

        error, squares = backend.to_host(
            add_up(map_chunks(backend, sums, slices(backend, *self.sample.z.shape)))
        )
        return float(error), float(squares)

    def diagonal_loss(self) -> float:
        """The variances' share of the loss, which no candidate changes."""
        return self._diagonals[0]

    def held_out_norm(self, runner: Runner, with_diagonal: bool = True) -> float:
        """Σ ‖S_test‖²_F: in O(p), through the small side of each product."""
        sample, backend, xp = self.sample, self.sample.backend, self.sample.backend.xp
        roots, by_rows = wide(_roots(sample, self.counts)), max(self.counts) < sample.p
        means = wide(self.sums) / self.sizes[:, 2:3]

        def centred(some: slice) -> Array:
            return wide(self.by_fold(self.stack, some)) - means[:, some, None] * roots[:, None, :]

        def gram(some: slice) -> Array:
            part = centred(some) if by_rows else xp.matrix_transpose(centred(some))
            return xp.matrix_transpose(part) @ part

        # A chunk has no fewer variables than rows, or adding up would cost more than multiplying.
        length = max(backend.chunk_of(sample.p * sample.n) // sample.n, max(self.counts))
        chunks = [slice(at, min(at + length, sample.p)) for at in range(0, sample.p, length)]
        grams = add_up(runner.map(gram, chunks, most=None if length > 4 * max(self.counts) else 1))
        total = float(xp.sum((grams / self.sizes[:, 3, None, None]) ** 2))
        return total if with_diagonal else total - self._diagonals[1]

    def between(self, rows: Array, cols: Array) -> FoldTile:
        """The covariances in some blocks, one below the other. Both indices are (blocks, side)."""
        xp, side = self.sample.backend.xp, cols.shape[1]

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
