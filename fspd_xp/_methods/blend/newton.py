"""Fit the weights of some parts to the held-out rows, by Newton's method under w ≥ 0."""

from __future__ import annotations

import itertools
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
LEAST_IDENTITY = 1e-6
#: A step goes this share of the way, since the loss is steep where a weight nears zero.
_DAMPING = 0.9
_MOST_STEPS = 25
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
        best = lowest.copy()
        if is_free.any():
            best[is_free] += (
                nnls(root[:, is_free], target, maxiter=100 * scale.size)[0] / scale[is_free]
            )
        step = best - self.weights
        return best, float(step @ self.gradient + step @ self.information @ step / 2)


class Fit(NamedTuple):
    """The weights that are not zero, their losses, and the model of the loss around them."""

    weights: Weights
    losses: Losses
    quadratic: Quadratic


class Fitter:
    """For each fold's `variables`, in an order along which `places` rise. None takes them all."""

    def __init__(
        self,
        folds: list[Fold],
        variables: Sequence[np.ndarray | None],
        places: Places,
        runner: Runner,
    ) -> None:
        self._folds = folds
        self._variables = variables
        self._places = places
        self._runner = runner
        self._scorers = [Scorer.of(fold, runner) for fold in folds]

    @property
    def folds(self) -> list[Fold]:
        """With only those variables."""
        pairs = zip(self._folds, self._variables, strict=True)
        return [fold if some is None else fold.among(some) for fold, some in pairs]

    def _models(self, parts: list[Part]) -> list[Model]:
        number = next(_MODEL_NUMBERS)
        total = sum(fold.weights.sum() for fold in self._folds)
        return [
            Model(number, parts, some, self._places, fold.weights / total)
            for fold, some in zip(self._folds, self._variables, strict=True)
        ]

    def _on_each_fold(self, function: Callable[[Scorer, Any], T], arguments: list[Any]) -> list[T]:
        return list(self._runner.each(function, self._scorers, arguments))

    def _losses(self, models: list[Model], weights: np.ndarray) -> Losses | None:
        """None if the blend is not positive definite on some fold."""
        by_fold = self._on_each_fold(scorer.losses, [Point(model, weights) for model in models])
        found = [losses for losses in by_fold if losses is not None]
        if len(found) < len(models):
            return None
        n_fitted = int(np.count_nonzero(weights))
        return Losses.of(self._folds, np.concatenate(found), n_fitted, self._places.p)

    def _quadratic(self, models: list[Model], weights: np.ndarray) -> Quadratic:
        """Without the parts that are at zero and want to stay there."""
        points = [Point(model, weights) for model in models]
        gradient = np.sum(self._on_each_fold(scorer.gradient, points), axis=0)
        chosen = np.flatnonzero((weights > 0) | (gradient < 0))
        by_fold = self._on_each_fold(scorer.information, [(point, chosen) for point in points])
        parts = [models[0].parts[i] for i in chosen]
        return Quadratic(parts, weights[chosen], gradient[chosen], np.sum(by_fold, axis=0))

    def fit(self, start: Weights, least_identity: float, tick: Callable[[], object]) -> Fit:
        """The best weights of the parts in `start`, which has the identity."""
        parts = list(start)
        models = self._models(parts)
        weights = np.array([start[part] for part in parts])
        identity = parts.index(IDENTITY)
        weights[identity] = max(weights[identity], least_identity)
        # Only tapers in more than three dimensions can leave it indefinite.
        while (losses := self._losses(models, weights)) is None:
            weights[identity] *= 4
        # Less than this is lost in the noise of the test rows.
        tolerance = (1 + losses.p / 100) / losses.effective

        for _ in range(_MOST_STEPS):
            tick()
            quadratic = self._quadratic(models, weights)
            best, change = quadratic.minimum(least_identity)
            if -change < tolerance:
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

        for each in self._scorers:
            each.memo.clear()
        kept = {part: float(weight) for part, weight in zip(parts, weights, strict=True) if weight}
        return Fit(kept, losses, quadratic)


def _step(quadratic: Quadratic, best: np.ndarray, p: int) -> np.ndarray:
    """Most of the way to the best weights. A part that hardly matters goes all the way to zero."""
    weights = quadratic.weights
    is_negligible = weights**2 * np.diag(quadratic.information) < _NEGLIGIBLE * p
    return np.asarray((best - weights) * np.where((best == 0) & is_negligible, 1.0, _DAMPING))
