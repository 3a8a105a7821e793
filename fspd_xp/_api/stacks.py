"""`repair_stack` and `nearest_stack`: many small matrices at once."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._api.tensors import returns_tensors
from fspd_xp._backend import Array, as_float64
from fspd_xp._checks import check_count, check_number
from fspd_xp._errors import warn
from fspd_xp._inputs.options import check_n_jobs, repair_options
from fspd_xp._inputs.stacks import Stack, as_stack
from fspd_xp._matrix import DenseMatrix
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair import stacks
from fspd_xp._repair.options import RepairOptions, Stopping
from fspd_xp._result.stacks import Changes, StackResult, measure_each, warn_of_stack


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
        ``rolling().cov()`` or ``ewm().cov()`` gives. Its empty windows stay NaN.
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
    return _repair_all(as_stack(matrices, backend), options, n_jobs)


def _repair_all(stack: Stack, options: RepairOptions, n_jobs: int | None) -> StackResult:
    backend = stack.backend
    xp = backend.xp
    count, p, _ = stack.values.shape
    runner = Runner(backend, check_n_jobs(n_jobs), "auto")
    entries = _limits.STACK_ENTRIES if backend.threaded else _limits.STACK_ENTRIES_ON_DEVICE
    solve = stacks.shrink_all
    if options.nearest is not None:
        solve = stacks.nearest_of_all if p <= _limits.NEAREST_DENSE_UP_TO else stacks.defer_all
        entries //= 4  # its search holds more copies
    step = max(1, entries // (p * p))
    chunks = [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def repair_chunk(chunk: slice) -> tuple[Array, stacks.Account, Changes]:
        given = stack.values[chunk, ...]
        batch = solve(backend, given, floors[chunk], options)
        for k in np.flatnonzero(batch.account.deferred).tolist():
            one = DenseMatrix(backend, given[k, ...])
            try:
                batch = stacks.with_one_repaired(batch, k, one, options, stack.labels)
            except ValueError as error:
                raise ValueError(f"In matrices[{stack.numbers[chunk][k]}]: {error}") from None
        return batch.matrix, batch.account, measure_each(backend, given, batch.matrix)

    with runner.scope():
        variances = backend.to_host(as_float64(xp.linalg.diagonal(stack.values)))
        floors = stacks.floors_of(variances, options)
        with runner.bar(runner.map(repair_chunk, chunks), len(chunks), "matrices") as parts:
            matrices, accounts, measured = zip(*parts, strict=True)
        matrix = stack.with_empty_windows(xp.concat(matrices))
    account = stacks.Account(*map(np.concatenate, zip(*accounts, strict=True)))
    changes = Changes(*map(np.concatenate, zip(*measured, strict=True)))

    # A deferred matrix has had its own warning.
    if not account.converged[~account.deferred].all():
        warn("The search did not converge for every matrix: see converged. Raise max_iter.")
    warn_of_stack(account, changes, options, stack.numbers)
    return StackResult(
        matrix=matrix,
        labels=stack.labels,
        eps=stack.for_each_given(account.eps),
        min_eigenvalue=stack.for_each_given(account.min_eigenvalue),
        alpha=stack.for_each_given(account.alpha),
        mu=stack.for_each_given(account.mu),
        converged=stack.for_each_given(account.converged, True),
        distance=stack.for_each_given(changes.distance),
        correlations_kept=stack.for_each_given(changes.correlations_kept),
        least_distance=stack.for_each_given(account.least_distance),
        _index=stack.index,
    )
