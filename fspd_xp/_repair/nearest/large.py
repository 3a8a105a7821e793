"""Drive the dual search: set its aim and its rank, and stop when the gap is proven."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import cast, wide
from fspd_xp._errors import ConvergenceError
from fspd_xp._linalg import lanczos
from fspd_xp._linalg.lanczos import Ends
from fspd_xp._matrix import Symmetric
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.nearest.anchor import filled_in
from fspd_xp._repair.nearest.dual import Dual, Standing
from fspd_xp._repair.nearest.finish import Finish, scaled_ends
from fspd_xp._repair.nearest.goal import Found, Goal
from fspd_xp._repair.options import Stopping

_MOST_STEPS = 20_000
#: Steps between two looks at X. The first round only finds the aim, and high ranks cost more.
_ROUND, _SHORT_ROUND, _ROUND_COLUMNS = 25, 10, 6000
#: The share of the gap that aiming above the floor may cost.
_AIM = 0.75
_RANK_STEP = 8
#: Rounds without a better standing after which the search gives up.
_PATIENCE = 40


def _rounded(rank: float) -> int:
    return _RANK_STEP * max(1, math.ceil(rank / _RANK_STEP))


def _first_rank(dual: Dual) -> int:
    """A little more than there are eigenvalues below the floor, or than a row can tell apart."""
    target, backend = dual.masked.target, dual.backend
    scale, floor = (cast(v[:, None], dual.dtype) for v in (dual.metric**-0.5, dual.floor))
    signs = backend.asarray(
        np.random.default_rng(0).choice([-1.0, 1.0], (target.size, 4)), dual.dtype
    )
    nodes, weights = lanczos.quadrature(
        backend, lambda v: (target @ (v * scale) - floor * v * scale) * scale, signs, 30
    )
    below = target.size * float(weights[nodes < 0].sum()) / 4
    return _rounded(min(1.2 * below + 4, 1.1 * dual.goal.target.nonzeros / target.size))


def _rough_ends(dual: Dual, matrix: Symmetric) -> Ends:
    """The ends of X − floor, to within a tenth of what the smallest lacks to the aim."""
    last = math.inf
    with contextlib.closing(scaled_ends(matrix, dual.floor, dual.metric)) as runs:
        for ends in runs:
            if (
                last - ends.smallest < 0.1 * max(dual.aim - ends.smallest, dual.aim)
                or ends.steps > 400
            ):
                break
            last = ends.smallest
    return ends


class _Search:
    def __init__(
        self, goal: Goal, finish: Finish, gap: float, labels: Sequence[Any] | None, runner: Runner
    ) -> None:
        self.goal, self.finish, self.gap, self.labels = goal, finish, gap, labels
        self.dual = Dual(goal, finish.metric, finish.room, gap)
        self.matrix = self.dual.matrix()
        self.ends = _rough_ends(self.dual, self.matrix)
        self.dual.masked.announce(rank := _first_rank(self.dual), runner.announce)
        self.dual.widen(rank, self.matrix, self.ends)
        self.lacks: list[float] = []
        self.outlook: list[float] = []  # about how far a valid matrix lay after each round
        self.may_rein_in = True
        self.negligible, self.settled, self.steps = 0.0, not goal.has_costless, 0
        self.now = Standing(math.inf, 0.0, 0.0)
        self.proven = 0.0  # the best bound, once the iteration's own is that of another problem

    def round(self, most: int) -> bool:
        """Some steps, and then a look at X. True if it seems near enough."""
        dual, before = self.dual, self.now.least
        usual = min(_ROUND, _ROUND_COLUMNS // dual.factors.shape[1]) if self.steps else 0
        steps = min(most, max(usual, _SHORT_ROUND))
        taken = dual.advance(steps, self.matrix)
        self.steps += max(taken, 1)
        near, now, gap = self._look(), self.now, self.gap
        if dual.reined:
            moved = dual.recentre(self.matrix)
            self.settled = bool(self.proven) or moved <= gap / 2 * now.moved
            # Mending would cost little, so it is the short steps that keep X from the answer.
            if self.proven and self.outlook[-1] - now.moved < (now.moved - now.least) / 10:
                dual.loosen(1.5)
        elif not near and self.may_rein_in and 0 < now.least - before < 0.03 * gap * before:
            self._rein_in()  # the bound is found, and only X lags
        wanted = _AIM * gap * now.aim_per_gap / (2 if self.proven else 1)
        dual.aim = wanted if self.settled else max(dual.aim, wanted)
        if self.goal.has_costless and now.moved <= self.negligible:
            return True
        if not (near and self.settled) and (taken < steps or self._stalled()):
            self._widen()
        return near and self.settled

    def _look(self) -> bool:
        dual = self.dual
        self.matrix, self.now = dual.matrix(), dual.standing()
        if self.proven:
            exact, least = dual.exact()
            self.proven = max(self.proven, least)
            self.now = self.now._replace(moved=self.goal.distance(exact), least=self.proven)
        self.ends = _rough_ends(dual, self.matrix)
        self.negligible = self.negligible or 1e-4 * self.now.moved
        self.lacks.append(dual.aim - self.ends.smallest)
        mending = max(-self.ends.smallest, 0) / max(self.finish.affordable(1), 1e-300)
        self.outlook.append(self.now.moved + mending)
        return self.outlook[-1] < (1 + self.gap) * self.now.least

    def _rein_in(self) -> None:
        self.may_rein_in = False
        if (give := self.dual.limited_give()) is not None:
            self.proven, self.lacks = self.dual.exact()[1], []
            self.dual.rein_in(give)

    def stuck(self) -> bool:
        """Whether the last rounds have brought no valid matrix nearer."""
        earlier, recent = self.outlook[:-_PATIENCE], self.outlook[-_PATIENCE:]
        return bool(earlier) and min(recent) > (1 - self.gap / 10) * min(earlier)

    def _stalled(self) -> bool:
        lacks = self.lacks
        return len(lacks) >= 3 and self.ends.smallest < 0 and lacks[-1] > 0.7 * lacks[-3]

    def _widen(self) -> None:
        (p, rank), self.lacks = self.dual.factors.shape, []
        if self.finish.slack <= 0:
            self.look_for_conflict()
        # Some optimal multiplier has a rank r with r(r + 1) / 2 at most the constraints, and one
        # has no more than a band's width. Some room beyond that speeds the search.
        target = self.goal.target
        most = min(p, math.sqrt(target.nonzeros + p), 2 * (target.reach + 1))
        if rank < most:
            self.dual.widen(_rounded(min(rank / 2, most - rank)), self.matrix, self.ends)

    def look_for_conflict(self) -> None:
        """Raise if the fixed entries of the variables that pull hardest admit no matrix."""
        backend, dual = self.dual.backend, self.dual
        pull = backend.to_host(wide(backend.row_squares(dual.factors)) * dual.metric)
        held = np.flatnonzero(backend.to_host(self.goal.give.diagonal == 0))
        with contextlib.suppress(ConvergenceError):
            suspects = held[np.argsort(-pull[held])[: min(200, _limits.COMPLETE_FIXED_UP_TO)]]
            filled_in(self.goal, np.sort(suspects), self.labels)

    def answer(self) -> tuple[Symmetric, Found] | None:
        """A valid matrix from where the search stands."""
        del self.matrix  # to leave room for the one in float64
        matrix, least = self.dual.exact()
        least = max(least, self.proven)
        goal = max(
            (1 + self.gap) * (self.now.least if self.goal.has_costless else least), self.negligible
        )
        wanted = self.finish.affordable(goal - self.now.moved)
        if (valid := self.finish.valid(matrix, wanted)) is None:
            return None
        distance = self.goal.distance(valid[0])
        converged = distance <= goal and (self.settled or distance <= self.negligible)
        return valid[0], Found(distance, min(least, distance), converged, self.steps, valid[1])


def solve_large(
    goal: Goal, finish: Finish, stopping: Stopping, labels: Sequence[Any] | None, runner: Runner
) -> tuple[Symmetric, Found]:
    """Search until the gap is proven, or the steps run out."""
    search = _Search(goal, finish, stopping.gap, labels, runner)
    most = stopping.max_iter or _MOST_STEPS
    with runner.bar(itertools.count(), None, "nearest matrix") as rounds:
        for _ in rounds:
            near = search.round(most - search.steps)
            if hasattr(rounds, "set_postfix_str"):
                rounds.set_postfix_str(
                    f"moved {search.now.moved:.4g}, bound {search.now.least:.4g}"
                )
            last = search.steps >= most or search.stuck()
            answer = search.answer() if near or last else None
            if answer is not None and (last or answer[1].converged):
                return answer
            if last:
                break
            if near:
                search.matrix = search.dual.matrix()
    search.look_for_conflict()
    raise ConvergenceError(
        f"After {search.steps:,} steps, no valid matrix with the fixed entries was found, nor a "
        "proof that there is none. Raise max_iter, lower eps, or fix fewer entries."
    )
