"""Fit the weights of some parts to the held-out rows, by Newton's method under w ≥ 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fspd_xp._methods.blend.folds import Fold, Losses
from fspd_xp._methods.blend.layout import Layout
from fspd_xp._methods.blend.likelihood import Likelihood, Precision
from fspd_xp._methods.blend.parts import IDENTITY, Part, Weights
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.places import Places

#: The identity's least weight, which keeps every solve accurate.
LEAST_IDENTITY = 1e-6
#: A step goes this share of the way, since the loss is steep where a weight nears zero.
_DAMPING = 0.9
_MOST_STEPS = 25
_MOST_HALVINGS = 4
#: A part whose weight changes the loss per variable by less than this may go to zero at once.
_NEGLIGIBLE = 0.02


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
    """For folds whose variables are in an order along which `places` rise."""

    def __init__(self, folds: list[Fold], places: Places, runner: Runner) -> None:
        self.folds = folds
        self.places = places
        self.runner = runner
        total = sum(fold.weights.sum() for fold in folds)
        self._shares = [fold.weights / total for fold in folds]

    def _layouts(self, parts: list[Part]) -> list[Layout]:
        backend = self.runner.backend
        return [Layout(backend, fold.scores, self.places, parts) for fold in self.folds]

    def _at(self, layouts: list[Layout], weights: np.ndarray) -> list[Likelihood] | None:
        """None if the blend is not positive definite on some fold."""

        def on_fold(k: int) -> Likelihood | None:
            precision = Precision.of(layouts[k], weights)
            test = layouts[k].in_blocks(self.folds[k].test)
            return precision and Likelihood(precision, test, self._shares[k])

        found = [each for each in self.runner.map(on_fold, range(len(layouts))) if each]
        return found if len(found) == len(layouts) else None

    def _losses(self, likelihoods: list[Likelihood], weights: np.ndarray) -> Losses:
        totals = np.concatenate([each.losses for each in likelihoods])
        return Losses.of(self.folds, totals, int(np.count_nonzero(weights)))

    def _quadratic(
        self, likelihoods: list[Likelihood], parts: list[Part], weights: np.ndarray
    ) -> Quadratic:
        """Without the parts that are at zero and want to stay there."""
        gradient = np.sum(list(self.runner.map(Likelihood.gradient, likelihoods)), axis=0)
        chosen = np.flatnonzero((weights > 0) | (gradient < 0))
        information = self.runner.map(lambda each: each.information(chosen), likelihoods)
        own_parts = [parts[i] for i in chosen]
        return Quadratic(
            own_parts, weights[chosen], gradient[chosen], np.sum(list(information), axis=0)
        )

    def fit(self, start: Weights, least_identity: float, tick: Callable[[], object]) -> Fit:
        """The best weights of the parts in `start`, which has the identity."""
        parts = list(start)
        layouts = self._layouts(parts)
        weights = np.array([start[part] for part in parts])
        identity = parts.index(IDENTITY)
        weights[identity] = max(weights[identity], least_identity)
        # Only tapers in more than three dimensions can leave it indefinite.
        while (likelihoods := self._at(layouts, weights)) is None:
            weights[identity] *= 4
        losses = self._losses(likelihoods, weights)
        # Less than this is lost in the noise of the test rows.
        tolerance = (1 + losses.p / 100) / losses.effective

        for _ in range(_MOST_STEPS):
            tick()
            quadratic = self._quadratic(likelihoods, parts, weights)
            best, change = quadratic.minimum(least_identity)
            if -change < tolerance:
                break
            step = np.zeros_like(weights)
            step[[parts.index(part) for part in quadratic.parts]] = _step(quadratic, best, losses.p)
            del likelihoods
            for _ in range(_MOST_HALVINGS):
                likelihoods = self._at(layouts, weights + step)
                if likelihoods and self._losses(likelihoods, weights).mean < losses.mean:
                    break
                step /= 2
            else:
                break
            weights = weights + step
            losses = self._losses(likelihoods, weights)
        kept = {part: float(weight) for part, weight in zip(parts, weights, strict=True) if weight}
        return Fit(kept, losses, quadratic)


def _step(quadratic: Quadratic, best: np.ndarray, p: int) -> np.ndarray:
    """Most of the way to the best weights. A part that hardly matters goes all the way to zero."""
    weights = quadratic.weights
    is_negligible = weights**2 * np.diag(quadratic.information) < _NEGLIGIBLE * p
    return np.asarray((best - weights) * np.where((best == 0) & is_negligible, 1.0, _DAMPING))
