"""Drive the search of dual.py: set its aim and its rank, and stop once it is within `gap`.

It goes in rounds. Each takes some steps, and then looks at X's smallest eigenvalue, which says what
it would cost to make X valid now.
"""

from __future__ import annotations

import contextlib
import itertools
import math

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, as_float64, cast, where_true
from fspd_xp._errors import ConvergenceError, Labels
from fspd_xp._linalg import lanczos
from fspd_xp._linalg.lanczos import RitzValues
from fspd_xp._matrix import Symmetric
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.nearest.anchor import free_entries
from fspd_xp._repair.nearest.completion import undecided
from fspd_xp._repair.nearest.dual import Dual, Progress
from fspd_xp._repair.nearest.filters import lagging_variables
from fspd_xp._repair.nearest.finish import Finish
from fspd_xp._repair.nearest.problem import Convergence, NearestProblem
from fspd_xp._repair.options import Stopping

_MOST_STEPS = 20_000
#: Steps in a round. The first is short, as it only finds the aim.
_ROUND = 25
_SHORT_ROUND = 10
#: Steps times rank in a round, beyond which a look costs little beside them.
_ROUND_WORK = 6000
#: The share of `gap` that aiming above the floor may cost.
_AIM = 0.75
_RANK_STEP = 8
#: Rounds that bring no valid matrix nearer, after which the search gives up.
_PATIENCE = 40
_PROBES = 4
_PROBED_VALUES = 30_000
_MOST_SUSPECTS = 200
#: Lagging variables are sought once X lacks less than this many aims, and get this many lacks.
_NEARLY_VALID = 100
_LOCAL_EXCESS = 1.25


def _rounded(rank: float) -> int:
    return _RANK_STEP * max(1, math.ceil(rank / _RANK_STEP))


def _first_rank(dual: Dual) -> int:
    """Choose V's first rank.

    It is a little more than there are eigenvalues below the floor, or than a row has non-zeros.
    """
    target = dual.masked.target
    scale = cast(dual.metric[:, None] ** -0.5, dual.dtype)
    floor = cast(dual.floor[:, None], dual.dtype)

    def excess(vectors: Array) -> Array:
        return (target @ (vectors * scale) - floor * vectors * scale) * scale

    n_probes = min(_PROBES, math.ceil(_PROBED_VALUES / target.size))  # a long one averages
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (target.size, n_probes))
    probes = dual.backend.asarray(signs, dual.dtype)
    nodes, weights = lanczos.quadrature(dual.backend, excess, probes, steps=30)
    n_below = target.size * float(weights[nodes < 0].sum()) / n_probes
    row_length = dual.problem.target.nonzeros / target.size
    return _rounded(min(1.2 * n_below + 4, 1.1 * row_length))


def _rough_spectrum(dual: Dual, matrix: Symmetric) -> RitzValues:
    """The ends of X − floor, to within a tenth of what the smallest lacks to the aim."""
    previous = math.inf
    run = lanczos.converging_for(matrix, scale=dual.metric**-0.5, shift=dual.floor)
    with contextlib.closing(run):
        for ritz in run:
            lack = max(dual.aim - ritz.smallest, dual.aim)
            if previous - ritz.smallest < 0.1 * lack or ritz.steps > 400:
                break
            previous = ritz.smallest
    return ritz


class _Search:
    def __init__(
        self, problem: NearestProblem, finish: Finish, gap: float, labels: Labels, runner: Runner
    ) -> None:
        self._problem = problem
        self._finish = finish
        self._gap = gap
        self._labels = labels
        self._dual = Dual(problem, finish.metric, finish.room, gap)
        self._matrix: Symmetric | None = self._dual.matrix()  # X, while there is room for it
        self._ritz = _rough_spectrum(self._dual, self._matrix)
        rank = _first_rank(self._dual)
        self._dual.masked.announce(rank, runner.announce)
        self._dual.add_columns(rank, self._matrix, self._ritz)
        if finish.slack <= 0:  # a plain conflict shows already, and would make the search overflow
            self.look_for_conflict()

        self.steps = 0
        self.progress = Progress(math.inf, 0.0, 0.0)
        #: After each round: what X lacked to the aim, and about how far a valid matrix lay.
        self._lacks: list[float] = []
        self._valid_distances: list[float] = []
        #: With costless entries the answer may be at distance 0, which no share of it can reach.
        self._negligible = 0.0
        #: Whether the proximal steps have become short.
        self._has_settled = not problem.has_costless
        self._has_tried_caps = False
        #: Once finite weights are capped, the iteration's own bound is that of another problem.
        self._best_bound = 0.0
        self._local_lift: Array | None = None

    def _current(self) -> Symmetric:
        if self._matrix is None:
            self._matrix = self._dual.matrix()
        return self._matrix

    def take_round(self, most_steps: int) -> bool:
        """Take some steps, and then look at X. True if it seems near enough."""
        dual = self._dual
        usual = min(_ROUND, _ROUND_WORK // dual.rank) if self.steps else 0
        steps = min(most_steps, max(usual, _SHORT_ROUND))
        taken = dual.advance(steps, self._current())
        self.steps += max(taken, 1)

        last_bound = self.progress.lower_bound
        is_near = self._look()
        bound_gain = self.progress.lower_bound - last_bound
        if dual.is_proximal:
            self._take_proximal_step()
        elif not is_near and 0 < bound_gain < 0.03 * self._gap * last_bound:
            self._try_caps()  # the bound is found, and only X lags

        aim = _AIM * self._gap * self.progress.doubling_aim
        if self._best_bound:
            aim /= 2
        dual.aim = aim if self._has_settled else max(dual.aim, aim)

        if self._problem.has_costless and self.progress.distance <= self._negligible:
            return True
        if is_near and self._has_settled:
            return True
        if taken < steps or self._has_stalled():
            self._raise_rank()
        return False

    def _look(self) -> bool:
        """Record where X stands, and say whether a valid matrix within `gap` seems at hand."""
        dual = self._dual
        self._matrix = dual.matrix()
        self.progress = dual.progress()
        if self._best_bound:
            exact, bound = dual.exact()
            self._best_bound = max(self._best_bound, bound)
            distance = self._problem.distance(exact)
            self.progress = self.progress._replace(distance=distance, lower_bound=self._best_bound)
        self._ritz = _rough_spectrum(dual, self._matrix)
        self._negligible = self._negligible or 1e-4 * self.progress.distance
        self._lacks.append(dual.aim - self._ritz.smallest)

        mending = max(-self._ritz.smallest, 0) / max(self._finish.affordable(1), 1e-300)
        self._valid_distances.append(self.progress.distance + mending)
        room = (1 + self._gap) * self.progress.lower_bound - self.progress.distance
        self._local_lift = None if mending < room else self._lift_within(room, mending)
        return mending < room or self._local_lift is not None

    def _lift_within(self, room: float, mending: float) -> Array | None:
        """What to add to the few variables that lag, if that moves by less than `room`.

        In a long matrix some short stretch always lags, and would hold up all the rest.
        """
        dual = self._dual
        matrix = self._current()
        lack = -self._ritz.smallest
        can_lift = self._finish.can_lift_locally and not self._problem.has_costless
        # On a device, the filter's launches cost a short search more than the steps that it saves.
        pays = dual.backend.threaded or matrix.size * self.steps >= _limits.GPU_LIFTS_LOCALLY_FROM
        if not (can_lift and pays) or room <= 0 or not 0 < lack < _NEARLY_VALID * dual.aim:
            return None
        top = 1.05 * self._ritz.largest
        lags = as_float64(lagging_variables(matrix, dual.floor, dual.metric, top, dual.aim / 2))
        # Those variables have moved most, so each costs more than the average one.
        if 2 * _LOCAL_EXCESS * mending * float(dual.backend.xp.mean(lags)) > room:
            return None
        return _LOCAL_EXCESS * lack * lags * self._finish.metric

    def _try_caps(self) -> None:
        if self._has_tried_caps:
            return
        self._has_tried_caps = True
        if (capped := self._dual.capped_weights()) is not None:
            self._best_bound = self._dual.exact()[1]
            self._lacks = []
            self._dual.go_proximal(capped)

    def _take_proximal_step(self) -> None:
        distance, bound, _ = self.progress
        length = self._dual.recentre(self._current())
        self._has_settled = self._best_bound > 0 or length <= self._gap / 2 * distance
        mending = self._valid_distances[-1] - distance
        # If mending would cost little, it is the short steps that keep X from the answer.
        if self._best_bound and mending < (distance - bound) / 3:
            self._dual.raise_caps(1.5)

    def _has_stalled(self) -> bool:
        """Whether two rounds have hardly lifted X, which is the sign of too low a rank."""
        lacks = self._lacks
        return len(lacks) >= 3 and self._ritz.smallest < 0 and lacks[-1] > 0.7 * lacks[-3]

    def _raise_rank(self) -> None:
        self._lacks = []
        if self._finish.slack <= 0:
            self.look_for_conflict()
        # Some optimal multiplier has a rank r with r(r + 1) / 2 at most the constraints, and one
        # has no more than a band's width. Some room beyond that speeds the search.
        target = self._problem.target
        highest = min(target.size, math.sqrt(target.nonzeros + target.size), 2 * (target.reach + 1))
        rank = self._dual.rank
        if rank < highest:
            count = _rounded(min(rank / 2, highest - rank))
            self._dual.add_columns(count, self._current(), self._ritz)

    def is_stuck(self) -> bool:
        """Whether the last rounds have brought no valid matrix nearer."""
        earlier = self._valid_distances[:-_PATIENCE]
        recent = self._valid_distances[-_PATIENCE:]
        return bool(earlier) and min(recent) > (1 - self._gap / 10) * min(earlier)

    def look_for_conflict(self) -> None:
        """Raise if the fixed entries of the variables with the largest multipliers conflict."""
        dual = self._dual
        backend = dual.backend
        multipliers = backend.to_host(as_float64(backend.row_squares(dual.factors)) * dual.metric)
        fixed = where_true(backend, self._problem.has_fixed_variance)
        count = min(_MOST_SUSPECTS, _limits.COMPLETE_FIXED_UP_TO)
        suspects = fixed[np.argsort(-multipliers[fixed])[:count]]
        with contextlib.suppress(ConvergenceError):
            free_entries(self._problem, np.sort(suspects), self._labels)

    def answer(self) -> tuple[Symmetric, Convergence] | None:
        """A valid matrix from where the search stands."""
        self._matrix = None  # to leave room for the one in float64
        matrix, bound = self._dual.exact()
        bound = max(bound, self._best_bound)
        if self._local_lift is not None:
            matrix = self._finish.lifted_by(matrix, self._local_lift)
        # With costless entries the proven bound may be far too low, so the iteration's serves.
        estimate = self.progress.lower_bound if self._problem.has_costless else bound
        near_enough = max((1 + self._gap) * estimate, self._negligible)
        affordable = self._finish.affordable(near_enough - self.progress.distance)
        if (finished := self._finish.valid(matrix, affordable)) is None:
            return None
        valid, verified = finished
        distance = self._problem.distance(valid)
        converged = distance <= (near_enough if self._has_settled else self._negligible)
        return valid, Convergence(distance, min(bound, distance), converged, self.steps, verified)


def solve_large(
    problem: NearestProblem, finish: Finish, stopping: Stopping, labels: Labels, runner: Runner
) -> tuple[Symmetric, Convergence]:
    """Search until the answer is proven to be within `gap`, or the steps run out."""
    search = _Search(problem, finish, stopping.gap, labels, runner)
    max_iter = stopping.max_iter or _MOST_STEPS
    with runner.bar(itertools.count(), None, "nearest matrix") as rounds:
        for _ in rounds:
            is_near = search.take_round(max_iter - search.steps)
            if hasattr(rounds, "set_postfix_str"):
                distance, bound, _ = search.progress
                rounds.set_postfix_str(f"moved {distance:.4g}, bound {bound:.4g}")
            # A user who gives max_iter wants all those steps, however little they seem to bring.
            is_last = search.steps >= max_iter or (stopping.max_iter is None and search.is_stuck())
            answer = search.answer() if is_near or is_last else None
            if answer is not None and (is_last or answer[1].converged):
                return answer
            if is_last:
                break
    search.look_for_conflict()
    raise undecided(search.steps)
