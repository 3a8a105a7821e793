"""Search the families of first stages, each along a ladder of tuning values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp._auto.likelihood import SHARES, Candidate, Fold
from fspd_xp._methods import NAMED, POET, Band, Method, Taper, Threshold

#: How far above zero the smallest eigenvalue is put, before α scales the matrix down.
_LIFTS = 2.0 ** np.arange(-16, 7.5, 0.5)
_FIRST_LIFT = 30
_ALL_FOLDS_UP_TO = 350
STAGES = 5
_FACTORS = (1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64)
#: Thresholds in standard errors of a correlation, which is about 1/√n.
_STANDARD_ERRORS = (0.25, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0)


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
        self.screening = folds[: max(1, round(len(folds) * (_ALL_FOLDS_UP_TO / self.p) ** 2))]
        self.tried: dict[Method, Scored] = {}
        self._lift = _FIRST_LIFT

    def _score(self, family: str, method: Method, final: bool = False) -> float:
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

    def _ladder(
        self, family: str, make: Callable[[Any], Method], values: Sequence[Any], start: int
    ) -> int:
        """The position of the best of some ordered tuning values."""
        return descend(lambda i: self._score(family, make(values[i])), start, len(values), (2, 1))

    def stages(self) -> Iterator[None]:
        """Run the search, with a pause after each of its `STAGES` parts."""
        n, p = self.n, self.p
        widths = [2**k for k in range(1, p.bit_length() + 1)]
        self._score("diagonal", Band(0))
        self._score("shrinkage", NAMED["sample"])
        cuts = [c / math.sqrt(n) for c in _STANDARD_ERRORS]
        self._ladder("threshold", lambda cut: Threshold("soft", cut), cuts, 3)
        yield
        reach = self._ladder("taper", Taper, widths, 3)
        self._score("band", Band(widths[reach] * 3 // 4))
        yield
        if counts := [k for k in _FACTORS if k <= min(n - 2, p // 2)]:
            most = int(np.argmin([self._score("poet", POET(k, Band(0))) for k in counts]))
            # Once the residuals may be correlated, fewer factors are often enough.
            k, name = counts[most // 2], "poet + threshold"
            cuts = [c / math.sqrt(math.log(p)) for c in _STANDARD_ERRORS]
            rules = [Threshold("soft", cut, adaptive=True) for cut in cuts]
            rule = rules[self._ladder(name, lambda rule: POET(k, rule), rules, 3)]
            self._ladder(name, lambda k: POET(k, rule), counts, most // 2)
            yield
            width = widths[self._ladder("poet + taper", lambda w: POET(k, Taper(w)), widths, reach)]
            self._ladder("poet + taper", lambda k: POET(k, Taper(width)), counts, most // 2)
        yield
        by_loss = sorted(self.tried.values(), key=lambda scored: -scored.loss)
        for best in {scored.family: scored for scored in by_loss}.values():
            self._lift = best.lift_index
            self._score(best.family, best.method, final=True)
        yield
