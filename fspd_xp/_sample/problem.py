"""What a method is tuned on: the centred data, its folds and the resources of the call."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from fspd_xp._backend import Array, itemsize, zeros
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.folds import Folds, Partition, SeparateFolds, fold_products
from fspd_xp._sample.overlap import thin_pairs
from fspd_xp._sample.places import Places
from fspd_xp._sample.sample import PairwiseSample, Sample, TallSample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Strip, Tile, Triangle


@dataclass
class Problem:
    """Covariances of `sample` times `unit` are on the working scale.

    That is the correlation scale if `scale` holds standard deviations, and otherwise the data's
    own. `unit` is a power of two, which keeps fourth powers in range and changes no digit. A
    method may replace `sample`, so that the old one leaves memory.
    """

    sample: Sample
    runner: Runner
    dtype: Any  # of the result
    places: Places
    unit: float = 1.0
    scale: Array | None = None
    splits: Splits | None = None
    in_fold_order: bool = False  # whether the rows follow ``splits.layout()``
    sparse: bool = False
    labels: tuple[Any, ...] | None = None
    quiet: bool = False  # whether this is a trial, of which the user need not hear
    thin_pairs: int = 0
    #: Takes factors out of `sample`, where several fits share that work.
    components: Callable[[int | None], tuple[Array, Sample]] | None = None

    def folds(self, *, adaptive: bool = False, keep_grams: bool = False) -> Folds:
        """The folds. `keep_grams` suits a method that makes several passes over all tiles."""
        assert self.splits is not None
        if not self.in_fold_order:
            return SeparateFolds.of(self.sample, self.splits, adaptive)
        count = len(self.splits.test)
        if keep_grams and count * self.sample.p <= self.sample.n:
            self.sample = _with_grams(self.sample, count, self.runner)
        return Partition.of(self.sample, self.splits, adaptive)

    def compact(self) -> Problem:
        """The problem with its variables in an order that keeps neighbours together."""
        if self.places.coordinates is None:
            return self
        order = self.places.compact_order()
        sample = self.sample.columns(self.sample.backend.asarray(order))
        labels = tuple(order.tolist() if self.labels is None else (self.labels[i] for i in order))
        return replace(self, sample=sample, places=self.places.take(order), labels=labels)

    def note_thin_pairs(self, reach: float = math.inf) -> None:
        """Count the pairs within `reach` that share too few rows, and warn of them."""
        if isinstance(self.sample, PairwiseSample) and not self.quiet:
            near = self.compact()
            assert isinstance(near.sample, PairwiseSample)
            self.thin_pairs = thin_pairs(near.sample, near.places, reach, near.labels, self.runner)


@dataclass(frozen=True)
class _FoldProducts:
    sample: Sample
    depth: int  # the number of folds

    def __call__(self, strip: Strip) -> list[tuple[Tile, Array]]:
        return [(tile, fold_products(self.sample, self.depth, tile)) for tile in strip]


def _with_grams(sample: Sample, n_folds: int, runner: Runner) -> Sample:
    """Keep the folds' Gram products, which are no larger than the data, if there is room."""
    backend, shape = sample.backend, (n_folds, sample.p, sample.p)
    if not backend.memory.fits(2 * math.prod(shape) * itemsize(backend.xp, sample.z.dtype)):
        return sample

    def collect(batches: Iterable[list[tuple[Tile, Array]]]) -> Array:
        grams = zeros(backend, shape, sample.z.dtype)
        for batch in batches:
            for tile, products in batch:
                grams = backend.assign(grams, (..., tile.rows, tile.cols), products)
        return grams

    job, plan = _FoldProducts(sample, n_folds), Triangle(sample.p, sample.n)
    grams = runner.sweep(job, plan, collect, "Gram products")
    return TallSample(backend, sample.z, sample.n, grams)
