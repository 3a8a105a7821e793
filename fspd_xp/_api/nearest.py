"""`nearest`: the nearest matrix with the same zeros."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fspd_xp._api.steps import runner_for
from fspd_xp._backend import Array, is_sparse, wide
from fspd_xp._checks import check_count, check_number
from fspd_xp._errors import warn
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.options import repair_options
from fspd_xp._inputs.tables import as_table
from fspd_xp._matrix import Structured, Symmetric
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._repair import floor
from fspd_xp._repair.linear import repair_estimate, standard_deviations
from fspd_xp._repair.projection import project
from fspd_xp._result import Result
from fspd_xp._result.report import report


def nearest(
    matrix: Any,
    *,
    eps: float | None = None,
    keep_diagonal: bool = False,
    symmetrize: str | None = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    backend: str | None = None,
    n_jobs: int | None = None,
) -> Result:
    """Find the Frobenius-nearest matrix with the same zeros and eigenvalues of at least `eps`.

    It moves less than `repair` and costs far more: each iteration takes an eigendecomposition
    of each connected component, which may have up to 5,000 variables. The closed-form repair
    finishes the work, so the zeros and the floor hold however early the iteration stops.

    Parameters
    ----------
    matrix : array, sparse array, data frame, nested list or Result, of shape (p, p)
        Dense gives dense, and sparse gives CSR.
    eps : float, optional
        As in `fspd`.
    keep_diagonal : bool
        Keep the diagonal too; `eps` then applies on the correlation scale. For a unit diagonal
        and no zeros, the result is the nearest correlation matrix.
    tol : float
        The residual at which to stop, relative to the matrix's Frobenius norm.
    max_iter : int, optional
        The most iterations. Stopping there gives a warning, and ``converged=False``. The default
        is 500, and falls to 50 as a component grows from about 900 to 2,000 variables.
    symmetrize, backend, n_jobs
        As in `repair`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import fspd_xp
    >>> invalid = [[1.0, 0.9, 0.0], [0.9, 1.0, 0.6], [0.0, 0.6, 1.0]]
    >>> fspd_xp.nearest(invalid, keep_diagonal=True).matrix.round(3)
    array([[1.   , 0.824, 0.   ],
           [0.824, 1.   , 0.549],
           [0.   , 0.549, 1.   ]])
    """
    mu = "sf" if keep_diagonal is True else "frobenius"
    options = repair_options(eps, mu, keep_diagonal, blockwise=True, verify="auto")
    tol = check_number("tol", tol, positive=True)
    max_iter = None if max_iter is None else check_count("max_iter", max_iter, 1)
    table = as_table(matrix, "matrix").on(backend)
    with runner_for(table, n_jobs).scope():
        given, table = as_symmetric(table, "matrix", symmetrize)
        xp, sparse, working, scale = given.backend.xp, is_sparse(table.values), given, None
        if options.keep_diagonal:
            scale = standard_deviations(Structured(given), table.labels, "keep_diagonal")
            working = given.astype(xp.float64).rescaled(1 / scale, xp.ones_like(scale))
        eps = options.eps or floor.default_eps(given.backend, working.diagonal)
        found = project(working, eps, scale, tol, max_iter)
        if not found.converged:
            warn(
                f"nearest did not converge in {found.iterations:,} iterations. The zeros and the "
                "floor hold, but a nearer matrix exists. Raise max_iter to get closer."
            )
        start = found.matrix if found.iterations else given
        if scale is not None and found.iterations:
            start = start.rescaled(scale, given.diagonal).astype(given.dtype)

        options = replace(options, eps=eps, quiet=True)
        candidates = [start] if found.converged else [start, given]
        repairs = [
            repair_estimate(Structured(m), options, table.labels, sparse=sparse) for m in candidates
        ]
        done = min(repairs, key=lambda repaired: _distance(repaired.estimate.part, given))
        result = report(FirstStage(Structured(given)), done, options, table, sparse)
    return replace(
        result,
        alpha=1.0,
        mu=None,
        min_eigenvalue=found.smallest,
        converged=found.converged,
        iterations=found.iterations,
        _steps=result._steps._replace(factor=None),
    )


def _distance(matrix: Symmetric, other: Symmetric) -> float:
    gap: Array = matrix.differences(other)
    return float(matrix.backend.xp.sum(wide(gap) ** 2))
