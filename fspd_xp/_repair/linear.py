"""The paper's repair, from end to end: scale, plan, shrink, prove, scale back."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fspd_xp._backend import Array, as_float64, where_true
from fspd_xp._errors import Labels, name_columns, warn
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import DenseMatrix, Structured
from fspd_xp._repair import floor
from fspd_xp._repair.options import RepairOptions
from fspd_xp._repair.plan import Plan, plan_blockwise, plan_whole


@dataclass(frozen=True)
class Repaired:
    """The repaired estimate, on the scale of the one that came in."""

    estimate: Structured
    plan: Plan
    eps: float
    verified: str
    converged: bool = True
    iterations: int = 0
    least_distance: float | None = None
    weighted_distance: float | None = None


def standard_deviations(estimate: Structured, labels: Labels | None, option: str) -> Array:
    """The roots of the diagonal, which must be positive for `option` to make sense."""
    backend = estimate.part.backend
    diagonal = as_float64(estimate.diagonal)
    if (bad := where_true(backend, diagonal <= 0)).size:
        raise ValueError(
            f"{option}=True needs a positive diagonal, and it is zero or negative in "
            f"{name_columns(bad, labels)}. Drop those, or leave {option}=False."
        )
    return backend.xp.sqrt(diagonal)


def repair_estimate(
    estimate: Structured,
    options: RepairOptions,
    labels: Labels | None,
    *,
    sparse: bool,
    overwrite: bool = False,
) -> Repaired:
    """Lift the smallest eigenvalue to the floor, for a result that will be `sparse` or not.

    With `overwrite`, the result may take the memory of `estimate`.
    """
    if not options.keep_diagonal:
        return _repair(estimate, options, sparse, overwrite)
    xp = estimate.part.backend.xp
    scale = standard_deviations(estimate, labels, "keep_diagonal")
    correlations = estimate.rescaled(1 / scale, xp.ones_like(scale))
    # Scaling keeps a matrix semidefinite, but not above a positive floor.
    correlations = replace(correlations, known_floor=min(estimate.known_floor, 0.0))
    done = _repair(correlations, replace(options, mu=1.0), sparse, overwrite=True)
    if done.plan.factor is None:
        return replace(done, estimate=estimate)
    return replace(done, estimate=done.estimate.disposable().rescaled(scale, estimate.diagonal))


def _repair(
    estimate: Structured, options: RepairOptions, sparse: bool, overwrite: bool
) -> Repaired:
    part = estimate.part
    eps = floor.default_eps(estimate) if options.eps is None else options.eps
    options.check_mu_above(eps)
    spectrum = Spectrum(part, semidefinite=estimate.known_floor >= 0)
    margin = floor.rounding_margin(estimate, spectrum.matrix.norm, eps)
    if sparse and margin > eps / 2:  # a FactorMatrix never rounds its sum
        margin = floor.rounding_margin(Structured(part), spectrum.matrix.norm, eps)
    if margin > eps:
        # No eigensolver can resolve the floor, but Cholesky is blind to the variables' scales.
        if estimate.loadings is not None or not (
            floor.proof_is_cheap(part, True)
            and floor.proves_floor(part, eps)
            and floor.survives_rounding(part)
        ):
            raise floor.unresolvable(part, eps, margin)
        return Repaired(
            estimate, Plan(max(spectrum.smallest(0).value, eps), "cholesky"), eps, "cholesky"
        )

    planner = plan_blockwise if options.blockwise else plan_whole
    if estimate.known_floor - margin >= eps:
        # Its smallest eigenvalues lie in a cluster, and only the report needs the least of them.
        plan = Plan(spectrum.rough_smallest(eps / 20 / spectrum.matrix.norm), "construction")
    else:
        plan = planner(spectrum, eps, options.mu, margin)
    erased = plan.mu == math.inf and options.mu != "inf" and part.nonzeros > part.size
    if erased and not (options.quiet or options.blockwise):
        warn(
            f'mu="{options.mu}" came out at or below eps={eps:.3g}, which would erase every entry, '
            'so the diagonal was shifted instead, as with mu="inf". Check that eps suits the '
            "scale of the matrix."
        )
    if not floor.wants_proof(options.verify, part, sparse):
        result = _apply(estimate.disposable() if overwrite else estimate, plan, options, True)
        return Repaired(result, plan, eps, plan.solver)
    result = _apply(estimate, plan, options, sparse)
    if not floor.proves_floor(result.part, eps):
        # The iteration settled on an eigenvalue that was not the smallest. Use a direct solver.
        plan = planner(Spectrum(part, max_iter=1, seed=1), eps, options.mu, margin)
        result = _apply(estimate, plan, options, sparse)
        if not floor.proves_floor(result.part, eps):
            raise floor.unresolvable(part, eps, margin)
    return Repaired(result, plan, eps, "cholesky")


def _apply(estimate: Structured, plan: Plan, options: RepairOptions, sparse: bool) -> Structured:
    part = estimate.part
    loadings = estimate.loadings
    backend = part.backend
    if plan.factor is not None:
        part = part.rebuilt(plan.factor, as_float64(part.diagonal) * plan.factor + plan.shift)
        if options.keep_diagonal:  # the factors' share of the variances must shrink alike
            loadings = estimate.scaled_loadings(plan.factor**0.5)
    if not sparse and not isinstance(part, DenseMatrix):
        part = DenseMatrix(backend, part.dense())
    return Structured(part, loadings)
