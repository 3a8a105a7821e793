"""Drive the dual search: set its aim and its rank, and stop when the gap is proven."""

from __future__ import annotations

import contextlib
import itertools
import math
import time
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
_ROUND = 25
#: The share of the gap that aiming above the floor may cost.
_AIM = 0.7
_RANK_STEP = 8
#: Rounds without a better standing, at full rank, after which the search gives up.
_PATIENCE = 12
DEBUG = False
R0, STALL, GROW = 0.6, 0.7, 0.5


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
    return _rounded(min(1.2 * below + 4, R0 * dual.goal.target.nonzeros / target.size))


def _rough_ends(dual: Dual, matrix: Symmetric) -> Ends:
    """The ends of X − floor, to within a tenth of what the smallest lacks to the aim."""
    last = math.inf
    with contextlib.closing(scaled_ends(matrix, dual.floor, dual.metric)) as runs:
        for ends in runs:
            if (
                last - ends.smallest < 0.05 * max(dual.aim - ends.smallest, dual.aim)
                or ends.steps > 400
            ):
                break
            last = ends.smallest
    return ends


class _Search:
    def __init__(
        self, goal: Goal, finish: Finish, gap: float, labels: Sequence[Any] | None
    ) -> None:
        self.goal, self.finish, self.gap, self.labels = goal, finish, gap, labels
        self.dual = Dual(goal, finish.metric, gap)
        self.matrix = self.dual.matrix()
        self.ends = _rough_ends(self.dual, self.matrix)
        self.dual.widen(_first_rank(self.dual), self.matrix, self.ends)
        self.lacks: list[float] = []
        self.negligible, self.settled, self.steps, self.stalls = 0.0, not goal.has_costless, 0, 0
        self.now = Standing(math.inf, 0.0, 0.0)

    def round(self, steps: int) -> bool:
        """Some steps, and then a look at X. True if it seems near enough."""
        dual, gap = self.dual, self.gap
        taken = dual.advance(steps, self.matrix)
        self.steps += max(taken, 1)
        self.matrix, self.now = dual.matrix(), dual.standing()
        self.ends, now = _rough_ends(dual, self.matrix), self.now
        self.negligible = self.negligible or 1e-4 * now.moved
        spare = (1 + gap) * now.least - now.moved
        near = spare > 0 and -self.ends.smallest <= self.finish.affordable(spare)
        if DEBUG:
            print(
                self.steps,
                dual.factors.shape[1],
                dual.dtype.__name__,
                f"aim {dual.aim:.3g} low {self.ends.smallest:.3g} ({self.ends.steps}) moved {now.moved:.6g} least {now.least:.6g} aff {self.finish.affordable(spare):.2g} t {time.perf_counter() % 1000:.2f}",
            )
        self.lacks.append(dual.aim - self.ends.smallest)
        if self.goal.has_costless:
            self.settled = dual.recentre(self.matrix) ** 2 <= gap / 10 * now.moved**2
        wanted = _AIM * gap * now.aim_per_gap
        dual.aim = wanted if self.settled else max(dual.aim, wanted)
        if self.goal.has_costless and now.moved <= self.negligible:
            return True
        if not (near and self.settled) and (taken < steps or self._stalled()):
            self._widen()
        return near and self.settled

    def _stalled(self) -> bool:
        lacks = self.lacks
        return len(lacks) >= 3 and self.ends.smallest < 0 and lacks[-1] > STALL * lacks[-3]

    def _widen(self) -> None:
        (p, rank), self.lacks = self.dual.factors.shape, []
        if self.finish.slack <= 0:
            self.look_for_conflict()
        # An optimal multiplier exists whose rank r has r(r + 1) / 2 at most the constraints.
        if rank < min(p, math.sqrt(self.goal.target.nonzeros + p)):
            self.dual.widen(_rounded(GROW * rank), self.matrix, self.ends)
        else:
            self.stalls += 1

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
        matrix, least = self.dual.exact()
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
    search, most = _Search(goal, finish, stopping.gap, labels), stopping.max_iter or _MOST_STEPS
    with runner.bar(itertools.count(), None, "nearest matrix") as rounds:
        for _ in rounds:
            near = search.round(min(_ROUND, most - search.steps))
            if hasattr(rounds, "set_postfix_str"):
                rounds.set_postfix_str(
                    f"moved {search.now.moved:.4g}, bound {search.now.least:.4g}"
                )
            last = search.steps >= most or search.stalls >= _PATIENCE
            answer = search.answer() if near or last else None
            if answer is not None and (last or answer[1].converged):
                return answer
            if last:
                break
    search.look_for_conflict()
    raise ConvergenceError(
        f"After {search.steps:,} steps, no valid matrix with the fixed entries was found, nor a "
        "proof that there is none. Raise max_iter, lower eps, or fix fewer entries."
    )
