"""Turn a first stage into the `Result` that the user gets."""

from __future__ import annotations

from typing import Any, Protocol

from fspd_xp._backend import wide
from fspd_xp._errors import warn
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import DenseMatrix, Structured
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._repair.change import UNCHANGED, measure
from fspd_xp._repair.linear import Repaired
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result import Result
from fspd_xp._result.change import Change, labelled_entries
from fspd_xp._result.result import Steps
from fspd_xp._result.warnings import Outcome, warn_of_damage


class Labelled(Protocol):
    """The user's input, as far as the result takes after it."""

    @property
    def labels(self) -> tuple[Any, ...] | None: ...

    @property
    def library(self) -> str: ...


def report(
    stage: FirstStage, done: Repaired, options: RepairOptions, table: Labelled, sparse: bool
) -> Result:
    """The result of a repair, with a warning if it no longer says what the data said."""
    before, plan, measured = stage.estimate, done.plan, UNCHANGED
    if plan.mu is not None or done.damped:
        overwritten = before.part.values is done.estimate.part.values
        measured = measure(before, done.estimate, stage.scale, plan.factor if overwritten else None)
    outcome = Outcome(stage, done, measured, options, table.labels)
    if not options.quiet:
        warn_of_damage(outcome)
    scale = stage.scale
    if options.keep_diagonal:
        scale = wide(before.diagonal) ** 0.5 * (1.0 if scale is None else scale)
    largest = labelled_entries(measured.largest, table.labels)
    distance = measured.distance if done.weighted_distance is None else done.weighted_distance
    # The bound is on the repair's own step, which is not the whole change after these.
    least = None if done.damped or stage.scale is not None else done.least_distance
    return _result(
        stage,
        done.estimate,
        table,
        sparse,
        Steps(plan.factor, plan.shift, scale, correlations=measured.sample),
        eps=done.eps,
        alpha=plan.alpha,
        mu=plan.mu,
        min_eigenvalue=plan.smallest,
        verified=done.verified,
        variance_growth=outcome.typical_growth,
        converged=done.converged,
        iterations=done.iterations,
        change=Change(
            distance, measured.correlations_kept, largest, least and min(least, distance)
        ),
    )


def report_unrepaired(stage: FirstStage, table: Labelled, sparse: bool) -> Result:
    """Hand the first stage over as it is."""
    end = Spectrum(stage.estimate.part, semidefinite=stage.semidefinite).smallest(1e-10)
    if not end.converged:
        warn(f"LOBPCG did not converge, so min_eigenvalue={end.value:.4g} is only an upper bound.")
    steps = Steps(scale=stage.scale)
    return _result(stage, stage.estimate, table, sparse, steps, min_eigenvalue=end.value)


def _result(
    stage: FirstStage,
    estimate: Structured,
    table: Labelled,
    sparse: bool,
    steps: Steps,
    **fields: Any,
) -> Result:
    first, part = stage.estimate.part, estimate.part
    xp = part.backend.xp
    # The repair changes no zero off the diagonal, and the first stage has counted those.
    filled = int(xp.count_nonzero(part.diagonal)) - int(xp.count_nonzero(first.diagonal))
    density, ours = (first.nonzeros + filled) / first.size**2, stage.method is not None
    if stage.scale is not None:
        estimate = (estimate.disposable() if ours else estimate).rescaled(stage.scale)
    matrix = (estimate.disposable() if ours else estimate).export(sparse)
    if stage.method is None and isinstance(first, DenseMatrix) and matrix is first.array:
        matrix = xp.asarray(matrix, copy=True)  # never the user's own array
    return Result(
        matrix=matrix,
        method=stage.method,
        cv=stage.cv,
        labels=table.labels,
        density=density,
        thin_pairs=stage.thin_pairs,
        _library=table.library,
        _steps=steps._replace(loadings=estimate.loadings),
        **fields,
    )
