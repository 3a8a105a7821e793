"""`fspd`: check, centre, tune, build, repair, report."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fspd_xp._api.guests import hosts_guests
from fspd_xp._api.settings import with_settings
from fspd_xp._api.steps import (
    check_call,
    check_output,
    ready_stage,
    refuse_weights,
    repair_and_report,
    splits_for,
)
from fspd_xp._auto.choice import choose, tuned_repair
from fspd_xp._backend import is_sparse
from fspd_xp._checks import check_flag
from fspd_xp._errors import warn
from fspd_xp._inputs.data import as_data
from fspd_xp._inputs.matrix import is_ready_matrix
from fspd_xp._inputs.options import repair_options
from fspd_xp._inputs.positions import as_positions
from fspd_xp._inputs.tables import Table
from fspd_xp._methods import NAMED, Method, as_method
from fspd_xp._methods.first_stage import build
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result import Result
from fspd_xp._sample.centre import centre


@hosts_guests
def fspd(
    x: Any,
    method: str | Method = "soft",
    *,
    repair: str = "linear",
    eps: float | None = None,
    mu: str | float = "sf",
    keep_diagonal: bool = False,
    blockwise: bool = False,
    standardize: bool = False,
    positions: Any = None,
    weights: Any = None,
    cv: Any = 5,
    seed: int = 0,
    missing: str = "raise",
    sparse: bool = False,
    precomputed: bool | str = "auto",
    verify: bool | str = "auto",
    backend: str | None = None,
    progress: bool | str = "auto",
    n_jobs: int | None = None,
    client: Any = None,
) -> Result:
    """Estimate a sparse, positive-definite covariance matrix.

    The first stage makes the sample covariance sparse, tuned by cross-validation. The repair
    then lifts its smallest eigenvalue to `eps`, and keeps every zero.

    Parameters
    ----------
    x : array, sparse array, data frame or nested list of shape (n, p)
        Observations in rows. It is never modified, and if it is tall, never copied. A tensor is
        detached, so no gradient flows through the result.
    method : str, Threshold, Band, Taper, POET or EigenShrinkage
        "soft", "hard", "scad", "adaptive", "band", "taper", "poet", "eigen" and "sample" stand
        for the defaults. "auto" chooses the family and the shrinkage by held-out likelihood.
    repair : {"linear", "nearest"}
        The paper's closed form, or the matrix of `nearest`, which moves least and takes longer.
    eps : float, optional
        The floor on the eigenvalues; by default 0.01 × the median variance. With `standardize`
        or `keep_diagonal` it applies on the correlation scale. So it does with "auto", which
        tunes the floor, and takes `eps` as a lower bound.
    mu : {"sf", "spectral", "frobenius", "inf"} or float
        The shrinkage target. "sf" moves least in Frobenius norm among the targets that move
        least in spectral norm; "inf" only adds to the diagonal.
    keep_diagonal : bool
        Keep the variances, and shrink only the correlations.
    blockwise : bool
        Repair each connected component by itself, and leave healthy ones untouched.
    standardize : bool
        Estimate and repair on the correlation scale. The result is in the data's units.
    positions : array, series or data frame of shape (p,) or (p, d), optional
        Each variable's place. The widths of `Band` and `Taper` are then Euclidean distances.
    weights : array or series of shape (n,), optional
        A weight for each row, as ``aweights`` in `numpy.cov`. A row of weight zero is dropped.
    cv : int, integer array or scikit-learn splitter
        The number of folds, or each row's fold. None is 5.
    seed : int
        Draws the folds, the same on every backend.
    missing : {"raise", "drop", "pairwise", "fill"}
        What to do about NaN: refuse it, drop its rows, use for each pair the rows that it has, or
        fill it in so that the covariance is semidefinite. With "pairwise", "auto" tries both.
    sparse : bool
        Return a CSR array (with factors, a `FactorMatrix`), in memory that follows its size.
    precomputed : bool or "auto"
        Whether `x` is a ready estimate that only needs repair. "auto" says so if it is symmetric.
    verify : bool or "auto"
        Prove the floor by a Cholesky factorisation. "auto" does where that is cheap.
    backend : {None, "numpy", "cupy", "auto"}
        None follows `x`. "cupy" fails without a GPU, and "auto" takes one if it works.
    progress : bool or "auto"
        Show a progress bar. "auto" does for long work on a terminal or in a notebook.
    n_jobs : int, optional
        The most threads to use. None or -1 takes the cores that the process may run on, and -2
        all but one.
    client : dask.distributed.Client, optional
        Spread the tiles over a cluster's workers. The result is on the host.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np, fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=100, p=400)
    >>> result = fspd_xp.fspd(x)
    >>> result.min_eigenvalue < 0
    True
    >>> bool(np.linalg.eigvalsh(result.matrix)[0] >= result.eps)
    True
    """
    # Check
    options = repair_options(eps, mu, keep_diagonal, blockwise, verify, repair)
    chosen = None if isinstance(method, str) and method == "auto" else as_method(method)
    standardize, sparse = check_flag("standardize", standardize), check_flag("sparse", sparse)
    table, runner = check_call(x, seed, missing, precomputed, backend, progress, n_jobs, client)
    cv = list(cv) if isinstance(cv, Iterator) else cv
    with runner.scope():
        places = as_positions(positions, table, chosen)
        if is_ready_matrix(table) if precomputed == "auto" else precomputed:
            refuse_weights(weights)
            result = _only_repair(table, chosen, options, runner, standardize, sparse)
            return with_settings(
                result, options, precomputed=True, standardize=standardize, sparse=sparse
            )
        data = replace(as_data(table, missing, weights=weights), positions=places)
        check_output(runner, data, sparse, copies=3 if options.verify is True else 1)
        data = data.placed(runner)
        choice = None
        if chosen is None:
            splits = splits_for(None, data, cv, seed)
            assert splits is not None
            choice = choose(data, splits, options, runner)
            chosen, standardize = choice.best.method, True
            data, missing = (
                replace(data, fill=choice.best.fill),
                "fill" if choice.best.fill else missing,
            )

        # Centre, tune and build
        option = "keep_diagonal=True" if options.keep_diagonal and not standardize else ""
        splits = splits_for(chosen, data, cv, seed)
        problem = centre(
            data, splits, runner, standardize=standardize, sparse=sparse, needs_spread=option
        )
        stage = build(chosen._tune(problem), problem)
        del problem  # the centred data leaves memory before the repair

        # Repair and report
        options = options if choice is None else tuned_repair(stage, choice.best, options)
        result = repair_and_report(stage, options, table, sparse, runner)
    result = replace(result, trials=choice.trials if choice else ())
    return with_settings(
        result,
        options,
        data,
        standardize=standardize,
        sparse=sparse,
        missing=missing,
        cv=cv,
        seed=seed,
        weights=weights,
    )


def _only_repair(
    table: Table,
    method: Method | None,
    options: RepairOptions,
    runner: Runner,
    standardize: bool,
    sparse: bool,
) -> Result:
    if method != NAMED["soft"]:
        warn(
            "x is a ready matrix, so it is only repaired and method is not applied. To apply a "
            "method with a fixed value first, call repair(regularize(x, method))."
        )
    stage, table = ready_stage(table, "x", None, standardize)
    return repair_and_report(stage, options, table, sparse or is_sparse(table.values), runner)
