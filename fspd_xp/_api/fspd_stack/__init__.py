"""`fspd_stack`: a covariance for each of many small data sets."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fspd_xp._api.fspd_stack.each import fit_each
from fspd_xp._api.fspd_stack.job import StackJob
from fspd_xp._api.fspd_stack.pooling import fit_pooled
from fspd_xp._api.tensors import returns_tensors
from fspd_xp._inputs.options import Request, method_or_auto, repair_options
from fspd_xp._inputs.stacks import as_data_sets
from fspd_xp._methods import Method
from fspd_xp._parallel.runner import Runner
from fspd_xp._result.stacks import Collector, StackResult


@returns_tensors
def fspd_stack(
    x: Any,
    method: str | Method = "soft",
    *,
    repair: str = "linear",
    eps: float | None = None,
    mu: str | float = "sf",
    keep_diagonal: bool = False,
    blockwise: bool = False,
    standardize: bool = False,
    robust: bool = False,
    positions: Any = None,
    weights: Any = None,
    cv: Any = None,
    seed: int = 0,
    missing: str = "raise",
    backend: str | None = None,
    progress: bool | str = "auto",
    n_jobs: int | None = None,
) -> StackResult:
    """Estimate a positive-definite covariance matrix for each data set of a stack.

    Each matrix is what `fspd` gives for that data set alone, with its own tuned value and floor.
    "sample" and the thresholds run in batches. Other methods, and `robust`, `weights`, `blockwise`
    and ``repair="nearest"``, take one data set at a time, as does one with missing values.

    Parameters
    ----------
    x : array of shape (..., n, p), or list of arrays or data frames
        The data sets, with observations in rows. Those of a list may differ in their rows.
    method : str or method
        As in `fspd`, or "pooled". That shrinks each covariance toward those of the others, by one
        weight that held-out rows choose. It looks at the whole stack, so it does not suit a
        backtest. It is positive definite without a repair, and gets one only if `eps` is given.
        It needs complete rows, whatever `missing` is.
    weights : array of shape (n,) or (..., n), or list of arrays, optional
        A weight for each row: the same in every data set, or their own.
    cv : int, str, integer array or scikit-learn splitter, optional
        As in `fspd`. For "pooled", a number stands for contiguous folds, and the default is 3.
    repair, eps, mu, keep_diagonal, blockwise, standardize, robust, positions, seed, missing
        As in `fspd`.
    backend, progress, n_jobs
        As in `fspd`.

    Returns
    -------
    StackResult

    Examples
    --------
    >>> import fspd_xp
    >>> trials = fspd_xp.simulate.sample("m1", n=200 * 30, p=20).reshape(200, 30, 20)
    >>> result = fspd_xp.fspd_stack(trials)
    >>> result.matrix.shape, result.value.shape
    ((200, 20, 20), (200,))
    >>> bool(result.value[7].round(9) == round(fspd_xp.fspd(trials[7]).method.value, 9))
    True
    """
    is_pooled = isinstance(method, str) and method == "pooled"
    options = repair_options(eps, mu, keep_diagonal, blockwise, "auto", repair)
    request = Request(
        method=method_or_auto("sample" if is_pooled else method),
        repair=options,
        standardize=standardize,
        robust=robust,
        positions=positions,
        weights=weights,
        cv=cv,
        seed=seed,
        missing=missing,
        sparse=False,
        precomputed="auto",
        backend=backend,
        progress=progress,
        n_jobs=n_jobs,
        client=None,
    )
    sets = as_data_sets(x, backend)
    runner = Runner(sets.backend, request.n_jobs, request.progress)
    with runner.scope():
        collector = Collector(sets.backend, sets.outline, sets.dtype)
        job = StackJob(sets, request, replace(options, caller="fspd_stack"), runner, collector)
        if is_pooled:
            fit_pooled(job)
        else:
            fit_each(job)
        return collector.result()
