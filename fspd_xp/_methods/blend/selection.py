"""Choose the parts of a blend: the order, the widest taper, and whether it needs loadings."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from fspd_xp import _limits
from fspd_xp._methods.blend import parts, scorer
from fspd_xp._methods.blend.folds import Fold, fills_missing, folds_of
from fspd_xp._methods.blend.missing import refilled_fold
from fspd_xp._methods.blend.newton import LEAST_IDENTITY, Fit, Fitter
from fspd_xp._methods.blend.parts import IDENTITY, Kind, Part, Weights
from fspd_xp._methods.blend.scorer import Scorer
from fspd_xp._sample.places import Places
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import Sample

#: The first fit has this many widths. Wider ones cost more, so each is first tried on a run of the
#: variables: on this many, or this share of them.
_FIRST_WIDTHS = 3
_RUN = 1024
_RUN_SHARE = 1 / 8
#: Zeros are worth a standard error of the loss per variable, but never more than this.
PRICE_OF_ZEROS = 0.01
#: A smaller gain is not worth four times the non-zeros, however sure it is.
_LEAST_GAIN = 0.002
#: The identity may be raised to this share of the geometric mean of the eigenvalues.
_MARGIN = 0.01
_SURE_ERRORS = 4
#: So few held-out values in all can show no small eigenvalue, and so many can show any.
_FEW_VALUES = 30
_MANY_VALUES = 1000


def widths(places: Places, n_folds: int) -> list[float]:
    """List the widths to try: 4, 16, 64, ... spacings, as far as each fold's band may reach."""
    longest_reach = max(_limits.BLEND_REACH, _limits.BLEND_BAND // (places.p * n_folds))
    found: list[float] = []
    width = 4 * float(f"{places.spacing():.3g}")  # so that the parts have short names
    while width < 4 * places.extent and places.band(width) <= longest_reach:
        found.append(width)
        width *= 4
    return found


def neighbours_agree(folds: list[Fold]) -> float:
    """The mean product of a variable's training and test correlations with the next variable."""
    backend = folds[0].train.backend
    xp = backend.xp
    total = 0.0
    for fold in folds:
        train = backend.row_dots(fold.scores[:-1, :], fold.scores[1:, :])
        shares = backend.asarray(fold.weights / fold.weights.sum())
        test = (fold.test[:-1, :] * fold.test[1:, :]) @ shares
        total += float(xp.mean(train * test))
    return total / len(folds)


def _widest_tapers(fit: Fit) -> list[Part]:
    return [part for part in fit.quadratic.parts if part.width >= parts.widest(fit.weights)]


def _is_worth_it(richer: Fit, plainer: Fit, least_gain: float = 0) -> bool:
    gain = plainer.losses.expected - richer.losses.expected
    return gain > least_gain and richer.losses.clearly_beat(plainer.losses, PRICE_OF_ZEROS)


class Selection:
    """The search for the best blend. The fits that it makes on the way are in `tried`."""

    def __init__(self, sample: Sample, problem: Problem, order: np.ndarray | None = None) -> None:
        assert problem.splits is not None
        places = problem.places
        self._refills = fills_missing(sample, problem)
        self.folds = folds_of(sample, problem.splits, needs_rows=self._refills)
        self.tried: list[Fit] = []
        self._places = places
        self._kept_order = order
        self._runner = problem.runner
        self._rank = min(fold.scores.shape[1] for fold in self.folds)
        self._widths = widths(places, len(self.folds))
        self._tick: Callable[[], object] = lambda: None

    def _learned_orders(self) -> list[np.ndarray]:
        """Learn an order in each fold by itself, or the test rows would flatter it."""
        if self._kept_order is not None:
            return [self._kept_order] * len(self.folds)
        scorers = [Scorer.of(fold, self._runner) for fold in self.folds]
        return list(self._runner.each(scorer.order, scorers, [None] * len(scorers)))

    def _fitter(self, is_learned: bool) -> Fitter:
        places = self._places
        if is_learned:
            return Fitter(self.folds, self._learned_orders(), places, self._runner)
        order = places.sweep_order()
        if places.p > _limits.BLEND_FITS_UP_TO:
            runs = np.array_split(order, 4)
            order = np.concatenate([run[: _limits.BLEND_FITS_UP_TO // 4] for run in runs])
            if places.coordinates is None:  # so that the runs stay apart
                places = Places(places.p, np.arange(places.p, dtype=float)[:, None])
        elif places.coordinates is None:
            return Fitter(self.folds, [None] * len(self.folds), places, self._runner)
        return Fitter(self.folds, [order] * len(self.folds), places.take(order), self._runner)

    def _fit(
        self,
        fitter: Fitter,
        start: Weights,
        to_beat: float = math.inf,
        least_identity: float = LEAST_IDENTITY,
    ) -> Fit:
        """Make one fit, and note it."""
        self.tried.append(fitter.fit(start, least_identity, to_beat, self._tick))
        return self.tried[-1]

    def _first_parts(self, is_learned: bool) -> Weights:
        """Choose the parts that the search starts from, with their first weights."""
        most_components = max(256, math.isqrt(_limits.BLEND_LOADINGS // self._places.p))
        start = dict.fromkeys(parts.diagonals(self._rank), 0.01)
        start |= dict.fromkeys(parts.runs_of_components(self._rank, most_components), 0.3)
        for width in self._widths[:_FIRST_WIDTHS]:
            start |= dict.fromkeys(parts.tapers(self._rank, width, is_learned), 0.01)
        return start | {IDENTITY: 0.3}

    def run(self) -> Fit:
        """Search the orders and the widths, and return the blend with the least held-out loss."""
        with self._runner.bar(itertools.count(), None, "fitting a blend") as steps:
            self._tick = iter(steps).__next__
            return self._best()

    def _best(self) -> Fit:
        fitter, best = self._in_the_better_order()
        if self._refills:
            fitter, best = self._refilled(fitter, best)
            best = self._widened(fitter, best, parts.is_learned(best.weights))
        best = self._without(
            fitter, best, [p for p in best.quadratic.parts if p.kind is Kind.COMPONENTS], 0
        )
        while parts.widest(best.weights):
            narrower = self._without(fitter, best, _widest_tapers(best), _LEAST_GAIN)
            if narrower is best:
                break
            best = narrower
        return self._with_margin(fitter, best)

    def _refilled(self, fitter: Fitter, last: Fit) -> tuple[Fitter, Fit]:
        """Fill the missing values by the first fit, and go on from there."""
        is_learned = parts.is_learned(last.weights)
        orders = fitter.variables if is_learned else [None] * len(self.folds)
        places = [self._places if order is None else Places.in_sequence(order) for order in orders]
        self.folds = [
            refilled_fold(fold, last.weights, own)
            for fold, own in zip(self.folds, places, strict=True)
        ]
        self.tried = []  # their losses were those of other rows
        fitter = self._fitter(is_learned)
        start = dict.fromkeys(self._first_parts(is_learned), 0.0) | last.weights
        return fitter, self._fit(fitter, start)

    def _in_the_better_order(self) -> tuple[Fitter, Fit]:
        """Fit all the parts in the given order, and in a learned one if that may do better."""
        given = self._fitter(is_learned=False)
        first = self._fit(given, self._first_parts(False))
        in_given = self._widened(given, first, is_learned=False)
        places = self._places
        if places.coordinates is not None or not 4 < places.p <= _limits.LEARN_ORDER_UP_TO:
            return given, in_given

        learned = self._fitter(is_learned=True)
        start = dict.fromkeys(self._first_parts(True), 0.0)
        start |= {part._replace(is_learned=part.width > 0): w for part, w in first.weights.items()}
        in_learned = self._fit(learned, start, to_beat=first.losses.mean)
        if in_learned.losses.mean < first.losses.mean:
            in_learned = self._widened(learned, in_learned, is_learned=True)
        return (learned, in_learned) if _is_worth_it(in_learned, in_given) else (given, in_given)

    def _widened(self, fitter: Fitter, best: Fit, is_learned: bool) -> Fit:
        """Add wider tapers for as long as some width gains.

        Every width is tried, since a flattened grid gains again only at the length of its rows.
        """
        fitted = max([parts.widest(best.weights), *self._widths[:_FIRST_WIDTHS]])
        while wider := [width for width in self._widths if width > fitted]:
            # A taper that is wider than the run waits until the one before it has gained.
            in_run = [width for width in wider if self._places.band(width) <= _RUN]
            if not in_run and parts.widest(best.weights) < fitted:
                break
            if (
                width := self._promising_width(fitter, best, in_run or wider[:1], is_learned)
            ) is None:
                break
            new = [
                part
                for w in wider
                if w <= width
                for part in parts.tapers(self._rank, w, is_learned)
            ]
            start = dict.fromkeys([*best.quadratic.parts, *new], 0.0) | best.weights
            widened = self._fit(fitter, start, to_beat=best.losses.mean - _LEAST_GAIN)
            if _is_worth_it(widened, best, _LEAST_GAIN):
                best = widened
            fitted = width
        return best

    def _promising_width(
        self, fitter: Fitter, best: Fit, widths: list[float], is_learned: bool
    ) -> float | None:
        """Choose the narrowest width that foresees half the gain of all. None if that is small."""
        length = max(_RUN, self._places.band(widths[-1]), int(_RUN_SHARE * best.losses.p))
        new = [part for width in widths for part in parts.tapers(self._rank, width, is_learned)]
        quadratic = fitter.on_a_run(length).quadratic_at(dict.fromkeys(new, 0.0) | best.weights)
        changes = [
            quadratic.without(
                [part for part in new if part.width > width], best.weights[IDENTITY] / 10
            )[1]
            for width in [0, *widths]
        ]
        gains = (changes[0] - np.array(changes[1:])) / min(length, best.losses.p)
        return widths[np.argmax(gains >= gains[-1] / 2)] if gains[-1] > 2 * _LEAST_GAIN else None

    def _without(self, fitter: Fitter, best: Fit, dropped: list[Part], least_gain: float) -> Fit:
        """A fit without some parts, unless they are worth their non-zeros."""
        if not any(part in best.weights for part in dropped):
            return best
        start, rise = best.quadratic.without(dropped, best.weights[IDENTITY] / 10)
        allowance = PRICE_OF_ZEROS + best.losses.expected - best.losses.mean
        if rise / best.losses.p > 2 * allowance:
            return best
        plainer = self._fit(fitter, start, to_beat=best.losses.mean + allowance)
        return best if _is_worth_it(best, plainer, least_gain) else plainer

    def _with_margin(self, fitter: Fitter, best: Fit) -> Fit:
        """Keep the identity's weight away from zero.

        The rows in hand may obey an exact relation by chance, as genotypes do. A new row breaks it
        with a chance of about 1/n, and then costs more than all the gain.
        """
        chance = 1 / self.folds[0].train.effective
        if self.folds[0].may_be_discrete:
            least = chance / 2
            is_measured = False
        else:  # where that much would be ruinous, as the small eigenvalues of smooth data are real
            typical_eigenvalue = math.exp(best.losses.mean - 1)
            least = min(chance, _MARGIN * typical_eigenvalue)
            is_measured = best.weights[IDENTITY] > _MARGIN * least
        n_values = best.losses.effective * best.losses.p
        unproven = (_FEW_VALUES / n_values) ** 2 * math.exp(-n_values / _MANY_VALUES)
        least = max(least, min(unproven, 2 * chance))
        if best.weights[IDENTITY] >= least:
            return best
        safer = self._fit(fitter, best.weights, least_identity=least)
        # A weight that has settled above zero is the noise of precise data, if the rows are sure.
        cost = safer.losses.mean - best.losses.mean
        is_sure = cost > _SURE_ERRORS * best.losses.standard_error(safer.losses)
        return best if is_measured and is_sure and best.weights[IDENTITY] >= unproven else safer
