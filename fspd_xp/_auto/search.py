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
_FACTORS = (1, 2, 3, 4, 6, 8, 11, 16, 22, 32, 45, 64)
#: Thresholds in standard errors of a correlation, which is about 1/√n.
_STANDARD_ERRORS = (0.25, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0)


@dataclass(frozen=True)
class Scored:
    """A first stage with its best shrinkage."""

    family: str
    method: Method
    lift: float
    share: float
    losses: np.ndarray  # for each held-out row

    @property
    def loss(self) -> float:
        """The mean held-out loss per variable."""
        return float(self.losses.mean())


def descend(loss: Callable[[int], float], start: int, size: int, stride: int = 1) -> int:
    """Walk downhill on 0, ..., size − 1 with a stride that halves; each loss is computed once."""
    known: dict[int, float] = {}

    def at(index: int) -> float:
        if index not in known:
            known[index] = loss(index) if 0 <= index < size else math.inf
        return known[index]

    best, direction = min(start, size - 1), 1
    while at(best) == math.inf and best < size - 1:
        best = min(best + stride, size - 1)
    while stride:
        if at(best + direction * stride) < at(best):
            best += direction * stride
        elif at(best - direction * stride) < at(best):
            direction = -direction
        else:
            stride //= 2
    return best


class Search:
    """Scores candidates on the folds, and remembers them in `tried`."""

    def __init__(self, folds: Sequence[Fold], keep_diagonal: bool) -> None:
        self.folds, self.keep_diagonal = folds, keep_diagonal
        self.n, self.p = min(fold.train.n for fold in folds), folds[0].train.p
        self.tried: list[Scored] = []
        self._lift = _FIRST_LIFT

    def score(self, family: str, method: Method) -> Scored:
        """Tune the shrinkage of one first stage, starting from that of the last."""
        candidates, tables = [Candidate(fold, method) for fold in self.folds], {}

        def loss(index: int) -> float:
            parts = [c.losses(float(_LIFTS[index]), self.keep_diagonal) for c in candidates]
            tables[index] = np.concatenate(parts, axis=1)
            return float(tables[index].mean(axis=1).min())

        self._lift = best = descend(loss, self._lift, _LIFTS.size, stride=2)
        share = int(np.argmin(tables[best].mean(axis=1)))
        self.tried.append(Scored(family, method, float(_LIFTS[best]), float(SHARES[share]), tables[best][share]))
        return self.tried[-1]

    def ladder(self, family: str, make: Callable[[Any], Method], values: Sequence[Any], start: int) -> Any:
        """The best of some ordered tuning values."""
        return values[descend(lambda i: self.score(family, make(values[i])).loss, start, len(values))]

    def stages(self) -> Iterator[None]:
        """Run the search, with a pause after each of its `STAGES` families."""
        n, p = self.n, self.p
        widths = [2**k for k in range(1, p.bit_length() + 1)]
        cuts = [c / math.sqrt(n) for c in _STANDARD_ERRORS]
        deltas = [c / math.sqrt(math.log(max(p, 2))) for c in _STANDARD_ERRORS]
        self.score("shrinkage", NAMED["sample"])
        self.score("diagonal", Band(0))
        yield
        self.ladder("threshold", lambda cut: Threshold("soft", cut), cuts, 3)
        yield
        width = self.ladder("taper", Taper, widths, 3)
        self.score("band", Band(width * 3 // 4))
        yield
        counts = [k for k in _FACTORS if k <= min(n - 2, p // 2)]
        if not counts:
            return
        k = min((self.score("poet", POET(k, Band(0))) for k in counts), key=lambda s: s.loss).method.n_factors
        yield
        # Once the residuals may be correlated, fewer factors are often enough.
        at = counts.index(k)
        delta = self.ladder("poet + threshold", lambda d: POET(k, Threshold("soft", d, True)), deltas, 3)
        self.ladder("poet + threshold", lambda k: POET(k, Threshold("soft", delta, True)), counts[:at] or counts, max(at - 2, 0))
        yield
        k = counts[at // 2]
        width = self.ladder("poet + taper", lambda w: POET(k, Taper(w)), widths, widths.index(width))
        self.ladder("poet + taper", lambda k: POET(k, Taper(width)), counts, at // 2)
        yield


STAGES = 6
