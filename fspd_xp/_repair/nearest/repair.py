"""The nearest repair, from end to end: survey the components, solve them, prove the floor."""

from __future__ import annotations

import math
from dataclasses import replace

from fspd_xp import _limits
from fspd_xp._backend import as_float64
from fspd_xp._errors import Labels, warn
from fspd_xp._matrix import Structured, Symmetric, for_products
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair import floor
from fspd_xp._repair.change import measure
from fspd_xp._repair.linear import Repaired, repair_estimate, standard_deviations
from fspd_xp._repair.nearest.components import Solver, survey
from fspd_xp._repair.nearest.problem import Constraints, Convergence, NearestProblem
from fspd_xp._repair.options import RepairOptions, Stopping
from fspd_xp._repair.plan import Plan

#: The ratio of variances from which they are named as a cause of slow convergence.
_FAR_APART = 1e4


def nearest_estimate(
    estimate: Structured,
    options: RepairOptions,
    labels: Labels | None,
    runner: Runner,
    *,
    sparse: bool,
    constraints: Constraints | None = None,
) -> Repaired:
    """Lift the smallest eigenvalue to the floor with the least change."""
    given = estimate.part
    xp = runner.backend.xp
    stopping = options.nearest or Stopping()
    unknown = constraints.unknown if constraints else None
    if options.keep_diagonal:
        scale = standard_deviations(estimate, labels, "keep_diagonal")
        eps = options.eps or floor.DEFAULT_SHARE
        floors = eps * scale**2
        estimate = _with_room(estimate, eps)
    else:
        scale = None
        eps = options.eps or floor.default_eps(estimate)
        floors = eps * xp.ones_like(as_float64(given.diagonal))

    def closed_form() -> Repaired:
        own = replace(options, eps=eps, mu="frobenius", blockwise=True, quiet=True)
        return repair_estimate(estimate, own, labels, sparse=sparse)

    runner.backend.memory.require(6 * given.bytes, "The nearest matrix", "Use repair instead.")
    is_large = given.size > _limits.NEAREST_DENSE_UP_TO
    target = for_products(estimate.part) if is_large else estimate.part.astype(xp.float64)
    scaled = target if scale is None else target.rescaled(1 / scale, target.diagonal / scale**2)
    margin = floor.rounding_margin(Structured(given), scaled.norm, eps)
    if margin > eps:
        if unknown is not None:
            raise floor.unresolvable(given, eps, margin)
        # This passes a matrix that is above the floor already, and refuses any other.
        return replace(closed_form(), least_distance=0.0)
    dense_up_to = _limits.NEAREST_TOL_UP_TO if stopping.tol else _limits.NEAREST_DENSE_UP_TO
    below = survey(scaled, target.components(), eps, dense_up_to)
    del scaled

    plan = Plan(below.smallest, below.solver)
    if below.small or below.large or unknown is not None or estimate.part is not given:
        problem = NearestProblem.of(
            target, floors, options.keep_diagonal, constraints or Constraints()
        )
        answer, reached = Solver(problem, stopping, given.dtype, labels, runner).solve(
            below, unknown
        )
        del problem
        part = _stored_like(given, answer)
        plan = replace(plan, alpha=math.nan, mu=math.nan)
    else:
        part = given
        reached = Convergence(verified=below.solver)

    is_proven = reached.verified == "cholesky" and below.component.max() == 0
    if not is_proven and floor.wants_proof(options.verify, part, sparse=True):
        if not floor.proves_floor(part, floors):
            raise floor.unresolvable(given, eps, margin)
        reached = reached._replace(verified="cholesky")

    result = Structured(part, estimate.loadings)
    if not reached.converged:
        if constraints is None:  # which the closed form knows nothing of
            result, reached = _nearer_of(given, result, reached, closed_form())
        _warn_of_stopping_short(given, reached, options.caller)
    is_weighted = constraints is not None and constraints.weights is not None
    return Repaired(
        result,
        plan,
        eps,
        reached.verified,
        reached.converged,
        reached.iterations,
        least_distance=reached.lower_bound if estimate.part is given else None,
        weighted_distance=reached.distance if is_weighted else None,
    )


def _with_room(estimate: Structured, eps: float) -> Structured:
    """Move variance from the loadings to the part, for variables with less than the floor there."""
    if estimate.loadings is None:
        return estimate
    xp = estimate.part.backend.xp
    own = as_float64(estimate.part.diagonal)
    total = as_float64(estimate.diagonal)
    is_cramped = own <= eps * total
    if not xp.any(is_cramped):
        return estimate
    raised = xp.where(is_cramped, min(2 * eps, (1 + eps) / 2) * total, own)
    common = xp.where(is_cramped, total - own, 1.0)
    share_kept = xp.where(is_cramped, (total - raised) / common, 1.0)
    loadings = estimate.scaled_loadings(xp.sqrt(share_kept))
    return replace(estimate, part=estimate.part.rebuilt(1.0, raised), loadings=loadings)


def _stored_like(given: Symmetric, answer: Symmetric) -> Symmetric:
    """The answer with the storage, the dtype and the non-zeros of the given matrix."""
    xp = given.backend.xp
    if type(answer) is not type(given):
        answer = given.with_values(given.values_of(answer), answer.diagonal)
    answer = answer.astype(given.dtype)
    vanished = (answer.values == 0) & (given.values != 0)
    if not xp.any(vanished):
        return answer
    tiny = float(xp.finfo(given.dtype).smallest_normal)
    return answer.with_values(xp.where(vanished, tiny, answer.values), answer.diagonal)


def _nearer_of(
    given: Symmetric, result: Structured, reached: Convergence, closed_form: Repaired
) -> tuple[Structured, Convergence]:
    """Take the closed form in the place of the search's answer, if it is nearer.

    A search that stops early may not have come as near as the closed form.
    """
    distance = measure(
        Structured(given), Structured(closed_form.estimate.part), given.nonzeros
    ).distance
    if distance >= reached.distance:
        return result, reached
    return closed_form.estimate, reached._replace(distance=distance, verified=closed_form.verified)


def _warn_of_stopping_short(given: Symmetric, reached: Convergence, caller: str) -> None:
    message = (
        f"The search for the nearest matrix did not converge in {reached.iterations:,} iterations. "
        f"The zeros and the floor hold. It moved by {reached.distance:.6g}, and no valid matrix is "
        f"nearer than {reached.lower_bound:.6g}. Raise max_iter of nearest to get closer."
    )
    variances = given.host_diagonal
    if 0 < _FAR_APART * variances.min() < variances.max():
        option = "weights=1 / variances" if caller == "nearest" else "standardize=True"
        message += f" Variances this far apart slow it: {option} measures on the correlation scale."
    warn(message)
