"""Turn the argument `x` into one checked value: observations, or a ready matrix.

The layers below get that value, and never see what the user passed.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fspd_xp._backend import is_sparse, itemsize
from fspd_xp._backend.choose import check_backend_name, is_on_host, named_backend
from fspd_xp._errors import warn
from fspd_xp._inputs.batches import Batches
from fspd_xp._inputs.data import as_data, describe_set_aside, with_constant_columns
from fspd_xp._inputs.folds import make_splits, repeatable_cv
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.positions import as_positions, repeatable_positions
from fspd_xp._inputs.request import Request
from fspd_xp._inputs.snapshot import snapshot
from fspd_xp._inputs.square import is_ready_matrix
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._inputs.time_order import clear_autocorrelation, warn_of_leaking_folds
from fspd_xp._inputs.weights import check_folds
from fspd_xp._matrix import Symmetric
from fspd_xp._methods import Method
from fspd_xp._parallel.cluster import Cluster
from fspd_xp._parallel.runner import Runner
from fspd_xp._result.report import Form
from fspd_xp._sample.data import Data
from fspd_xp._sample.places import Places
from fspd_xp._sample.robust import cleaned
from fspd_xp._sample.set_aside import SetAside
from fspd_xp._sample.splits import Splits


@dataclass(frozen=True, kw_only=True)
class _Input:
    runner: Runner
    form: Form
    #: The arguments that describe this input, safe from later changes by the user.
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class ReadyMatrix(_Input):
    """An exactly symmetric matrix on the device."""

    matrix: Symmetric
    positions: Places | None = None


@dataclass(frozen=True)
class Observations(_Input):
    """Data that is ready to be centred, and its folds if anything is to be tuned."""

    data: Data
    splits: Splits | None
    table: Table  # as the user gave it, for messages

    def cell(self, row: int, column: int) -> str:
        """Refer to a cell of `data` by its place in the user's input."""
        if self.data.kept_rows is not None:
            row = int(np.flatnonzero(self.data.kept_rows)[row])
        if self.form.set_aside is not None:
            column = int(self.form.set_aside.fitted[column])
        return self.table.cell(row, column)

    def folds_for(self, method: Method) -> Splits | None:
        """The folds that a method is tuned on."""
        if self.splits is None or not method._needs_folds:
            return None
        splits = self.splits.at_least(method._least_folds)
        if self.data.weights is not None:
            check_folds(splits, self.data.weights)
        return splits


@contextlib.contextmanager
def checked_input(x: Any, request: Request) -> Iterator[Observations | ReadyMatrix]:
    """The checked `x`, in the context of the call's device and threads."""
    if isinstance(x, Batches):
        runner = Runner(x.backend, request.n_jobs, request.progress)
        with runner.scope():
            yield _summed(x, request, runner)
        return
    table, runner = _placed(as_table(x, "x", lazy=True), request)
    with runner.scope():
        places = as_positions(request.positions, table, request.method)
        settings = {}
        if places is not None:
            settings["positions"] = repeatable_positions(request.positions, places)
        is_ready = is_ready_matrix(table) if request.precomputed == "auto" else request.precomputed
        given = (_ready_matrix if is_ready else _observations)(table, places, request, runner)
        yield replace(given, settings=given.settings | settings)


def ready_matrix(
    table: Table, name: str, runner: Runner, symmetrize: str | None = None
) -> ReadyMatrix:
    """Check a matrix. Dense will give dense, and sparse will give CSR."""
    matrix, table = as_symmetric(table, name, symmetrize)
    form = Form(table.labels, table.library, sparse=is_sparse(table.values))
    return ReadyMatrix(matrix, runner=runner, form=form)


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


def _ready_matrix(
    table: Table, places: Places | None, request: Request, runner: Runner
) -> ReadyMatrix:
    if request.weights is not None:
        raise ValueError(
            "x is a ready matrix, and weights is for the rows of data. To weigh the entries of a "
            "matrix, call nearest(x, weights=...); for observations, pass precomputed=False."
        )
    if request.robust:
        raise ValueError(
            "x is a ready matrix, and robust=True is for the cells of data. Pass the data; or if "
            "these are observations, precomputed=False."
        )
    given = ready_matrix(table, "x", runner)
    form = replace(given.form, sparse=given.form.sparse or request.sparse)
    return replace(given, positions=places, form=form, settings={"precomputed": True})


def _observations(
    table: Table, places: Places | None, request: Request, runner: Runner
) -> Observations:
    data, set_aside = as_data(table, request.gap_policy, weights=request.weights)
    if set_aside is not None and not set_aside.fitted.size:
        data = with_constant_columns(data, set_aside, table, request.divider)
        set_aside = None
    if set_aside is not None:
        _warn_of_set_aside(set_aside, table, request)
        places = places and places.take(set_aside.fitted)
    _check_output(table, data, request, runner)
    data = replace(data, positions=places)

    settings: dict[str, Any] = {"missing": request.missing}
    if request.weights is not None:
        settings["weights"] = snapshot(request.weights)
    if table.values.shape[0] == table.values.shape[1] and request.precomputed is False:
        settings["precomputed"] = False
    splits = None
    if request.needs_folds:
        splits = _folds(data, request)
        settings["cv"] = repeatable_cv(request.cv, splits, data.kept_rows)
        settings["seed"] = request.seed
    form = Form(table.labels, table.library, request.sparse, set_aside)
    data = data.placed(runner)
    if request.robust:
        data = cleaned(data, runner)
        settings["robust"] = True
    return Observations(data, splits, table, runner=runner, form=form, settings=settings)


def _summed(batches: Batches, request: Request, runner: Runner) -> Observations:
    """The same for the sums of `partial_fit`, whose batches were checked as they came."""
    table = Table(batches.template, batches.labels)
    data, set_aside = batches.as_data()
    settings: dict[str, Any] = {"missing": request.missing, "cv": batches.n_folds}
    places = as_positions(request.positions, table, request.method)
    if places is not None:
        settings["positions"] = repeatable_positions(request.positions, places)
    if set_aside is not None:
        _warn_of_set_aside(set_aside, table, request)
        places = places and places.take(set_aside.fitted)
    _check_output(table, data, request, runner)
    form = Form(table.labels, table.library, request.sparse, set_aside)
    splits = Splits(data.n, batches.n_folds)
    data = replace(data, positions=places)
    return Observations(data, splits, table, runner=runner, form=form, settings=settings)


def _warn_of_set_aside(set_aside: SetAside, table: Table, request: Request) -> None:
    variances = []
    if set_aside.constant.any():
        variances.append(f"a constant one gets {'the floor' if request.repair else 'zero'}")
    if set_aside.empty.any():
        variances.append("an empty one gets the median")
    advice = " Drop constant columns if you will invert the result."
    warn(
        f"{describe_set_aside(set_aside, table.labels)}. The fit leaves such columns out, and puts "
        f"them back without links. As its variance, {' and '.join(variances)}."
        + (advice if set_aside.constant.any() else "")
    )


def _folds(data: Data, request: Request) -> Splits:
    splits = make_splits(request.cv, request.seed, data.n, data.kept_rows)
    if request.method is not None:
        # The paper's methods keep their values, so for them the user must ask.
        warn_of_leaking_folds(data, splits)
        return splits
    if splits.seed is not None and clear_autocorrelation(data):
        splits = Splits.contiguous(data.n, splits.count)
    if data.weights is not None:
        check_folds(splits, data.weights)
    return splits


def _check_output(table: Table, data: Data, request: Request, runner: Runner) -> None:
    """Refuse an impossible form of result before the work starts."""
    backend = runner.backend
    if request.sparse:
        backend.sparse  # noqa: B018 (raises where there are no sparse arrays)
        return
    p = table.values.shape[1]
    size = p * p * itemsize(backend.xp, data.dtype(backend))
    what = f"A dense {p:,} × {p:,} result"
    if request.repair is not None and request.repair.verify is True:
        size *= 3
        what += ", with its proof,"
    backend.memory.require(size, what, "Pass sparse=True.")
