"""Repair a first stage, and turn it into the `Result` that the user gets."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._backend import Array, as_float64, median
from fspd_xp._errors import warn
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import DenseMatrix, Structured, Symmetric
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.change import UNCHANGED, measure
from fspd_xp._repair.linear import repair_estimate
from fspd_xp._repair.nearest.problem import Constraints
from fspd_xp._repair.nearest.repair import nearest_estimate
from fspd_xp._repair.options import RepairOptions
from fspd_xp._repair.thin_pairs import damp
from fspd_xp._result.change import Change, labelled_entries
from fspd_xp._result.result import Result, Steps
from fspd_xp._result.warnings import Outcome, Variances, warn_of_damage, warn_of_far_variances

_TOLERANCE = 1e-10


def repair_and_report(
    stage: FirstStage,
    options: RepairOptions,
    runner: Runner | None = None,
    constraints: Constraints | None = None,
) -> Result:
    """Lift the first stage to the floor, and warn if it then no longer says what the data said."""
    first = stage.estimate
    labels = stage.columns.fitted_labels
    # The repair changes no zero off the diagonal, but may overwrite a first stage of our own.
    links = _links(first.part)
    if stage.overlaps is not None:
        first = replace(first, part=damp(first.part, stage.overlaps))
    was_damped = first.part is not stage.estimate.part

    if options.nearest is None:
        is_ours = stage.method is not None
        done = repair_estimate(first, options, labels, sparse=stage.sparse, overwrite=is_ours)
    else:
        runner = runner or Runner(first.part.backend)
        done = nearest_estimate(
            first, options, labels, runner, sparse=stage.sparse, constraints=constraints
        )
    if constraints is not None and constraints.unknown is not None:  # filling them in is no change
        given = first.part
        values = given.backend.xp.where(
            given.values == constraints.unknown, done.estimate.part.values, given.values
        )
        stage = replace(stage, estimate=Structured(given.with_values(values, given.diagonal)))

    measured = UNCHANGED
    if done.plan.mu is not None or was_damped:
        was_overwritten = stage.estimate.part.values is done.estimate.part.values
        undo = done.plan.factor if was_overwritten else None
        measured = measure(
            stage.estimate, done.estimate, links + first.part.size, stage.scale, undo
        )
    variances = Variances(stage.estimate.host_diagonal, done.estimate.host_diagonal)
    has_warned = warn_of_damage(Outcome(stage, done, measured, options, variances, links))
    ratios = stage.variance_ratios(variances.after)
    if ratios is not None and not has_warned:
        warn_of_far_variances(stage, ratios, was_repaired=True)

    distance = measured.distance if done.weighted_distance is None else done.weighted_distance
    least = None
    # The bound is on the repair's own step, which is not the whole change after these.
    if done.least_distance is not None and not was_damped and stage.scale is None:
        least = min(done.least_distance, distance)
    largest = labelled_entries(measured.largest, labels)

    scale = stage.scale
    if options.keep_diagonal:
        roots = as_float64(stage.estimate.diagonal) ** 0.5
        scale = roots if scale is None else roots * scale
    return _result(
        stage,
        done.estimate,
        links,
        Steps(done.plan.factor, done.plan.shift, scale, correlations=measured.sample),
        eps=done.eps,
        alpha=done.plan.alpha,
        mu=done.plan.mu,
        min_eigenvalue=done.plan.smallest,
        verified=done.verified,
        variance_growth=float(variances.typical_growth),
        variance_ratio=None if ratios is None else float(np.median(ratios)),
        converged=done.converged,
        iterations=done.iterations,
        change=Change(distance, measured.correlations_kept, largest, least),
    )


def report_unrepaired(stage: FirstStage) -> Result:
    """Hand the first stage over as it is."""
    estimate = stage.estimate
    found = Spectrum(estimate.part, semidefinite=estimate.known_floor >= 0).smallest(_TOLERANCE)
    smallest = found.value
    if not found.converged:
        warn(
            f"{found.solver_name} did not converge, so min_eigenvalue={smallest:.4g} is only an "
            "upper bound."
        )
    if stage.columns.constant.any():
        smallest = min(smallest, 0.0)
    if (ratios := stage.variance_ratios(estimate.host_diagonal)) is not None:
        warn_of_far_variances(stage, ratios, was_repaired=False)
    return _result(
        stage,
        estimate,
        _links(estimate.part),
        Steps(scale=stage.scale),
        min_eigenvalue=smallest,
        variance_ratio=None if ratios is None else float(np.median(ratios)),
    )


def _links(matrix: Symmetric) -> int:
    """Count the non-zeros off the diagonal."""
    return matrix.nonzeros - int(np.count_nonzero(matrix.host_diagonal))


def _with_set_aside(
    stage: FirstStage, estimate: Structured, steps: Steps, eps: float
) -> tuple[Structured, Steps]:
    """Widen the estimate, which is in the data's units, and its steps to all the user's columns."""
    columns = stage.columns

    def widened(own: Array | float, others: np.ndarray | float) -> Array:
        return estimate.part.backend.asarray(columns.widen(own, others))

    if steps.scale is None:
        typical = max(median(as_float64(stage.estimate.diagonal)), eps)
        floor = eps
    else:
        typical = median(steps.scale**2)
        floor = eps * typical
        steps = steps._replace(scale=widened(steps.scale, typical**0.5))
    if steps.factor is not None:
        shift = widened(steps.shift, np.where(columns.constant, eps, 0.0))
        steps = steps._replace(factor=widened(steps.factor, 1.0), shift=shift)
    return columns.put_back(estimate, floor, max(typical, floor)), steps


def _result(
    stage: FirstStage, estimate: Structured, links: int, steps: Steps, **fields: Any
) -> Result:
    """Take a finished estimate back to the user's units, columns and form of storage."""
    first = stage.estimate.part
    columns = stage.columns
    is_ours = stage.method is not None
    if stage.scale is not None:
        estimate = (estimate.disposable() if is_ours else estimate).rescaled(stage.scale)
    if columns.has_set_aside:
        estimate, steps = _with_set_aside(stage, estimate, steps, fields.get("eps", 0.0))

    nonzeros = links + np.count_nonzero(estimate.part.host_diagonal)
    matrix = (estimate.disposable() if is_ours else estimate).export(stage.sparse)
    if not is_ours and isinstance(first, DenseMatrix) and matrix is first.array:
        matrix = first.backend.xp.asarray(matrix, copy=True)  # never the user's own array
    return Result(
        matrix=matrix,
        method=stage.method,
        cv=stage.cv,
        labels=columns.labels,
        density=int(nonzeros) / columns.count**2,
        thin_pairs=stage.thin_pairs,
        _library=columns.library,
        _location=stage.location,
        _steps=steps._replace(loadings=estimate.loadings),
        _empty=tuple(np.flatnonzero(columns.empty).tolist()),
        _n_set_aside=columns.count - first.size,
        **fields,
    )
