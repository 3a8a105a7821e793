"""Search the families of first stages, each along a ladder of tuning values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._auto.likelihood import SHARES, Candidate, Fold
from fspd_xp._methods import NAMED, Band, Method

#: How far above zero the smallest eigenvalue is put, before α scales the matrix down.
_LIFTS = 2.0 ** np.arange(-16, 7.5, 0.5)
_FIRST_LIFT = 30
DIAGONAL = Band(0)


@dataclass(frozen=True)
class Scored:
    """A first stage with its best shrinkage."""

    family: str
    method: Method
    lift_index: int
    share: float
    losses: np.ndarray  # for each held-out row
    folds: int

    @property
    def lift(self) -> float:
        """How far above zero the smallest eigenvalue is put."""
        return float(_LIFTS[self.lift_index])

    @property
    def loss(self) -> float:
        """The mean held-out loss per variable."""
        return float(self.losses.mean())


def descend(loss: Callable[[int], float], start: int, size: int, strides: Sequence[int]) -> int:
    """Walk downhill on 0, ..., size − 1 with each stride in turn. Each loss is computed once."""
    known: dict[int, float] = {}

    def at(index: int) -> float:
        if index not in known:
            known[index] = loss(index) if 0 <= index < size else math.inf
        return known[index]

    best, direction = min(start, size - 1), 1
    while at(best) == math.inf and best < size - 1:
        best = min(best + strides[0], size - 1)
    for stride in strides:
        for step in (direction * stride, -direction * stride):
            if at(best + step) < at(best):
                while at(best + step) < at(best):
                    best += step
                direction = step // stride
                break
    return best


class Search:
    """Scores candidates on the folds, and remembers them in `tried`.

    With many variables a few held-out rows already rank a family's candidates well. The ladders
    are then climbed on some of the folds, and each family's best is scored on all of them.
    """

    def __init__(self, folds: Sequence[Fold], keep_diagonal: bool) -> None:
        self.folds, self.keep_diagonal = folds, keep_diagonal
        self.n, self.p = min(fold.train.n for fold in folds), folds[0].train.p
        self.screening = folds[
            : max(1, round(len(folds) * (_limits.AUTO_ALL_FOLDS_UP_TO / self.p) ** 2))
        ]
        self.tried: dict[Method, Scored] = {}
        self.rungs: dict[str, int] = {}
        self._lift = _FIRST_LIFT

    def score(self, family: str, method: Method, final: bool = False) -> float:
        """Tune the shrinkage of one first stage, starting from that of the last."""
        if method in self.tried and not final:
            return self.tried[method].loss
        folds = self.folds if final else self.screening
        candidates, tables = [Candidate(fold, method) for fold in folds], {}

        def loss(index: int) -> float:
            parts = [c.losses(float(_LIFTS[index]), self.keep_diagonal) for c in candidates]
            tables[index] = np.concatenate(parts, axis=1)
            return float(tables[index].mean(axis=1).min())

        self._lift = best = descend(loss, self._lift, _LIFTS.size, (1,) if final else (2,))
        share = int(np.argmin(tables[best].mean(axis=1)))
        self.tried[method] = Scored(
            family, method, best, float(SHARES[share]), tables[best][share], len(folds)
        )
        return self.tried[method].loss

    def ladder(
        self, family: str, make: Callable[[Any], Method], values: Sequence[Any], start: int
    ) -> int:
        """The position of the best of some ordered tuning values."""
        best = descend(lambda i: self.score(family, make(values[i])), start, len(values), (2, 1))
        self.rungs[family] = best
        return best

    def run(self, families: Iterable[type[Method]]) -> None:
        """Let each family offer its candidates, then score the best of each on all folds."""
        self.score("diagonal", DIAGONAL)
        self.score("shrinkage", NAMED["sample"])
        for family in families:
            family._propose(self)
        by_loss = sorted(self.tried.values(), key=lambda scored: -scored.loss)
        for best in {scored.family: scored for scored in by_loss}.values():
            self._lift = best.lift_index
            self.score(best.family, best.method, final=True)
