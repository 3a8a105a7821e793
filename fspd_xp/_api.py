"""The public functions: validate once, then call down."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fspd_xp._auto import fit_auto
from fspd_xp._backend import Runner, is_sparse
from fspd_xp._backend.choose import check_backend_name
from fspd_xp._errors import ConvergenceError, warn
from fspd_xp._estimate.first_stage import FirstStage, first_stage, on_ready_matrix
from fspd_xp._estimate.splits import Splits, make_splits
from fspd_xp._finish import finish, finish_unrepaired
from fspd_xp._inputs.data import Data, as_data
from fspd_xp._inputs.matrix import as_symmetric, is_ready_matrix
from fspd_xp._inputs.options import MISSING, RepairOptions, check_choice, check_flag
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._linalg.structured import Structured
from fspd_xp._methods import NAMED, Method, as_method, check_count, check_number, needs_folds
from fspd_xp._repair.pipeline import standard_deviations
from fspd_xp._result import Extremes, Result


def fspd(
    x: Any,
    method: str | Method = "soft",
    *,
    eps: float | None = None,
    mu: str | float = "sf",
    keep_diagonal: bool = False,
    blockwise: bool = False,
    standardize: bool = False,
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
    x : array, data frame or nested list of shape (n, p)
        Observations in rows. It is never modified.
    method : str, Threshold, Band, Taper or POET
        "soft", "hard", "scad", "adaptive", "band", "taper", "poet" and "sample" stand for the
        defaults. "auto" chooses the family and the shrinkage by held-out likelihood.
    eps : float, optional
        The floor on the eigenvalues; by default 0.01 × the median variance. With `standardize`
        or `keep_diagonal` it applies on the correlation scale.
    mu : {"sf", "spectral", "frobenius", "inf"} or float
        The shrinkage target. "sf" moves least in Frobenius norm among the targets that move
        least in spectral norm; "inf" only adds to the diagonal.
    keep_diagonal : bool
        Keep the variances, and shrink only the correlations.
    blockwise : bool
        Repair each connected component by itself, and leave healthy ones untouched.
    standardize : bool
        Estimate and repair on the correlation scale. The result is in the data's units.
    cv : int, integer array or scikit-learn splitter
        The number of folds, or each row's fold.
    seed : int
        Draws the folds, the same on every backend.
    missing : {"raise", "drop", "pairwise"}
        What to do about NaN: refuse it, drop its rows, or use for each pair the rows that it has.
    sparse : bool
        Return a CSR array (for POET, a `FactorMatrix`), in memory that follows the non-zeros.
    precomputed : bool or "auto"
        Whether `x` is a ready estimate that only needs repair. "auto" says so if it is symmetric.
    verify : bool or "auto"
        Prove the floor by a Cholesky factorisation. "auto" does where that is cheap.
    backend : {None, "numpy", "cupy", "auto"}
        None follows `x`. "cupy" fails without a GPU, and "auto" takes one if it works.
    progress : bool or "auto"
        Show a progress bar. "auto" does for long work on a terminal or in a notebook.
    n_jobs : int, optional
        The most threads to use. None or -1 takes the cores that the process may run on.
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
    options = RepairOptions.checked(eps, mu, keep_diagonal, blockwise, verify)
    chosen = None if isinstance(method, str) and method == "auto" else as_method(method)
    standardize, sparse = check_flag("standardize", standardize), check_flag("sparse", sparse)
    table, runner = _prepare(x, seed, missing, precomputed, backend, progress, n_jobs, client)
    with runner.scope():
        if is_ready_matrix(table) if precomputed == "auto" else precomputed:
            if chosen != NAMED["soft"]:
                warn(
                    "x is a ready matrix, so it is only repaired and method is not applied. To "
                    "apply a method with a fixed value first, call repair(regularize(x, method))."
                )
            stage, table = _ready_stage(table, "x", None, standardize)
            return finish(stage, options, table, sparse or is_sparse(table.values))
        data = as_data(table, missing)
        _check_output(runner, data.values, sparse, copies=3 if options.verify is True else 1)
        splits = _splits(chosen, data, cv, seed)
        if chosen is None:
            assert splits is not None
            result = fit_auto(data, table, splits, options, runner, sparse)
        else:
            needs_spread = "keep_diagonal=True" if options.keep_diagonal else ""
            stage = first_stage(
                data,
                chosen,
                splits,
                runner,
                standardize=standardize,
                sparse=sparse,
                needs_spread=needs_spread,
            )
            result = finish(stage, options, table, sparse)
    return replace(result, rows_dropped=data.rows_dropped)


def regularize(
    x: Any,
    method: str | Method = "soft",
    *,
    standardize: bool = False,
    cv: Any = 5,
    seed: int = 0,
    missing: str = "raise",
    sparse: bool = False,
    precomputed: bool | str = "auto",
    backend: str | None = None,
    progress: bool | str = "auto",
    n_jobs: int | None = None,
    client: Any = None,
) -> Result:
    """Compute the first stage alone, which is sparse but may be indefinite.

    Parameters
    ----------
    x : array, data frame or nested list of shape (n, p)
        Observations in rows; or a ready matrix, if `method` has a fixed universal threshold or
        a fixed width.
    method, standardize, cv, seed, missing, sparse, precomputed, backend, progress, n_jobs, client
        As in `fspd`, except that there is no method "auto".

    Returns
    -------
    Result
        Its `min_eigenvalue` says whether a repair is needed.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=100, p=400)
    >>> fspd_xp.regularize(x, "hard").min_eigenvalue < 0
    True
    """
    if isinstance(method, str) and method == "auto":
        raise ValueError('method="auto" scores repaired estimates, so only fspd has it. Call fspd.')
    chosen = as_method(method)
    standardize, sparse = check_flag("standardize", standardize), check_flag("sparse", sparse)
    table, runner = _prepare(x, seed, missing, precomputed, backend, progress, n_jobs, client)
    with runner.scope():
        if is_ready_matrix(table) if precomputed == "auto" else precomputed:
            stage, table = _ready_stage(table, "x", None, standardize)
            sparse = sparse or is_sparse(table.values)
            return finish_unrepaired(on_ready_matrix(stage, chosen, sparse, runner), table, sparse)
        data = as_data(table, missing)
        _check_output(runner, data.values, sparse)
        splits = _splits(chosen, data, cv, seed)
        stage = first_stage(data, chosen, splits, runner, standardize=standardize, sparse=sparse)
        return replace(finish_unrepaired(stage, table, sparse), rows_dropped=data.rows_dropped)


def repair(
    matrix: Any,
    *,
    eps: float | None = None,
    mu: str | float = "sf",
    keep_diagonal: bool = False,
    blockwise: bool = False,
    symmetrize: str | None = None,
    verify: bool | str = "auto",
    backend: str | None = None,
    n_jobs: int | None = None,
) -> Result:
    """Make a symmetric matrix positive definite, and keep its zeros.

    Parameters
    ----------
    matrix : array, sparse array, data frame, nested list or Result, of shape (p, p)
        A covariance, correlation or precision estimate. Dense gives dense, and sparse gives CSR.
    eps, mu, keep_diagonal, blockwise, verify, backend, n_jobs
        As in `fspd`.
    symmetrize : {None, "upper", "lower", "average", "min"}
        None accepts only the asymmetry of rounding. "upper" and "lower" read one triangle.
        "average" and "min" take the mean of mirrored entries, or the one nearer zero.

    Returns
    -------
    Result

    Examples
    --------
    >>> import fspd_xp
    >>> invalid = [[1.0, 0.9, 0.0], [0.9, 1.0, 0.9], [0.0, 0.9, 1.0]]
    >>> fspd_xp.repair(invalid, keep_diagonal=True).matrix.round(3)
    array([[1. , 0.7, 0. ],
           [0.7, 1. , 0.7],
           [0. , 0.7, 1. ]])
    """
    options = RepairOptions.checked(eps, mu, keep_diagonal, blockwise, verify)
    table = as_table(matrix, "matrix").on(backend)
    with runner_for(table, n_jobs).scope():
        stage, table = _ready_stage(table, "matrix", symmetrize, standardize=False)
        return finish(stage, options, table, is_sparse(table.values))


def extreme_eigenvalues(
    matrix: Any,
    *,
    tol: float = 1e-10,
    max_iter: int | None = None,
    seed: int = 0,
    backend: str | None = None,
) -> Extremes:
    """Find the smallest and the largest eigenvalue of a symmetric matrix, on its device.

    LOBPCG does the work above p = 600, and a dense solver below. If LOBPCG stalls, a direct
    method takes over.

    Parameters
    ----------
    matrix : array, sparse array, data frame, nested list or Result, of shape (p, p)
    tol : float
        The residual to reach, relative to the matrix's norm.
    max_iter : int, optional
        LOBPCG iterations for each end, before a direct method is tried.
    seed : int
        Draws the start vector.
    backend : {None, "numpy", "cupy", "auto"}

    Returns
    -------
    Extremes

    Raises
    ------
    ConvergenceError
        If LOBPCG stalls on a matrix that is too large for a direct method.

    Examples
    --------
    >>> import fspd_xp
    >>> ends = fspd_xp.extreme_eigenvalues([[1.0, 2.0], [2.0, 1.0]])
    >>> ends.smallest, ends.largest
    (-1.0, 3.0)
    """
    tol, seed = check_number("tol", tol, positive=True), check_count("seed", seed)
    max_iter = None if max_iter is None else check_count("max_iter", max_iter, 1)
    table = as_table(matrix, "matrix").on(backend)
    with table.backend.scope():
        return extremes_of(Spectrum(as_symmetric(table, "matrix")[0], max_iter, seed), tol)


def extremes_of(spectrum: Spectrum, tol: float) -> Extremes:
    """Both ends of a spectrum, or an error."""
    low, high = spectrum.smallest(tol), spectrum.largest(tol)
    for name, end in (("smallest", low), ("largest", high)):
        if not end.converged:
            raise ConvergenceError(
                f"LOBPCG did not converge on the {name} eigenvalue (about {end.value:.6g}) in "
                f"{end.iterations:,} iterations, and the matrix is too large for a direct solver. "
                "Raise max_iter or tol."
            )
    return Extremes(
        low.value, high.value, low.error, high.error, low.iterations + high.iterations, low.solver
    )


def runner_for(table: Table, n_jobs: Any) -> Runner:
    """The resources for work on a ready matrix."""
    return Runner(table.backend, _check_n_jobs(n_jobs))


def _check_n_jobs(n_jobs: Any) -> int | None:
    return None if n_jobs is None or n_jobs == -1 else check_count("n_jobs", n_jobs, 1)


def _prepare(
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
    progress, n_jobs = check_flag("progress", progress, auto=True), _check_n_jobs(n_jobs)
    table, cluster = as_table(x, "x"), None
    if client is not None:
        from fspd_xp._backend.cluster import Cluster

        cluster = Cluster(client, backend or table.backend.name)
    table = table.on(backend if cluster is None else "numpy")
    return table, Runner(table.backend, n_jobs, progress, cluster)


def _splits(method: Method | None, data: Data, cv: Any, seed: int) -> Splits | None:
    if method is not None and not needs_folds(method):
        return None
    return make_splits(cv, seed, data.values.shape[0], data.kept)


def _check_output(runner: Runner, values: Any, sparse: bool, copies: int = 1) -> None:
    """Refuse an impossible form of result before the work starts."""
    backend, p = runner.backend, values.shape[1]
    if sparse:
        backend.sparse  # noqa: B018 (raises where there are no sparse arrays)
    else:
        size = copies * p * p * backend.itemsize(backend.float_type(values.dtype))
        what = f"A dense {p:,} × {p:,} result" + (", with its proof," if copies > 1 else "")
        backend.require_memory(size, what, "Pass sparse=True.")


def _ready_stage(
    table: Table, name: str, symmetrize: str | None, standardize: bool
) -> tuple[FirstStage, Table]:
    matrix, table = as_symmetric(table, name, symmetrize)
    estimate, scale = Structured(matrix), None
    if standardize:
        scale = standard_deviations(estimate, table.labels, "standardize")
        estimate = estimate.rescaled(1 / scale, matrix.backend.xp.ones_like(scale))
    return FirstStage(estimate, scale=scale), table
