"""`fspd`: check, centre, tune, build, repair, report."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fspd_xp._api.settings import with_settings
from fspd_xp._api.tensors import returns_tensors
from fspd_xp._auto.choice import choose, tuned_repair, with_variances_mended
from fspd_xp._errors import warn
from fspd_xp._inputs.given import checked_input
from fspd_xp._inputs.options import Request, method_or_auto, repair_options
from fspd_xp._methods import NAMED, Method
from fspd_xp._methods.first_stage import FirstStage, build
from fspd_xp._parallel.runner import Runner
from fspd_xp._result import Result
from fspd_xp._result.report import repair_and_report
from fspd_xp._result.warnings import warn_of_collinearity
from fspd_xp._sample.data import Data
from fspd_xp._sample.outliers import warn_of_outliers
from fspd_xp._sample.problem import centre

if TYPE_CHECKING:
    from distributed import Client


@returns_tensors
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
    robust: bool = False,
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
    client: Client | None = None,
) -> Result:
    """Estimate a sparse, positive-definite covariance matrix.

    The first stage makes the sample covariance sparse, tuned by cross-validation. The repair
    then lifts its smallest eigenvalue to `eps`, and keeps every zero.

    Parameters
    ----------
    x : array, sparse array, data frame or nested list of shape (n, p)
        Observations in rows. It is never modified, and if it is tall, never copied. A tensor is
        detached, so no gradient flows through the result. Constant and empty columns are left
        out of the fit, and come back uncorrelated.
    method : str, Threshold, Band, Taper, POET, EigenShrinkage or Blend
        "soft", "hard", "scad", "adaptive", "band", "taper", "poet", "eigen", "blend" and "sample"
        stand for the defaults. "auto" chooses among a blend, a threshold and the diagonal by
        held-out likelihood, and tunes the floor.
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
    robust : bool
        Treat cells that lie far out as errors, and let no row dominate. Columns that are mostly
        one value, as counts and genotypes are, stay as they are. Under heavy tails, the variances
        are those of the bulk of the data.
    positions : array, series or data frame of shape (p,) or (p, d), optional
        Each variable's place. The widths of `Band` and `Taper` are then Euclidean distances.
    weights : array or series of shape (n,), optional
        A weight for each row, as ``aweights`` in `numpy.cov`. A row of weight zero is dropped.
    cv : int, str, integer array or scikit-learn splitter
        The number of folds, or each row's fold. None is 5. "contiguous", or "contiguous:10" for
        ten, holds out runs of neighbouring rows, which suits rows in time order.
    seed : int
        Draws the folds, the same on every backend.
    missing : {"raise", "drop", "pairwise", "fill"}
        What to do about NaN: refuse it, drop its rows, use for each pair the rows that it has, or
        fill it in so that the covariance is semidefinite.
    sparse : bool
        Return a CSR array (with factors, a `FactorMatrix`), in memory that follows its size.
    precomputed : bool or "auto"
        Whether `x` is a precomputed estimate that only needs repair. "auto" says so if it is
        symmetric.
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
        Give a cluster's workers the passes over the matrix, the folds of "auto" and the components
        of ``repair="nearest"``. They use `backend`, and the result is on the host.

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
    options = repair_options(eps, mu, keep_diagonal, blockwise, verify, repair)
    request = Request(
        method=method_or_auto(method),
        repair=options,
        standardize=standardize,
        robust=robust,
        positions=positions,
        weights=weights,
        cv=cv,
        seed=seed,
        missing=missing,
        sparse=sparse,
        precomputed=precomputed,
        backend=backend,
        progress=progress,
        n_jobs=n_jobs,
        client=client,
    )
    with checked_input(x, request) as (given, runner):
        if isinstance(given, FirstStage):
            _warn_of_idle_method(request.method)
            result = repair_and_report(given, options, runner)
        elif request.method is None:
            result, request = _by_held_out_likelihood(given, request, runner)
        else:
            result = repair_and_report(first_stage(given, request, runner), options, runner)
    return with_settings(result, fspd, request, given)


def first_stage(
    data: Data, request: Request, runner: Runner, was_checked: bool = False
) -> FirstStage:
    """Centre the data, tune the method, and build its estimate.

    The centred data leaves memory on return, before any eigensolver runs. If the data
    `was_checked`, it has had its warnings.
    """
    method = request.method
    assert method is not None
    problem = centre(
        data if method._needs_folds else replace(data, splits=None),
        runner,
        standardize=request.standardize,
        sparse=request.sparse,
        keep_diagonal=request.keep_diagonal,
        in_fold_order=method._shares_products,
        leave_missing=method._fills_missing_itself,
    )
    assert problem.spread is not None
    problem.has_noted_thin_pairs = was_checked
    if not was_checked:
        warn_of_outliers(data, problem.spread)
    if data.fill and not method._fills_missing_itself:
        problem.warn_if_filling_weakens(request.missing_policy.allows_pairwise)
    return build(method._tune(problem), problem)


def _by_held_out_likelihood(data: Data, request: Request, runner: Runner) -> tuple[Result, Request]:
    """Run ``method="auto"``. Also give the request that would do the same without a search."""
    assert request.repair is not None
    # Where the rows are at hand, filling does better than pairs.
    filled = replace(data, fill=data.has_missing and data.has_rows)
    choice = choose(filled, request.repair, runner)
    best = choice.best
    chosen = replace(request, method=best.method, standardize=True)
    if filled.fill and (best.method._fills_missing_itself or choice.has_short_histories):
        data = filled
        chosen = replace(chosen, missing="fill")
    stage = first_stage(data, chosen, runner)
    if (mended := with_variances_mended(chosen, stage)) is not None:
        del stage  # to make room
        chosen = mended
        stage = first_stage(data, chosen, runner, was_checked=True)
    assert chosen.repair is not None
    options = tuned_repair(stage, best, chosen.repair)
    result = repair_and_report(stage, options, runner)
    if choice.is_collinear:
        warn_of_collinearity(result)
    return replace(result, trials=choice.trials), replace(chosen, repair=options)


def _warn_of_idle_method(method: Method | None) -> None:
    if method != NAMED["soft"]:
        warn(
            "x is a precomputed matrix, so it is only repaired and method is not applied. To "
            "apply a method with a fixed value first, call repair(regularize(x, method))."
        )
