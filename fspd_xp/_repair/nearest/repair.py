"""The nearest repair, from end to end: survey, complete, solve, prove."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import wide
from fspd_xp._errors import warn
from fspd_xp._matrix import Structured, Symmetric, for_products
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair import floor
from fspd_xp._repair.change import measure
from fspd_xp._repair.linear import Repaired, repair_estimate, standard_deviations
from fspd_xp._repair.nearest.anchor import find_anchor
from fspd_xp._repair.nearest.components import Solver, Survey, survey
from fspd_xp._repair.nearest.goal import Constraints, Found, Goal
from fspd_xp._repair.nearest.unknown import touched_by_unknowns, with_completions
from fspd_xp._repair.options import RepairOptions, Stopping
from fspd_xp._repair.plan import Plan


def nearest_estimate(
    estimate: Structured,
    options: RepairOptions,
    labels: Sequence[Any] | None,
    runner: Runner,
    *,
    sparse: bool,
    asked: Constraints | None = None,
) -> Repaired:
    """Lift the smallest eigenvalue to the floor with the least change."""
    given, backend, xp = estimate.part, runner.backend, runner.backend.xp
    stopping, free = options.nearest or Stopping(), asked is None
    asked = asked or Constraints()
    scale, eps = None, options.eps or floor.DEFAULT_SHARE
    if options.keep_diagonal:
        scale = standard_deviations(estimate, labels, "keep_diagonal")
        estimate = _with_room(estimate, eps)
    else:
        eps = options.eps or floor.default_eps(backend, estimate.diagonal)
    closed_form = functools.partial(
        repair_estimate,
        options=replace(options, eps=eps, mu="frobenius", blockwise=True, quiet=True),
        labels=labels,
        sparse=sparse,
    )
    backend.memory.require(6 * given.bytes, "The nearest matrix", "Use repair instead.")
    large = given.size > _limits.NEAREST_DENSE_UP_TO
    target = for_products(estimate.part) if large else estimate.part.astype(xp.float64)
    working = target if scale is None else target.rescaled(1 / scale, target.diagonal / scale**2)
    if (margin := floor.rounding_margin(Structured(given), working.norm, eps)) > eps:
        if asked.unknown is not None:
            raise floor.unresolvable(given, eps, margin)
        return replace(closed_form(estimate), least_distance=0.0)  # unchanged, or it raises

    component = target.components()
    dense_up_to = _limits.NEAREST_TOL_UP_TO if stopping.tol else _limits.NEAREST_DENSE_UP_TO
    ill = survey(working, component, eps, dense_up_to)
    del working
    if not (ill.small or ill.large or asked.unknown is not None or estimate.part is not given):
        found, part, plan = Found(verified=ill.solver), given, Plan(ill.smallest, ill.solver)
    else:
        floors = eps * (xp.ones_like(target.diagonal) if scale is None else scale**2)
        goal = Goal.of(target, floors, options.keep_diagonal, asked)
        answer, found = _solve(
            Solver(goal, None, stopping, given.dtype, labels, runner), ill, component, asked.unknown
        )
        del goal
        if type(answer) is not type(given):
            answer = given.with_values(given.values_of(answer), answer.diagonal)
        part, plan = (
            _with_support(answer.astype(given.dtype), given),
            Plan(ill.smallest, ill.solver, alpha=math.nan, mu=math.nan),
        )

    proven = found.verified == "cholesky" and component.max() == 0
    if (
        not proven
        and options.verify
        and (options.verify is True or floor.proof_is_cheap(part, True))
    ):
        if not floor.proves_floor(part, eps if scale is None else eps * scale**2):
            raise floor.unresolvable(given, eps, margin)
        found = found._replace(verified="cholesky")
    result = Structured(part, estimate.loadings)
    if not found.converged:
        closed = closed_form(estimate) if free else None
        result, found = _cut_short(result, found, given, closed, options.caller)
    return Repaired(
        result,
        plan,
        eps,
        found.verified,
        found.converged,
        found.iterations,
        least_distance=found.least if estimate.part is given else None,
        weighted_distance=None if asked.weights is None else found.distance,
    )


def _with_support(answer: Symmetric, given: Symmetric) -> Symmetric:
    """An entry that came out as exactly zero gets the least size that keeps it in the support."""
    xp = given.backend.xp
    if not xp.any(lost := (answer.values == 0) & (given.values != 0)):
        return answer
    tiny = float(xp.finfo(given.dtype).smallest_normal)
    return answer.with_values(xp.where(lost, tiny, answer.values), answer.diagonal)


def _with_room(estimate: Structured, eps: float) -> Structured:
    """Where factors leave a variable less variance of its own than the floor, they give some up."""
    xp, own, total = estimate.part.backend.xp, wide(estimate.part.diagonal), wide(estimate.diagonal)
    least = min(2 * eps, (1 + eps) / 2) * total
    if estimate.loadings is None or not xp.any(own <= eps * total):
        return estimate
    new = xp.where(own <= eps * total, least, own)
    kept = xp.where(new > own, (total - new) / xp.where(new > own, total - own, 1.0), 1.0)
    return Structured(estimate.part.rebuilt(1.0, new), estimate.scaled_loadings(xp.sqrt(kept)))


def _solve(
    solver: Solver, ill: Survey, component: np.ndarray, unknown: float | None
) -> tuple[Symmetric, Found]:
    """Complete the components that only lack entries, and search for the others."""
    goal, small, large, later = solver.goal, ill.small, ill.large, []
    matrix = goal.target
    if unknown is not None:
        counts = np.bincount(
            component[touched_by_unknowns(matrix, unknown)], minlength=component.max() + 1
        )
        needy = {int(row[0]) for row in large}
        groups = [np.flatnonzero(component == number) for number in np.flatnonzero(counts)]
        later = [
            g
            for g in groups
            if counts[component[g[0]]] > _limits.COMPLETE_FIRST_UP_TO and g[0] in needy
        ]
        firsts = {g[0] for g in later}
        matrix, done = with_completions(goal, unknown, (g for g in groups if g[0] not in firsts))
        finished = [members[0] for members in done]
        small = [rest for batch in small if (rest := batch[~np.isin(batch[:, 0], finished)]).size]
        large = [members for members in large if members[0] not in finished]
    if not (small or large):
        return matrix, Found()
    solver = replace(solver, anchor=find_anchor(goal, solver.labels, solver.stopping.max_iter))
    if solver.anchor is not None and not solver.anchor.valid:  # ADMM's answer needs one
        size = _limits.COMPLETE_FIXED_UP_TO
        large = large + [row for batch in small if batch.shape[1] > size for row in batch]
        small = [batch for batch in small if batch.shape[1] <= size]
    matrix, first = solver.small(matrix, small)
    matrix, second = solver.large(matrix, large)
    if later and unknown is not None and second.distance < 1e-3 * goal.target.norm:
        filled, done = with_completions(goal, unknown, later)
        for members in done:
            matrix = matrix.with_submatrix(members, filled.submatrix(members))
        first, second = (
            first._replace(distance=0.0),
            second._replace(distance=goal.distance(matrix)),
        )
    return matrix, first.beside(second)


def _cut_short(
    result: Structured, found: Found, given: Symmetric, closed: Repaired | None, caller: str
) -> tuple[Structured, Found]:
    """Warn, and take the closed form if the search stopped before it came as near."""
    if closed is not None:
        other = closed.estimate.part
        distance = measure(Structured(given), Structured(other)).distance
        if distance < found.distance:
            result, found = (
                closed.estimate,
                found._replace(distance=distance, verified=closed.verified),
            )
    variances, advice = given.backend.to_host(wide(given.diagonal)), ""
    if 0 < 1e4 * variances.min() < variances.max():
        scale = "weights=1 / variances" if caller == "nearest" else "standardize=True"
        advice = f" Variances this far apart slow it: {scale} measures on the correlation scale."
    warn(
        f"The search for the nearest matrix did not converge in {found.iterations:,} iterations. "
        f"The zeros and the floor hold. It moved by {found.distance:.6g}, and no valid matrix is "
        f"nearer than {found.least:.6g}. Raise max_iter of nearest to get closer." + advice
    )
    return result, found
