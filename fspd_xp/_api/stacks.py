"""`repair_stack` and `nearest_stack`: many small matrices at once."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._api.tensors import returns_tensors
from fspd_xp._backend import as_float64, backend_of
from fspd_xp._checks import check_count, check_number
from fspd_xp._inputs.options import check_n_jobs, repair_options
from fspd_xp._inputs.stacks import Group, as_stack
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair import stacks
from fspd_xp._repair.options import RepairOptions, Stopping
from fspd_xp._result.stack_report import Report, repair_batch, warn_of_stack
from fspd_xp._result.stacks import Collector, Outline, StackResult


@returns_tensors
def repair_stack(
    matrices: Any,
    *,
    eps: float | None = None,
    mu: str | float = "sf",
    keep_diagonal: bool = False,
    backend: str | None = None,
    n_jobs: int | None = None,
) -> StackResult:
    """Apply `repair` to each matrix of a stack, in batched calls on the device.

    Parameters
    ----------
    matrices : array or list of shape (k, p, p)
        Such as the covariances of rolling windows or of EEG epochs; or the frame that pandas'
        ``rolling().cov()`` or ``ewm().cov()`` gives. There may be several leading axes. A variable
        whose row and column are all NaN, as before a late listing, stays NaN, and the matrix is
        repaired on the others.
    eps, mu, keep_diagonal, backend, n_jobs
        As in `fspd`. The default `eps` follows each matrix's own variances.

    Returns
    -------
    StackResult

    Examples
    --------
    >>> import numpy as np, fspd_xp
    >>> epochs = np.random.default_rng(0).normal(size=(500, 8, 6))  # 8 channels, 6 times
    >>> result = fspd_xp.repair_stack(epochs @ epochs.mT / 6, keep_diagonal=True)
    >>> np.linalg.cholesky(result.matrix).shape
    (500, 8, 8)
    """
    options = repair_options(eps, mu, keep_diagonal, blockwise=False, verify="auto")
    return _repair_all(*as_stack(matrices, backend), options, n_jobs)


@returns_tensors
def nearest_stack(
    matrices: Any,
    *,
    eps: float | None = None,
    keep_diagonal: bool = False,
    gap: float = 0.01,
    max_iter: int | None = None,
    backend: str | None = None,
    n_jobs: int | None = None,
) -> StackResult:
    """Apply `nearest` to each matrix of a stack, in batched calls on the device.

    Parameters
    ----------
    matrices : array or list of shape (k, p, p)
        As in `repair_stack`. Above p = 300 they are solved one at a time.
    eps, keep_diagonal, gap, max_iter, backend, n_jobs
        As in `nearest`.

    Returns
    -------
    StackResult

    Examples
    --------
    >>> import fspd_xp
    >>> windows = [[[1, r, 0], [r, 1, r], [0, r, 1]] for r in (0.5, 0.8)]
    >>> fspd_xp.nearest_stack(windows, keep_diagonal=True).matrix[:, 0, 1].round(3)
    array([0.5, 0.7])
    """
    most = None if max_iter is None else check_count("max_iter", max_iter, 1)
    stopping = Stopping(check_number("gap", gap, positive=True), None, most)
    options = repair_options(eps, "sf", keep_diagonal, blockwise=True, verify="auto")
    options = replace(options, nearest=stopping, caller="nearest")
    return _repair_all(*as_stack(matrices, backend), options, n_jobs)


def _repair_all(
    groups: list[Group], outline: Outline, options: RepairOptions, n_jobs: int | None
) -> StackResult:
    backend = backend_of(groups[0].values)
    runner = Runner(backend, check_n_jobs(n_jobs), "auto")
    entries = stacks.batch_entries(backend)
    if options.nearest is not None:
        entries //= 4  # its search holds more copies

    def repair_some(task: tuple[Group, np.ndarray, slice]) -> tuple[Group, Report]:
        group, floors, some = task
        given, numbers = group.values[some, ...], group.numbers[some]
        return group, repair_batch(given, numbers, floors[some], options, outline, group.members)

    with runner.scope():
        collector = Collector(backend, outline, groups[0].values.dtype)
        tasks = []
        for group in groups:
            count, p, _ = group.values.shape
            variances = backend.to_host(as_float64(backend.xp.linalg.diagonal(group.values)))
            floors = stacks.floors_of(variances, options)
            step = max(1, entries // (p * p))
            tasks += [
                (group, floors, slice(at, min(at + step, count))) for at in range(0, count, step)
            ]
        findings = []
        with runner.bar(runner.map(repair_some, tasks), len(tasks), "matrices") as reports:
            for group, report in reports:
                collector.add(
                    report.findings.numbers, report.matrices, report.fields, group.members
                )
                findings.append(report.findings)
        warn_of_stack(findings, options, outline)
        return collector.result()
