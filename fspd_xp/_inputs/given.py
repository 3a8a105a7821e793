"""Turn the argument `x` into one checked value: observations, or a precomputed matrix.

The layers below get that value, and never see what the user passed.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from fspd_xp._backend import cast, is_sparse, itemsize
from fspd_xp._backend.choose import check_backend_name, is_on_host, named_backend
from fspd_xp._backend.operands import dense_values, moved
from fspd_xp._checks import check_count
from fspd_xp._errors import warn
from fspd_xp._inputs.batches import Batches
from fspd_xp._inputs.data import as_data, describe_set_aside, with_constant_columns
from fspd_xp._inputs.design import as_positions, check_folds
from fspd_xp._inputs.folds import make_splits
from fspd_xp._inputs.matrix import as_symmetric, is_precomputed, warn_if_matrix
from fspd_xp._inputs.options import Request
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._matrix import FactorMatrix, Structured
from fspd_xp._methods.blend import Blend
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._parallel.cluster import Cluster
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.linear import standard_deviations
from fspd_xp._result import Result
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.data import Data
from fspd_xp._sample.dependence import following_dependence, warn_of_leaking_folds
from fspd_xp._sample.problem import centre
from fspd_xp._sample.robust import cleaned
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.spread import Spread


@contextlib.contextmanager
def checked_input(x: Any, request: Request) -> Iterator[tuple[Data | FirstStage, Runner]]:
    """Check `x`, and enter the context of the call's device and threads.

    Observations come back as `Data`. A precomputed matrix stands in the place of a first stage.
    """
    if isinstance(x, Batches):  # the sums of partial_fit, whose batches were checked as they came
        runner = Runner(x.backend, request.n_jobs, request.progress)
        with runner.scope():
            yield _prepared(x.as_data(), request, runner), runner
        return
    table, runner = _placed(as_table(x, "x", lazy=True), request)
    with runner.scope():
        is_matrix = is_precomputed(table) if request.precomputed == "auto" else request.precomputed
        yield (
            (_precomputed(table, request) if is_matrix else _observations(table, request, runner)),
            runner,
        )


def as_first_stage(table: Table, name: str, symmetrize: str | None = None) -> FirstStage:
    """Check a precomputed matrix. Dense will give dense, and sparse will give CSR."""
    matrix, table = as_symmetric(table, name, symmetrize)
    return FirstStage(Structured(matrix), table.columns, sparse=is_sparse(table.values))


def cluster_of(client: Any, backend: str | None, table: Table) -> tuple[Cluster | None, str | None]:
    """The cluster, if there is one, and the backend of this process."""
    if client is None:
        return None, backend
    check_backend_name(backend)
    # The workers use the backend, and the client only collects.
    return Cluster(client, backend or table.backend.name), "numpy"


def _placed(table: Table, request: Request) -> tuple[Table, Runner]:
    cluster, backend_name = cluster_of(request.client, request.backend, table)
    n, p = table.values.shape
    if n != p and is_on_host(table.values):
        # These are observations, which may be too many for a device. They move later.
        backend = named_backend(backend_name)
    else:
        table = table.on(backend_name)
        backend = table.backend
    return table, Runner(backend, request.n_jobs, request.progress, cluster)


def _precomputed(table: Table, request: Request) -> FirstStage:
    """Check a precomputed matrix, and take it to the correlation scale if that is asked for."""
    as_positions(request.positions, table.columns, request.method)
    if request.weights is not None:
        raise ValueError(
            "x is a precomputed matrix, and weights is for the rows of data. To weigh the entries "
            "of a matrix, call nearest(x, weights=...); for observations, pass precomputed=False."
        )
    if request.robust:
        raise ValueError(
            "x is a precomputed matrix, and robust=True is for the cells of data. Pass the data; "
            "or if these are observations, precomputed=False."
        )
    stage = as_first_stage(table, "x")
    stage = replace(stage, sparse=stage.sparse or request.sparse)
    if not request.standardize:
        return stage
    scale = standard_deviations(stage.estimate, stage.columns.labels, "standardize")
    correlations = stage.estimate.rescaled(1 / scale, table.backend.xp.ones_like(scale))
    return replace(stage, estimate=correlations, scale=scale)


def _observations(table: Table, request: Request, runner: Runner) -> Data:
    """Check observations, make their folds, and put them where they will be read."""
    data = as_data(table, request.missing_policy, weights=request.weights)
    if not data.p:
        data = with_constant_columns(data, request.divider)
    data = _prepared(data, request, runner)
    if request.needs_folds:
        data = replace(data, splits=_folds(data, request))
    data = data.placed(runner)
    return cleaned(data, runner) if request.robust else data


def _prepared(data: Data, request: Request, runner: Runner) -> Data:
    """Give the fitted columns their places, and say what will become of the others."""
    places = as_positions(request.positions, data.columns, request.method)
    if data.columns.has_set_aside:
        _warn_of_set_aside(data.columns, request)
        places = places and places.take(data.columns.fitted)
    _check_output(data, request, runner)
    return replace(data, places=places)


def _warn_of_set_aside(columns: Columns, request: Request) -> None:
    variances = []
    if columns.constant.any():
        variances.append(f"a constant one gets {'the floor' if request.repair else 'zero'}")
    if columns.empty.any():
        variances.append("an empty one gets the median")
    advice = (
        " Drop constant columns if you will invert the result." if columns.constant.any() else ""
    )
    if columns.empty.any():
        advice += " Drop empty ones before an optimiser takes them for a hedge."
    warn(
        f"{describe_set_aside(columns)}. The fit leaves such columns out, and puts "
        f"them back uncorrelated. As its variance, {' and '.join(variances)}.{advice}"
    )


def _folds(data: Data, request: Request) -> Splits:
    """Make the folds that the method is tuned on."""
    method = request.method or Blend()
    splits = make_splits(request.cv, request.seed, data.n, data.kept_rows)
    if method._follows_dependence:
        splits = following_dependence(data, splits)
    else:  # the paper's methods keep their values, so for them the user must ask
        warn_of_leaking_folds(data, splits)
        splits = splits.at_least(method._least_folds)
    if data.weights is not None:
        check_folds(splits, data.weights)
    return splits


def _check_output(data: Data, request: Request, runner: Runner) -> None:
    """Refuse an impossible form of result before the work starts."""
    backend = runner.backend
    if request.sparse:
        backend.sparse  # noqa: B018 (raises where there are no sparse arrays)
        return
    p = data.columns.count
    size = p * p * itemsize(backend.xp, data.dtype(backend))
    what = f"A dense {p:,} × {p:,} result"
    if request.repair is not None and request.repair.verify is True:
        size *= 3
        what += ", with its proof,"
    backend.memory.require(size, what, "Pass sparse=True.")


class CompleteData(NamedTuple):
    """Complete data, centred and in float64. Its covariances are in units of `unit`."""

    sample: Sample
    unit: float
    data: Data
    spread: Spread | None

    def splits(self, cv: Any, seed: int) -> Splits:
        """The folds that the arguments ask for."""
        splits = make_splits(cv, check_count("seed", seed), self.sample.n)
        warn_of_leaking_folds(self.data, splits)
        return splits


def complete_data(table: Table, copies: int, divider: str = "") -> CompleteData:
    """Check and centre complete data, for a caller that will hold `copies` p × p arrays.

    `divider` is that of `with_constant_columns`.
    """
    backend = table.backend
    p = table.values.shape[1]
    what = f"This estimator works on dense {p:,} × {p:,} matrices, and"
    backend.memory.require(8 * copies * p * p, what, "Use fspd with sparse=True.")
    data = as_data(table)
    warn_if_matrix(table, "x")
    if data.columns.has_set_aside:
        data = with_constant_columns(data, divider)
    problem = centre(data, Runner(backend))
    return CompleteData(problem.sample.in_float64(), problem.unit, data, problem.spread)


def as_estimate(matrix: Any, name: str, backend: str | None = None) -> tuple[Structured, Table]:
    """Check a precomputed matrix or a `Result`, and keep any loadings apart.

    The table has the labels, and the part without the loadings.
    """
    own = matrix.matrix if isinstance(matrix, Result) else matrix
    if not isinstance(own, FactorMatrix):
        table = as_table(matrix, name).on(backend)
        with table.backend.scope():
            part, table = as_symmetric(table, name)
        return Structured(part), table

    estimate, table = as_estimate(own.residual, f"The residual of {name}", backend)
    if isinstance(matrix, Result):
        table = replace(table, labels=matrix.labels, library=matrix._library)
    loadings = dense_values(own.loadings, "loadings")
    p = estimate.part.size
    if loadings.ndim != 2 or loadings.shape[0] != p:
        raise ValueError(
            f"The loadings of {name} must have shape ({p}, k), not {tuple(loadings.shape)}."
        )
    with table.backend.scope():
        loadings = cast(moved(table.backend, loadings), estimate.part.dtype)
        if not table.backend.xp.all(table.backend.xp.isfinite(loadings)):
            raise ValueError(f"The loadings of {name} have NaN or infinite values. Mend them.")
    return Structured(estimate.part, loadings), table
