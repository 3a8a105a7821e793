"""A sample that is never held: its moments are added up from chunks of rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, DType, as_float64
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.moments import Moments
from fspd_xp._sample.rows import Powers, PowerSums, Rows, Step, ratio
from fspd_xp._sample.sample import HeldOut, Sample, TestMoments, thinning
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.tall.store import Part, Source, Store
from fspd_xp._sample.tiles import Tile, add_up

#: The parts that a fold trains on, and those that it tests on.
_Fold = tuple[tuple[int, ...], tuple[int, ...]]


def _leave_one_out(parts: tuple[int, ...]) -> tuple[_Fold, ...]:
    if len(parts) < 2:
        return ()
    return tuple((parts[:k] + parts[k + 1 :], (part,)) for k, part in enumerate(parts))


@dataclass(frozen=True)
class StreamedSample(Moments):
    """A sample that is read in chunks: the rows of some `parts` of a store.

    Its `folds` were fixed when the rows were divided into parts, so the `Splits` that its methods
    are given say nothing more.
    """

    store: Store
    parts: tuple[int, ...]
    folds: tuple[_Fold, ...] = ()

    @classmethod
    def over(cls, source: Source, splits: Splits | None, runner: Runner) -> StreamedSample:
        """Make the sample of all the rows of a source, with the folds of `splits`."""
        n = source.data.n
        own: tuple[int, ...] = (0,)
        folds: tuple[_Fold, ...] = ()
        parts = [Part(n)]
        if splits is not None and splits.labels is not None:
            labels = splits.labels
            own = tuple(range(splits.count))
            parts = [Part(int(np.count_nonzero(labels == k)), labels, k) for k in own]
            folds = _leave_one_out(own)
        elif splits is not None:
            parts += [Part(side.size, np.sort(side)) for pair in splits.pairs for side in pair]
            folds = tuple(((k,), (k + 1,)) for k in range(1, len(parts), 2))
        return cls(source.backend, n, Store(source, parts, runner), own, folds)

    @classmethod
    def of_sums(
        cls, source: Source, masses: np.ndarray, sums: list[PowerSums], runner: Runner
    ) -> StreamedSample:
        """Make a sample whose source has no rows, from each fold's sums of powers.

        `masses` has each fold's number of rows, Σ w and Σ w².
        """
        parts = [Part(int(size), masses=(mass, squares)) for size, mass, squares in masses.tolist()]
        store = Store(source, parts, runner)
        store.kept = sums
        own = tuple(range(len(parts)))
        return cls(source.backend, source.data.n, store, own, _leave_one_out(own))

    @property
    def p(self) -> int:
        return self.store.source.p

    @property
    def dtype(self) -> DType:
        """Always float64, in which the sums are kept, whatever the chunks are multiplied in."""
        return self.backend.xp.float64

    @property
    def has_missing(self) -> bool:
        return self.store.source.has_missing

    @property
    def is_weighted(self) -> bool:
        return self.store.is_weighted

    @functools.cached_property
    def _masses(self) -> tuple[float, float]:
        data = self.store.source.data
        totals = np.zeros(2)
        if not data.is_weighted:
            return self.n, self.n
        if data.weights is None:
            totals += np.sum([self.store.parts[k].masses or () for k in self.parts], axis=0)
            return float(totals[0]), float(totals[1])
        for window in data.windows(_limits.STREAM_CHUNK):
            for k in self.parts:
                weights = data.weights[window.span][self.store.parts[k].within(window)]
                totals += weights.sum(), weights @ weights
        return float(totals[0]), float(totals[1])

    @functools.cached_property
    def mass(self) -> float:
        return self._masses[0]

    @functools.cached_property
    def effective(self) -> float:
        return self._masses[0] ** 2 / self._masses[1]

    def prepare(self, adaptive: bool) -> None:
        if self.store.keeps_all:
            self.store.whole_sums(2 if adaptive else 1)

    def power_sum(self, tile: Tile, powers: Powers) -> Array:
        sums = self.store.power_sums(tile, powers)
        return add_up(sums[k] for k in self.parts)

    def own_sum(self, exponent: int, k: int = 1) -> Array:
        sums = self.store.own_sums(exponent, k)
        return add_up(sums[part] for part in self.parts)

    def _shared(self, index: np.ndarray) -> Array:
        if not self.store.keeps_all:
            return super()._shared(index)
        xp = self.backend.xp
        chosen = self.backend.asarray(index)
        return xp.take(xp.take(self.scatter(0), chosen, axis=0), chosen, axis=1)

    def scatter(self, exponent: int = 1) -> Array:
        """Give Σ w · yyᵀ, with 0 for a missing y; for the exponent 0, each pair's shared weight."""
        return self.power_sum(self.store.everything, Powers(exponent, exponent))

    def overlap_root(self) -> Array:
        values, axes = self.backend.eigh(self.scatter(0))
        return axes * self.backend.xp.sqrt(self.backend.xp.maximum(values, 0.0))

    def chunks(self) -> Iterator[Rows]:
        return self.store.read(self.parts)

    def some_rows(self, most: float) -> Rows:
        """About `most` rows, spread evenly, in float64."""
        rows = Rows.joined(self.backend, list(self.store.read(self.parts, thinning(self.n, most))))
        return Rows(
            as_float64(rows.values),
            None if rows.seen is None else as_float64(rows.seen),
            rows.weights,
        )

    def _from(self, step: Step, **changes: Any) -> StreamedSample:
        """Apply a step, in a new store of only the parts that this sample and its folds use."""
        old = self.store
        used = sorted({*self.parts, *(k for f in self.folds for k in f[0] + f[1])})
        source = replace(old.source, steps=(*old.source.steps, step), **changes)
        store = Store(source, [old.parts[k] for k in used], old.runner)

        def anew(parts: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(map(used.index, parts))

        folds = tuple((anew(train), anew(test)) for train, test in self.folds)
        return replace(self, store=store, parts=anew(self.parts), folds=folds)

    def changed(self, step: Step, p: int | None = None) -> StreamedSample:
        return self._from(step, p=p or self.p)

    def completed(self, step: Step) -> Sample:
        return self._from(step, has_missing=False)

    def mapped(self, linear: Callable[[Array], Array]) -> Sample:
        """Map each row linearly.

        For complete rows, the second moments follow from those that are kept, with no pass.
        """
        new = self.changed(lambda rows: rows.with_values(linear(as_float64(rows.values))))

        def change(own: PowerSums) -> PowerSums:
            terms = {key: sums for key, sums in own.terms.items() if key[0] == 0}
            terms[1, 0, 1] = linear(own[1, 0, 1])
            terms[1, 1, 1] = linear(linear(own[1, 1, 1]).T)
            return PowerSums(terms)

        return new if self.has_missing else self._seeding(new, change)

    def in_float64(self) -> Sample:
        return self

    def scaled(self, factors: Array) -> Sample:
        """Scale the variables. Every sum that is kept follows, with no pass."""
        new = self.changed(lambda rows: rows._replace(values=as_float64(rows.values) * factors))
        return self._seeding(new, lambda own: own.scaled(factors))

    def columns(self, index: Array) -> StreamedSample:
        """Take some of the variables, and of every sum that is kept."""
        backend = self.backend
        new = self.changed(lambda rows: rows.variables(backend, index), index.shape[0])
        return self._seeding(new, lambda own: own.among(backend.xp, index))

    def _seeding(
        self, new: StreamedSample, change: Callable[[PowerSums], PowerSums]
    ) -> StreamedSample:
        """Give a changed sample its sums, from those that this one has."""
        if self.store.keeps_all and new.store.keeps_all:
            sums = dict(zip(map(id, self.store.parts), self.store.whole_sums(), strict=True))
            new.store.kept = [change(sums[id(part)]) for part in new.store.parts]
        return new

    def _of(self, parts: tuple[int, ...]) -> StreamedSample:
        n = sum(self.store.parts[k].size for k in parts)
        return replace(self, n=n, parts=parts, folds=_leave_one_out(parts))

    def sides(
        self, splits: Splits | None = None
    ) -> Iterator[tuple[StreamedSample, StreamedSample]]:
        return ((self._of(train), self._of(test)) for train, test in self.folds)

    def held_out(self, splits: Splits, fold: int, most: float = math.inf) -> HeldOut:
        train, test = map(self._of, self.folds[fold])
        rows = test.some_rows(most)
        return HeldOut(train, rows.with_values(rows.values - train.means()[:, None]))

    def test_moments(self, splits: Splits, fold: int) -> TestMoments:
        """Form a fold's test moments from the sums that are kept, with no pass over the rows."""
        train, test = map(self._of, self.folds[fold])
        means = train.means()

        def mean(left: int, right: int) -> Array:
            sums = test.power_sum(self.store.everything, Powers(left, right))
            return ratio(self.backend, sums, test.scatter(0))

        moments = (
            mean(1, 1) - mean(1, 0) * means - means[:, None] * (mean(0, 1) - mean(0, 0) * means)
        )
        return TestMoments(train, moments, test.mass, test.effective)
