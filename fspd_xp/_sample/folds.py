"""Training and test covariances of every fold, a tile at a time."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from fspd_xp._backend import Array, as_float64, itemsize
from fspd_xp._backend.kernels.base import FoldTile
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.moments import is_gappy
from fspd_xp._sample.partition import FEWER_FOLDS, Partition
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Strip, Tile, Triangle, add_up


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
        """One fold at a time, with about as many temporaries as two folds of a `Partition`."""
        return 2

    def covariances(self, tile: Tile) -> Iterator[FoldTile]:
        """Each fold's covariances in turn.

        Pairs that it cannot score are 0 on both sides. So are thin ones, whose noise would
        otherwise choose the tuning value for all the rest.
        """
        sample = self.sample
        xp = sample.backend.xp
        rate = sample.rate_on(tile) if self.adaptive else None
        is_thick = sample.reliability(tile) >= 1 if is_gappy(sample) else None
        for train, test in zip(self.train, self.test, strict=True):
            s = train.covariance(tile)
            t = test.covariance(tile)
            weight = train.weight(tile, s, rate)[None, ...] if self.adaptive else None
            if is_gappy(train) and is_gappy(test):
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
            if self.sample.has_gaps:
                error = xp.where((train.counts() >= 2) & (test.counts() >= 2), error, 0.0)
            errors.append(error)
        return float(xp.sum(xp.stack(errors) ** 2))

    def held_out_norm(self, runner: Runner, with_diagonal: bool = True) -> float:
        """Σ ‖S_test‖²_F, for complete data."""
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
    """‖FFᵀ‖ = ‖FᵀF‖, so the smaller product will do."""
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
