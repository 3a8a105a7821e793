"""`repair_stack` and `nearest_stack`: many small matrices at once."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._api.guests import hosts_guests
from fspd_xp._backend import Array
from fspd_xp._checks import check_count, check_number
from fspd_xp._errors import warn
from fspd_xp._inputs.options import check_n_jobs, repair_options
from fspd_xp._inputs.stacks import Stack, as_stack
from fspd_xp._matrix import DenseMatrix, Structured
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.linear import repair_estimate
from fspd_xp._repair.nearest.repair import nearest_estimate
from fspd_xp._repair.options import RepairOptions, Stopping
from fspd_xp._repair.stacks import Batch, nearest_of_all, shrink_all
from fspd_xp._result.stacks import StackResult, changes, warn_of


@hosts_guests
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
        ``rolling().cov()`` gives.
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
    return _repair_all(as_stack(matrices, backend), options, n_jobs)


@hosts_guests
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
    return _repair_all(as_stack(matrices, backend), options, n_jobs)


def _repair_all(stack: Stack, options: RepairOptions, n_jobs: Any) -> StackResult:
    backend, (count, p, _) = stack.backend, stack.values.shape
    runner = Runner(backend, check_n_jobs(n_jobs), "auto")
    solve = shrink_all if options.nearest is None else nearest_of_all
    entries = _limits.STACK_ENTRIES if backend.threaded else _limits.STACK_ENTRIES_ON_DEVICE
    step = max(1, entries // (p * p * (1 if options.nearest is None else 4)))

    def some(start: int) -> dict[str, Any]:
        given = stack.values[start : min(start + step, count), ...]
        if options.nearest is None or p <= _limits.NEAREST_DENSE_UP_TO:
            batch = solve(backend, given, options)
        else:
            batch = shrink_all(backend, given, options)._replace(
                alone=np.ones(given.shape[0], bool)
            )
        for k in np.flatnonzero(batch.alone).tolist():
            try:
                batch = _with_one(batch, k, given[k, ...], stack, options, runner)
            except ValueError as error:
                raise ValueError(f"In matrices[{start + k}]: {error}") from None
        return batch._asdict() | changes(backend, given, batch.matrix)

    starts = range(0, count, step)
    with runner.scope(), runner.bar(runner.map(some, starts), len(starts), "matrices") as shown:
        parts = list(shown)
        matrix = backend.xp.concat([part.pop("matrix") for part in parts])
    found = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    fields = {key: found.pop(key) for key in list(found) if key.isidentifier()}
    if not fields["converged"][~fields.pop("alone")].all():
        warn("The search did not converge for every matrix: see converged. Raise max_iter.")
    warn_of(found, options)
    return StackResult(matrix=matrix, labels=stack.labels, **fields)


def _with_one(
    batch: Batch, k: int, given: Array, stack: Stack, options: RepairOptions, runner: Runner
) -> Batch:
    """The batch with one matrix repaired by itself."""
    estimate = Structured(DenseMatrix(runner.backend, given))
    if options.nearest is None:
        done = repair_estimate(estimate, options, stack.labels, sparse=False)
    else:
        done = nearest_estimate(
            estimate, options, stack.labels, Runner(runner.backend), sparse=False
        )
    batch.eps[k], batch.min_eigenvalue[k], batch.alpha[k] = (
        done.eps,
        done.plan.smallest,
        done.plan.alpha,
    )
    batch.mu[k], batch.least_distance[k] = np.array([done.plan.mu, done.least_distance], float)
    batch.converged[k] = done.converged
    matrix = done.estimate.export(sparse=False)
    return batch._replace(matrix=runner.backend.assign(batch.matrix, (k, ...), matrix))
