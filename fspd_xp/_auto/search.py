"""Search the families of first stages, each along a ladder of tuning values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._auto.candidates import candidate
from fspd_xp._auto.likelihood import SHARES, Fold
from fspd_xp._methods import NAMED, Band, Method

#: How far above zero the smallest eigenvalue is put, before α scales the matrix down.
_LIFTS = 2.0 ** np.arange(-16, 7.5, 0.5)
_FIRST_LIFT = 30
DIAGONAL = Band(0)
#: A family whose loss is this much above the best has no chance in a closer look.
_MARGIN = 0.12


@dataclass(frozen=True)
class Scored:
    """A first stage with its best shrinkage."""

    family: str
    method: Method
    lift_index: int
    share: float
    losses: np.ndarray  # for each held-out row
    folds: int  # 0 if it was scored on a sample of the variables
    fill: bool = False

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
    # What cannot be scored lies at one end: too small a shift, or too many non-zeros.
    for trial in sorted(
        range(best % strides[0], size, strides[0]), key=lambda i: (abs(i - best), -i)
    ):
        if at(trial) < math.inf:
            best = trial
            break
    for stride in strides:
        for step in (direction * stride, -direction * stride):
            taken = 0
            while at(best + step) < at(best):
                best, taken, direction = best + step, taken + 1, step // stride
                while taken > 1 and at(best + 4 * step) < at(best):  # there is a long way to go
                    best += 4 * step
                if taken > 1 and at(best - step) < at(best):
                    step = -step
            if taken:
                break
    return best


class Search:
    """Scores candidates on some folds, and remembers them in `tried`.

    With many variables a few held-out rows already rank a family's candidates well. The ladders
    are then climbed on some of the folds, and the leading families are scored on all of them.
    A search with a `guide`, made on fewer variables or with gaps filled, only follows up the
    families that had a chance there, from where they ended.
    """

    def __init__(
        self,
        folds: Sequence[Fold],
        keep_diagonal: bool,
        tick: Callable[[], Any],
        guide: Search | None = None,
    ) -> None:
        self.folds, self.keep_diagonal, self._tick, self.guide = folds, keep_diagonal, tick, guide
        self.n, self.places = (
            max(2, round(min(f.problem.sample.effective for f in folds))),
            folds[0].problem.places,
        )
        self.p = self.places.p
        share = (_limits.AUTO_ALL_FOLDS_UP_TO / self.p) ** 2
        self.screening = folds[: max(1, round(len(folds) * share))]
        self.tried: dict[Method, Scored] = {}
        self.rungs: dict[str, int] = {}
        self._ladders: dict[str, list[int]] = {}
        self._lift = _FIRST_LIFT

    def leaders(self) -> list[Scored]:
        """The best of each family, the best first."""
        ranked = sorted(self.tried.values(), key=lambda s: (s.folds, -s.loss))
        return sorted({s.family: s for s in ranked}.values(), key=lambda s: (-s.folds, s.loss))

    def best_of(self, family: str) -> float:
        """The least loss of a family, in the search that tried them all."""
        if self.guide is not None:
            return self.guide.best_of(family)
        return min((s.loss for s in self.tried.values() if s.family == family), default=math.inf)

    def _has_a_chance(self, family: str) -> bool:
        if self.guide is None:
            return True
        leaders = self.guide.leaders()
        if (own := next((s for s in leaders if s.family == family), None)) is None:
            return False
        # A sample of the variables keeps the links between neighbours, and loses most others. So
        # unless their order clearly helps, it says little of the families that ignore it.
        unordered = min((s.loss for s in leaders if not _by_order(s)), default=math.inf)
        if self.guide.p < self.p and unordered < leaders[0].loss + _MARGIN / 4:
            return own is leaders[0] or not _by_order(own)
        return own.loss <= leaders[0].loss + _MARGIN

    def score(self, family: str, method: Method, final: bool = False) -> float:
        """Tune the shrinkage of one first stage, starting from that of the last."""
        folds = self.folds if final else self.screening
        if method in self.tried and self.tried[method].folds >= len(folds) and not final:
            return self.tried[method].loss
        if self.guide is not None and not self._has_a_chance(family):
            return self.guide.tried[method].loss if method in self.guide.tried else math.inf
        if self.guide is not None and method in self.guide.tried and not final:
            self._lift = self.guide.tried[method].lift_index
        self._tick()
        candidates, tables = [], dict[int, np.ndarray]()
        for fold in folds:
            if (found := candidate(fold, method)) is None:
                self.tried.pop(method, None)
                return math.inf
            candidates.append(found)
        values = np.concatenate([c.counts * c.fold.weights for c in candidates]).mean()

        def loss(index: int) -> float:
            if index not in tables:
                parts = [c.losses(float(_LIFTS[index]), self.keep_diagonal) for c in candidates]
                tables[index] = np.concatenate(parts, axis=1) / max(values, 1e-9)
            # Of shifts that do equally well, the largest is safest.
            return float(tables[index].mean(axis=1).min()) - 1e-5 * index

        self._lift = best = descend(loss, self._lift, _LIFTS.size, (1,) if final else (2,))
        least, share = _best_share(tables[best])
        # Too small a shift costs far more than too large a one, and heavy tails hide that in a
        # sample. So the last look takes the largest that is within one standard error.
        while final and best + 1 < _LIFTS.size and loss(best + 1) < math.inf:
            losses, its_share = _best_share(tables[best + 1])
            if clearly_below(least, losses):
                break
            best, share = best + 1, its_share
        self.tried[method] = Scored(family, method, best, share, least, len(folds))
        return self.tried[method].loss

    def ladder(
        self,
        family: str,
        make: Callable[[Any], Method],
        values: Sequence[Any],
        start: int,
        rises: bool = False,
    ) -> int:
        """The position of the best of some ordered tuning values."""
        ends, strides = self._ladders.setdefault(family, []), [2, 1]
        if self.guide is not None and len(ends) < len(
            earlier := self.guide._ladders.get(family, [])
        ):
            start, strides = earlier[len(ends)] + 2 * (rises and self.guide.p < self.p), [1]
        best = min(start, len(values) - 1)
        if self._has_a_chance(family):
            best = descend(
                lambda i: self.score(family, make(values[i])), best, len(values), strides
            )
        self.rungs[family] = best
        ends.append(best)
        return best

    def run(self, families: Iterable[type[Method]], finals: bool = True) -> Search:
        """Let each family offer its candidates, then score the leaders on all folds."""
        self.score("diagonal", DIAGONAL)
        self.score("shrinkage", NAMED["sample"])
        for family in families:
            family._propose(self)
        leaders = self.leaders() if finals and (self.guide is None or len(self.folds) > 1) else []
        for rank, best in enumerate(leaders):
            if rank < 2 or best.loss <= leaders[0].loss + _MARGIN or is_plain(best):
                self._lift = best.lift_index
                self.score(best.family, best.method, final=True)
        return self


def _best_share(table: np.ndarray) -> tuple[np.ndarray, float]:
    at = int(np.argmin(table.mean(axis=1)))
    return table[at], float(SHARES[at])


def clearly_below(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether the losses of the same rows are lower by a standard error or more."""
    lead = theirs - ours
    return bool(lead.mean() >= lead.std(ddof=1) / math.sqrt(lead.size))


def is_plain(scored: Scored) -> bool:
    """Whether a candidate assumes no structure."""
    return scored.family == "shrinkage" or scored.method._is_plain


def _by_order(scored: Scored) -> bool:
    return scored.method._goes_by_distance and scored.family not in ("diagonal", "poet")
