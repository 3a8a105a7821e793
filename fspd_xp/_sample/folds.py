"""Training and test covariances of every fold, a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from fspd_xp._backend import Array, itemsize, wide
from fspd_xp._backend.kernels.base import FoldTile
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.moments import is_gappy
from fspd_xp._sample.partition import FEWER_FOLDS, Partition
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tiles import Strip, Tile, Triangle, add_up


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

    def held_out_norm(self, runner: Runner, with_diagonal: bool = True) -> float:
        """Σ ‖S_test‖²_F, for complete data."""
        xp = self.sample.backend.xp
        own = float(add_up(xp.sum(wide(test.variances()) ** 2) for test in self.test))
        if not self.sample.is_held:
            job, region = _HeldOutSquares(self), Triangle(self.sample.p, self.sample.n)
            upper = runner.sweep(job, region, add_up, "cross-validation")
            return 2 * float(upper) + with_diagonal * own
        norms = []
        for test in self.test:
            z = wide(test.z)
            gram = z.T @ z if z.shape[1] < z.shape[0] else z @ z.T
            norms.append(xp.sum(gram * gram) / (test.n - 1) ** 2)
        return float(add_up(norms)) - (not with_diagonal) * own


Folds: TypeAlias = Partition | SeparateFolds


@dataclass(frozen=True)
class _HeldOutSquares:
    folds: SeparateFolds
    depth = 4

    def __call__(self, strip: Strip) -> Array:
        xp = self.folds.sample.backend.xp
        tiles = ((test.covariance(tile), tile) for tile in strip for test in self.folds.test)
        return add_up(xp.sum((xp.triu(t, k=1) if at.on_diagonal else t) ** 2) for t, at in tiles)
