"""The steps that the public functions share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fspd_xp._backend import itemsize
from fspd_xp._backend.choose import check_backend_name, is_on_host, named_backend
from fspd_xp._checks import check_choice, check_count, check_flag
from fspd_xp._inputs.folds import make_splits
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.options import MISSING, check_n_jobs
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._inputs.weights import check_folds
from fspd_xp._matrix import Structured
from fspd_xp._methods import Method
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._parallel.cluster import Cluster
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.linear import repair_estimate, standard_deviations
from fspd_xp._repair.nearest.repair import nearest_estimate
from fspd_xp._repair.options import RepairOptions
from fspd_xp._repair.thin_pairs import damp
from fspd_xp._result import Result
from fspd_xp._result.report import report
from fspd_xp._sample.data import Data
from fspd_xp._sample.splits import Splits


def runner_for(table: Table, n_jobs: Any, progress: bool | str = False) -> Runner:
    """The resources for work on a ready matrix."""
    return Runner(table.backend, check_n_jobs(n_jobs), progress)


def check_call(
    x: Any,
    seed: Any,
    missing: Any,
    precomputed: Any,
    backend: Any,
    progress: Any,
    n_jobs: Any,
    client: Any,
) -> tuple[Table, Runner]:
    """Check the arguments that `fspd` and `regularize` share, and put `x` on its backend."""
    check_count("seed", seed)
    check_choice("missing", missing, MISSING)
    check_flag("precomputed", precomputed, auto=True)
    check_backend_name(backend)
    progress, n_jobs = check_flag("progress", progress, auto=True), check_n_jobs(n_jobs)
    table, cluster = as_table(x, "x", lazy=True), None
    if client is not None:
        cluster = Cluster(client, backend or table.backend.name)
    backend, (n, p) = backend if cluster is None else "numpy", table.values.shape
    if n != p and is_on_host(table.values):  # observations, which may be too many for a device
        return table, Runner(named_backend(backend), n_jobs, progress, cluster)
    table = table.on(backend)
    return table, Runner(table.backend, n_jobs, progress, cluster)


def splits_for(method: Method | None, data: Data, cv: Any, seed: int) -> Splits | None:
    """The folds that a method needs. None stands for "auto"."""
    if method is not None and not method._needs_folds:
        return None
    splits = make_splits(cv, seed, data.n, data.kept)
    splits = splits if method is None else splits.at_least(method._least_folds)
    if data.weights is not None:
        check_folds(splits, data.weights)
    return splits


def refuse_weights(weights: Any) -> None:
    """A ready matrix has no rows to weigh."""
    if weights is not None:
        raise ValueError(
            "x is a ready matrix, and weights is for the rows of data. To weigh the entries of a "
            "matrix, call nearest(x, weights=...); for observations, pass precomputed=False."
        )


def check_output(runner: Runner, data: Data, sparse: bool, copies: int = 1) -> None:
    """Refuse an impossible form of result before the work starts."""
    backend, p = runner.backend, data.p
    if sparse:
        backend.sparse  # noqa: B018 (raises where there are no sparse arrays)
    else:
        size = copies * p * p * itemsize(backend.xp, data.dtype(backend))
        what = f"A dense {p:,} × {p:,} result" + (", with its proof," if copies > 1 else "")
        backend.memory.require(size, what, "Pass sparse=True.")


def ready_stage(
    table: Table, name: str, symmetrize: str | None, standardize: bool
) -> tuple[FirstStage, Table]:
    matrix, table = as_symmetric(table, name, symmetrize)
    estimate, scale = Structured(matrix), None
    if standardize:
        scale = standard_deviations(estimate, table.labels, "standardize")
        estimate = estimate.rescaled(1 / scale, matrix.backend.xp.ones_like(scale))
    return FirstStage(estimate, scale=scale), table


def repair_and_report(
    stage: FirstStage,
    options: RepairOptions,
    table: Table,
    sparse: bool,
    runner: Runner | None = None,
) -> Result:
    """Lift the first stage to the floor, in its own memory unless that is the user's."""
    stage.estimate.part.nonzeros  # noqa: B018 (counted now, as the repair may overwrite them)
    estimate, ours = stage.estimate, stage.method is not None
    options = replace(options, semidefinite=stage.semidefinite)
    if stage.overlaps is not None:
        estimate = replace(estimate, part=damp(estimate.part, stage.overlaps))
    if options.nearest is None:
        done = repair_estimate(estimate, options, table.labels, sparse=sparse, overwrite=ours)
    else:
        runner = runner or Runner(table.backend)
        done = nearest_estimate(estimate, options, table.labels, runner, sparse=sparse)
    done = replace(done, damped=estimate.part is not stage.estimate.part)
    return report(stage, done, options, table, sparse)
