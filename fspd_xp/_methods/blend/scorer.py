"""The work on one fold, which may be done here or by a cluster's worker.

Each function depends only on the fold and its argument, so that any worker can answer, and a lost
one costs only time. What the last call worked out is kept, since the next one mostly needs it.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array
from fspd_xp._methods.blend.folds import Fold
from fspd_xp._methods.blend.layout import Layout
from fspd_xp._methods.blend.likelihood import Likelihood, Precision
from fspd_xp._methods.blend.parts import Part, learned_order
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.places import Places


@dataclass
class Scorer:
    """The arrays of a `Fold`, in a form that can go to a worker.

    A worker keeps the `memo` for as long as it has `test`.
    """

    runner: Runner
    test: Array
    scores: Array
    memo: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, fold: Fold, runner: Runner) -> Scorer:
        """Make the scorer of one fold, which can be sent to a worker."""
        return cls(runner.for_jobs(), fold.test, fold.scores)


class Model(NamedTuple):
    """Some parts of a blend, on some of a fold's variables. Its arrays are on the host."""

    number: int  # which tells it from the other models of one selection
    parts: list[Part]
    variables: np.ndarray | None  # in an order along which `places` rise; None for all, as given
    places: Places
    shares: np.ndarray  # of the fold's test rows


class Point(NamedTuple):
    """A model with its weights."""

    model: Model
    weights: np.ndarray


def _laid_out(scorer: Scorer, model: Model) -> tuple[Layout, Array]:
    """The parts and the test rows, in blocks."""
    memo = scorer.memo
    if memo.get("model") != model.number:
        memo.clear()
        backend = scorer.runner.backend
        scores = scorer.scores
        test = backend.xp.asarray(scorer.test, copy=True)  # a view would keep both for ever
        if model.variables is not None:
            index = backend.asarray(model.variables)
            scores = backend.xp.take(scores, index, axis=0)
            test = backend.xp.take(test, index, axis=0)
        layout = Layout(backend, scores, model.places, model.parts)
        memo.update(model=model.number, layout=layout, test=layout.in_blocks(test))
    return memo["layout"], memo["test"]


def _likelihood(scorer: Scorer, point: Point) -> Likelihood | None:
    layout, test = _laid_out(scorer, point.model)
    memo = scorer.memo
    if memo.get("weights") != point.weights.tobytes():
        memo.update(weights=None, likelihood=None)  # to make room
        precision = Precision.of(layout, point.weights)
        likelihood = precision and Likelihood(precision, test, point.model.shares)
        memo.update(weights=point.weights.tobytes(), likelihood=likelihood)
    found: Likelihood | None = memo["likelihood"]
    return found


def losses(scorer: Scorer, point: Point) -> np.ndarray | None:
    """Give each test row's loss. None if the blend is not positive definite."""
    likelihood = _likelihood(scorer, point)
    return None if likelihood is None else likelihood.losses


def gradient(scorer: Scorer, point: Point) -> np.ndarray:
    """Differentiate a fold's loss by each weight, at a point whose blend is definite."""
    likelihood = _likelihood(scorer, point)
    assert likelihood is not None
    return likelihood.gradient()


def information(scorer: Scorer, request: tuple[Point, np.ndarray]) -> np.ndarray:
    """Form a fold's Fisher information among some of the parts, at such a point."""
    point, chosen = request
    likelihood = _likelihood(scorer, point)
    assert likelihood is not None
    return likelihood.information(chosen)


def order(scorer: Scorer, _: None) -> np.ndarray:
    """Learn an order of the variables from a fold's training rows."""
    return learned_order(scorer.runner.backend, scorer.scores)
