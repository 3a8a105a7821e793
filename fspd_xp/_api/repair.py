"""`repair`: the closed-form repair alone."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fspd_xp._api.settings import repair_keywords, with_keywords
from fspd_xp._api.tensors import returns_tensors
from fspd_xp._inputs.given import as_first_stage
from fspd_xp._inputs.options import check_n_jobs, repair_options
from fspd_xp._inputs.tables import as_table
from fspd_xp._matrix.structured import advice_on_loadings
from fspd_xp._parallel.runner import Runner
from fspd_xp._result import Result
from fspd_xp._result.report import repair_and_report


@returns_tensors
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
    options = replace(repair_options(eps, mu, keep_diagonal, blockwise, verify), caller="repair")
    with advice_on_loadings(getattr(matrix, "matrix", matrix)):
        table = as_table(matrix, "matrix").on(backend)
        runner = Runner(table.backend, check_n_jobs(n_jobs))
        with runner.scope():
            result = repair_and_report(as_first_stage(table, "matrix", symmetrize), options)
    return with_keywords(result, repair, symmetrize=symmetrize, **repair_keywords(options))
