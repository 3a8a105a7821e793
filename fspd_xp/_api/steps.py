"""The steps that the public functions share."""

from __future__ import annotations

from dataclasses import replace

from fspd_xp._inputs.given import Observations, ReadyMatrix
from fspd_xp._inputs.request import Request
from fspd_xp._inputs.wild_cells import warn_of_wild_cells
from fspd_xp._matrix import Structured
from fspd_xp._methods import Method
from fspd_xp._methods.first_stage import FirstStage, build
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.linear import repair_estimate, standard_deviations
from fspd_xp._repair.nearest.repair import nearest_estimate
from fspd_xp._repair.options import RepairOptions
from fspd_xp._repair.thin_pairs import damp
from fspd_xp._result import Result
from fspd_xp._result.report import Form, report
from fspd_xp._sample.centre import centre


def first_stage(given: Observations, method: Method, request: Request) -> FirstStage:
    """Centre the data, tune the method, and build its estimate.

    The centred data leaves memory on return, before any eigensolver runs.
    """
    data = given.data
    if method._fills_gaps_itself(data.n, data.p):
        data = replace(data, fill=False)
    problem = centre(
        data,
        given.folds_for(method),
        given.runner,
        standardize=request.standardize,
        sparse=request.sparse,
        keep_diagonal=request.keep_diagonal,
        in_fold_order=method._shares_products,
    )
    if problem.evenness is not None:
        warn_of_wild_cells(given, problem.evenness)
    if request.missing == "fill":
        problem.warn_if_filling_weakens(request.gap_policy.allows_pairwise)
    return build(method._tune(problem), problem)


def ready_stage(given: ReadyMatrix, standardize: bool = False) -> FirstStage:
    """A ready matrix in the place of a first stage."""
    estimate = Structured(given.matrix)
    if not standardize:
        return FirstStage(estimate)
    scale = standard_deviations(estimate, given.form.labels, "standardize")
    ones = given.matrix.backend.xp.ones_like(scale)
    return FirstStage(estimate.rescaled(1 / scale, ones), scale=scale)


def repair_and_report(
    stage: FirstStage, options: RepairOptions, form: Form, runner: Runner | None = None
) -> Result:
    """Lift the first stage to the floor, in its own memory unless that is the user's."""
    estimate = stage.estimate
    estimate.part.nonzeros  # noqa: B018 (counted now, as the repair may overwrite them)
    options = replace(options, semidefinite=stage.semidefinite, known_floor=stage.known_floor)
    if stage.overlaps is not None:
        estimate = replace(estimate, part=damp(estimate.part, stage.overlaps))

    labels = form.fitted_labels
    if options.nearest is None:
        is_ours = stage.method is not None
        done = repair_estimate(estimate, options, labels, sparse=form.sparse, overwrite=is_ours)
    else:
        runner = runner or Runner(estimate.part.backend)
        done = nearest_estimate(estimate, options, labels, runner, sparse=form.sparse)
    done = replace(done, damped=estimate.part is not stage.estimate.part)
    return report(stage, done, options, form)
