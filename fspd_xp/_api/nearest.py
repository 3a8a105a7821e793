"""`nearest`: the nearest matrix with the same zeros."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fspd_xp._api.settings import with_keywords
from fspd_xp._api.tensors import returns_tensors
from fspd_xp._backend import is_sparse
from fspd_xp._checks import check_choice, check_count, check_flag, check_number
from fspd_xp._inputs.constraints import as_constraints, with_unknowns
from fspd_xp._inputs.given import cluster_of
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.options import check_n_jobs, repair_options
from fspd_xp._inputs.tables import as_table
from fspd_xp._matrix import Structured
from fspd_xp._matrix.structured import advice_on_loadings
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.options import Stopping
from fspd_xp._result import Result
from fspd_xp._result.report import repair_and_report

if TYPE_CHECKING:
    from distributed import Client


class _Default(float):
    """A default that can be told from the same number passed by the user."""


_TOL = _Default(1e-8)


@returns_tensors
def nearest(
    matrix: Any,
    *,
    eps: float | None = None,
    keep_diagonal: bool = False,
    fixed: Any = None,
    weights: Any = None,
    missing: str = "raise",
    symmetrize: str | None = None,
    gap: float = 0.01,
    tol: float = _TOL,
    max_iter: int | None = None,
    backend: str | None = None,
    progress: bool | str = "auto",
    n_jobs: int | None = None,
    client: Client | None = None,
) -> Result:
    """Find the Frobenius-nearest matrix with the same zeros and eigenvalues of at least `eps`.

    It moves less than `repair`, and takes longer. ``result.change.least_distance`` is a proven
    bound on how near any valid matrix can be. The zeros, the fixed entries and the floor hold
    however early the search stops.

    Parameters
    ----------
    matrix : array, sparse array, data frame, nested list or Result, of shape (p, p)
        Dense gives dense, and sparse gives CSR.
    eps : float, optional
        As in `fspd`.
    keep_diagonal : bool
        Keep the diagonal too; `eps` then applies on the correlation scale. For a unit diagonal
        and no zeros, the result is the nearest correlation matrix.
    fixed : boolean array, sparse array or data frame of shape (p, p), optional
        True where an entry must come back bit for bit. Marking either of a mirrored pair fixes
        both. A frame is aligned by its labels.
    weights : array, sparse array, frame or series of shape (p, p) or (p,), optional
        Confidence: each entry's squared change counts times its weight, or times wᵢwⱼ.
    missing : {"raise", "free"}
        "free" takes NaN entries as unknown, and sets them at no cost. If the known entries need
        not move, the unknown ones get the values that make det(X − eps·I) greatest.
    gap : float
        Connected components of over 300 variables stop at most this share above the bound.
    tol : float
        Where smaller components stop: the residual, relative to the Frobenius norm; or at `gap`,
        if 500 iterations fall short. If you pass it, it alone applies, and to components of up to
        5,000 variables, at a far higher cost.
    max_iter : int, optional
        The most iterations. Stopping there gives a warning, and ``converged=False``.
    progress : bool or "auto"
        As in `fspd`.
    symmetrize, backend, n_jobs
        As in `repair`.
    client : dask.distributed.Client, optional
        Send the connected components to a cluster's workers, which use `backend`. The result is
        on the host.

    Returns
    -------
    Result

    Raises
    ------
    ValueError
        If the fixed entries admit no valid matrix. It names the variables in conflict.
    ConvergenceError
        If the search stops before it has found any valid matrix with the fixed entries.

    Examples
    --------
    >>> import fspd_xp
    >>> invalid = [[1.0, 0.9, 0.0], [0.9, 1.0, 0.6], [0.0, 0.6, 1.0]]
    >>> fspd_xp.nearest(invalid, keep_diagonal=True).matrix.round(3)
    array([[1.   , 0.824, 0.   ],
           [0.824, 1.   , 0.549],
           [0.   , 0.549, 1.   ]])
    >>> held = [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    >>> fspd_xp.nearest(invalid, keep_diagonal=True, fixed=held).matrix.round(3)
    array([[1.   , 0.9  , 0.   ],
           [0.9  , 1.   , 0.412],
           [0.   , 0.412, 1.   ]])
    """
    stopping = Stopping(
        check_number("gap", gap, positive=True),
        None if tol is _TOL else check_number("tol", tol, positive=True),
        None if max_iter is None else check_count("max_iter", max_iter, 1),
    )
    options = repair_options(eps, "sf", keep_diagonal, blockwise=True, verify="auto")
    options = replace(options, nearest=stopping, caller="nearest")
    check_choice("missing", missing, ("raise", "free"))
    with advice_on_loadings(getattr(matrix, "matrix", matrix)):
        table = as_table(matrix, "matrix")
    cluster, own_backend = cluster_of(client, backend, table)
    table = table.on(own_backend)
    progress = check_flag("progress", progress, auto=True)
    runner = Runner(table.backend, check_n_jobs(n_jobs), progress, cluster)
    with runner.scope():
        unknown = None
        if missing == "free":
            table, unknown = with_unknowns(table, symmetrize)
        given, table = as_symmetric(table, "matrix", symmetrize)
        stage = FirstStage(Structured(given), table.columns, sparse=is_sparse(table.values))
        constraints = as_constraints(fixed, weights, unknown, given, table)
        result = repair_and_report(stage, options, runner, constraints)
    return with_keywords(
        result,
        nearest,
        eps=options.eps,
        keep_diagonal=options.keep_diagonal,
        fixed=fixed,
        weights=weights,
        missing=missing,
        symmetrize=symmetrize,
        gap=stopping.gap,
        tol=tol,
        max_iter=stopping.max_iter,
    )
