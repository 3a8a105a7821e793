"""Turn a first stage into the `Result` that the user gets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp._backend import as_float64, median
from fspd_xp._errors import Labels, warn
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import DenseMatrix, Structured
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._repair.change import UNCHANGED, Measured, measure
from fspd_xp._repair.linear import Repaired
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result import Result
from fspd_xp._result.change import Change, labelled_entries
from fspd_xp._result.result import Steps
from fspd_xp._result.warnings import Outcome, warn_of_damage
from fspd_xp._sample.set_aside import SetAside

_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Form:
    """How the result takes after the user's input."""

    labels: Labels | None
    library: str
    sparse: bool = False
    set_aside: SetAside | None = None

    @property
    def fitted_labels(self) -> Labels | None:
        """Names for the columns that were fitted: their labels, or their places in the input."""
        if self.set_aside is None:
            return self.labels
        labels = self.labels or range(self.set_aside.constant.size)
        return tuple(labels[i] for i in self.set_aside.fitted)


def report(stage: FirstStage, done: Repaired, options: RepairOptions, form: Form) -> Result:
    """The result of a repair, with a warning if it no longer says what the data said."""
    plan = done.plan
    measured = _measured(stage, done)
    outcome = Outcome(stage, done, measured, options, form.fitted_labels)
    if not options.quiet:
        warn_of_damage(outcome)

    scale = stage.scale
    if options.keep_diagonal:
        roots = as_float64(stage.estimate.diagonal) ** 0.5
        scale = roots if scale is None else roots * scale
    return _result(
        stage,
        done.estimate,
        form,
        Steps(plan.factor, plan.shift, scale, correlations=measured.sample),
        eps=done.eps,
        alpha=plan.alpha,
        mu=plan.mu,
        min_eigenvalue=plan.smallest,
        verified=done.verified,
        variance_growth=float(outcome.variances.typical_growth),
        converged=done.converged,
        iterations=done.iterations,
        change=_change(stage, done, measured, form),
    )


def report_unrepaired(stage: FirstStage, form: Form) -> Result:
    """Hand the first stage over as it is."""
    found = Spectrum(stage.estimate.part, semidefinite=stage.semidefinite).smallest(_TOLERANCE)
    smallest = found.value
    if not found.converged:
        warn(
            f"{found.solver_name} did not converge, so min_eigenvalue={smallest:.4g} is only an "
            "upper bound."
        )
    if form.set_aside is not None and form.set_aside.constant.any():
        smallest = min(smallest, 0.0)
    return _result(stage, stage.estimate, form, Steps(scale=stage.scale), min_eigenvalue=smallest)


def _measured(stage: FirstStage, done: Repaired) -> Measured:
    if done.plan.mu is None and not done.damped:
        return UNCHANGED
    was_overwritten = stage.estimate.part.values is done.estimate.part.values
    undo = done.plan.factor if was_overwritten else None
    return measure(stage.estimate, done.estimate, stage.scale, undo)


def _change(stage: FirstStage, done: Repaired, measured: Measured, form: Form) -> Change:
    distance = measured.distance if done.weighted_distance is None else done.weighted_distance
    least = None
    # The bound is on the repair's own step, which is not the whole change after these.
    if done.least_distance is not None and not done.damped and stage.scale is None:
        least = min(done.least_distance, distance)
    largest = labelled_entries(measured.largest, form.fitted_labels)
    return Change(distance, measured.correlations_kept, largest, least)


def _with_set_aside(
    stage: FirstStage, estimate: Structured, steps: Steps, set_aside: SetAside, eps: float
) -> tuple[Structured, Steps]:
    """The estimate, which is in the data's units, and its steps, over all the user's columns."""
    backend = estimate.part.backend
    if steps.scale is None:
        typical = max(median(as_float64(stage.estimate.diagonal)), eps)
        floor = eps
    else:
        typical = median(steps.scale**2)
        floor = eps * typical
        steps = steps._replace(scale=set_aside.widen(backend, steps.scale, typical**0.5))
    if steps.factor is not None:
        steps = steps._replace(
            factor=set_aside.widen(backend, steps.factor, 1.0),
            shift=set_aside.widen(backend, steps.shift, np.where(set_aside.constant, eps, 0.0)),
        )
    return set_aside.put_back(estimate, floor, max(typical, floor)), steps


def _result(
    stage: FirstStage, estimate: Structured, form: Form, steps: Steps, **fields: Any
) -> Result:
    first = stage.estimate.part
    xp = first.backend.xp
    is_ours = stage.method is not None
    if stage.scale is not None:
        estimate = (estimate.disposable() if is_ours else estimate).rescaled(stage.scale)
    if form.set_aside is not None:
        eps = fields.get("eps", 0.0)
        estimate, steps = _with_set_aside(stage, estimate, steps, form.set_aside, eps)

    # The repair changes no zero off the diagonal, and the first stage has counted those.
    nonzeros = first.nonzeros - np.count_nonzero(first.host_diagonal)
    nonzeros += np.count_nonzero(estimate.part.host_diagonal)
    matrix = (estimate.disposable() if is_ours else estimate).export(form.sparse)
    if not is_ours and isinstance(first, DenseMatrix) and matrix is first.array:
        matrix = xp.asarray(matrix, copy=True)  # never the user's own array
    return Result(
        matrix=matrix,
        method=stage.method,
        cv=stage.cv,
        labels=form.labels,
        density=int(nonzeros) / estimate.part.size**2,
        thin_pairs=stage.thin_pairs,
        _library=form.library,
        _steps=steps._replace(loadings=estimate.loadings),
        _n_set_aside=estimate.part.size - first.size,
        **fields,
    )
