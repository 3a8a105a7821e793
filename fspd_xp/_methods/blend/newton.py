"""Fit the weights of some parts to the held-out rows, by Newton's method under w ≥ 0."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fspd_xp._methods.blend import scorer
from fspd_xp._methods.blend.folds import Fold, Losses
from fspd_xp._methods.blend.parts import IDENTITY, Part, Weights
from fspd_xp._methods.blend.scorer import Model, Point, Scorer
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.places import Places

T = TypeVar("T")

#: The identity's least weight, which keeps every solve accurate.
LEAST_IDENTITY = 1e-10
#: The greatest weight of a part with correlations. A greater one would blow up the sample's
#: faintest directions, which pays only where the test rows lie in the span of the training rows.
_MOST_WEIGHT = 2.0
#: A step goes this share of the way, since the loss is steep where a weight nears zero.
_DAMPING = 0.9
_MOST_STEPS = 30
#: Each step leaves about a tenth of what was to gain. So a step that foresees less than this many
#: times the noise is the last.
_LAST_STEP = 10
#: A fit is given up if this many times the gain that it foresees would not beat its rival.
_HOPE = 3
_MOST_HALVINGS = 4
#: A part whose weight changes the loss per variable by less than this may go to zero at once.
_NEGLIGIBLE = 0.02
_MODEL_NUMBERS = itertools.count()


class Quadratic(NamedTuple):
    """A model of the loss over all the variables, around the weights of some parts."""

    parts: list[Part]
    weights: np.ndarray
    gradient: np.ndarray
    information: np.ndarray

    def minimum(
        self, least_identity: float, allowed: Sequence[bool] | None = None
    ) -> tuple[np.ndarray, float]:
        """The best weights that are not negative, and what they add to the loss."""
        from scipy.optimize import nnls

        lowest = np.array([least_identity if part == IDENTITY else 0.0 for part in self.parts])
        scale = np.sqrt(np.maximum(np.diag(self.information), 1e-300))
        # With information = RᵀR, this is least squares in R. The ridge separates like parts.
        values, axes = np.linalg.eigh(self.information / scale / scale[:, None])
        roots = np.sqrt(np.maximum(values, 0) + 1e-8)
        root = roots[:, None] * axes.T
        target = root @ ((self.weights - lowest) * scale) - axes.T @ (self.gradient / scale) / roots
        is_free = np.diag(self.information) > 1e-12
        if allowed is not None:
            is_free &= allowed
        highest = np.array([math.inf if part.is_diagonal else _MOST_WEIGHT for part in self.parts])
        best = lowest.copy()
        while is_free.any():
            held = root[:, ~is_free] @ ((best - lowest) * scale)[~is_free]
            above_lowest = nnls(root[:, is_free], target - held, maxiter=100 * scale.size)[0]
            best[is_free] = lowest[is_free] + above_lowest / scale[is_free]
            if np.all(best <= highest):
                break
            is_free &= best <= highest
            best = np.minimum(best, highest)
        step = best - self.weights
        return best, float(step @ self.gradient + step @ self.information @ step / 2)

    def without(self, dropped: Sequence[Part], least_identity: float) -> tuple[Weights, float]:
        """Give the best weights of the other parts, and what they add to the loss."""
        allowed = [part not in dropped for part in self.parts]
        weights, change = self.minimum(least_identity, allowed)
        pairs = zip(self.parts, weights.tolist(), strict=True)
        return dict(itertools.compress(pairs, allowed)), change


class Fit(NamedTuple):
    """The weights that are not zero, their losses, and the model of the loss around them."""

    weights: Weights
    losses: Losses
    quadratic: Quadratic


class Fitter:
    """Fits a blend's weights to the held-out rows, by Newton's method.

    It uses each fold's `variables`, in an order along which `places` rise. None takes them all.
    """

    def __init__(
        self,
        folds: list[Fold],
        variables: Sequence[np.ndarray | None],
        places: Places,
        runner: Runner,
    ) -> None:
        self._folds = folds
        self.variables = variables
        self._places = places
        self._runner = runner
        self._scorers = [Scorer.of(fold, runner) for fold in folds]

    def on_a_run(self, length: int) -> Fitter:
        """Make a cheaper fitter, for one fold and a run of neighbouring variables in the middle."""
        p = self._places.p
        run = np.arange(max(p - length, 0) // 2, min((p + length) // 2, p))
        variables = run if self.variables[0] is None else self.variables[0][run]
        return Fitter(self._folds[:1], [variables], self._places.take(run), self._runner)

    def _models(self, parts: list[Part]) -> list[Model]:
        number = next(_MODEL_NUMBERS)
        total = sum(fold.weights.sum() for fold in self._folds)
        return [
            Model(number, parts, some, self._places, fold.weights / total)
            for fold, some in zip(self._folds, self.variables, strict=True)
        ]

    def _on_each_fold(self, function: Callable[[Scorer, Any], T], arguments: list[Any]) -> list[T]:
        return list(self._runner.each(function, self._scorers, arguments))

    def _losses(self, models: list[Model], weights: np.ndarray) -> Losses | None:
        """Score some weights on all folds. None if the blend is not positive definite on one."""
        by_fold = self._on_each_fold(scorer.losses, [Point(model, weights) for model in models])
        found = [losses for losses in by_fold if losses is not None]
        if len(found) < len(models):
            return None
        n_fitted = int(np.count_nonzero(weights))
        return Losses.of(self._folds, np.concatenate(found), n_fitted, self._places.p)

    def _quadratic(self, models: list[Model], weights: np.ndarray) -> Quadratic:
        """Model the loss around some weights, leaving out the parts that would stay at zero."""
        points = [Point(model, weights) for model in models]
        gradient = np.sum(self._on_each_fold(scorer.gradient, points), axis=0)
        chosen = np.flatnonzero((weights > 0) | (gradient < 0))
        by_fold = self._on_each_fold(scorer.information, [(point, chosen) for point in points])
        parts = [models[0].parts[i] for i in chosen]
        return Quadratic(parts, weights[chosen], gradient[chosen], np.sum(by_fold, axis=0))

    def _started(
        self, start: Weights, least_identity: float
    ) -> tuple[list[Model], np.ndarray, Losses]:
        """Lay out the parts of `start`, which has the identity, and score its weights."""
        models = self._models(list(start))
        weights = np.array(list(start.values()))
        identity = list(start).index(IDENTITY)
        weights[identity] = max(weights[identity], least_identity)
        # Rounding can leave it indefinite, and so can tapers in more than three dimensions.
        while (losses := self._losses(models, weights)) is None:
            weights[identity] *= 4
        return models, weights, losses

    def quadratic_at(self, start: Weights) -> Quadratic:
        """Model the loss around some weights, without a step."""
        models, weights, _ = self._started(start, LEAST_IDENTITY)
        return self._quadratic(models, weights)

    def fit(
        self, start: Weights, least_identity: float, to_beat: float, tick: Callable[[], object]
    ) -> Fit:
        """Find the best weights of the parts in `start`, or give up on the loss `to_beat`."""
        parts = list(start)
        models, weights, losses = self._started(start, least_identity)
        # Less than this is lost in the noise of the test rows.
        noise = (1 + losses.p / 100) / losses.effective

        for _ in range(_MOST_STEPS):
            tick()
            quadratic = self._quadratic(models, weights)
            best, change = quadratic.minimum(least_identity)
            if -change < noise or losses.mean + _HOPE * change / losses.p > to_beat:
                break
            step = np.zeros_like(weights)
            step[[parts.index(part) for part in quadratic.parts]] = _step(quadratic, best, losses.p)
            for _ in range(_MOST_HALVINGS):
                trial = self._losses(models, weights + step)
                if trial is not None and trial.mean < losses.mean:
                    break
                step /= 2
            else:
                break
            weights = weights + step
            losses = trial
            if -change < _LAST_STEP * noise:
                break

        for each in self._scorers:
            each.memo.clear()
        kept = {part: float(weight) for part, weight in zip(parts, weights, strict=True) if weight}
        return Fit(kept, losses, quadratic)


def _step(quadratic: Quadratic, best: np.ndarray, p: int) -> np.ndarray:
    """Step most of the way to the best weights. A part that hardly matters goes right to zero."""
    weights = quadratic.weights
    is_negligible = weights**2 * np.diag(quadratic.information) < _NEGLIGIBLE * p
    return np.asarray((best - weights) * np.where((best == 0) & is_negligible, 1.0, _DAMPING))
