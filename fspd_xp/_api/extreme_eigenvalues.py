"""`extreme_eigenvalues`: the ends of a spectrum."""

from __future__ import annotations

from typing import Any

from fspd_xp import _limits
from fspd_xp._checks import check_choice, check_count, check_number
from fspd_xp._inputs.given import as_estimate
from fspd_xp._linalg.low_rank_spectrum import LowRankSpectrum
from fspd_xp._linalg.spectrum import SOLVERS, Spectrum
from fspd_xp._matrix import DenseMatrix
from fspd_xp._result import Extremes
from fspd_xp._result.extremes import extremes_of


def extreme_eigenvalues(
    matrix: Any,
    *,
    tol: float = 1e-10,
    max_iter: int | None = None,
    seed: int = 0,
    backend: str | None = None,
    solver: str = "auto",
) -> Extremes:
    """Find the smallest and the largest eigenvalue of a symmetric matrix, on its device.

    If the iteration stalls in a cluster of eigenvalues, a direct method takes over, or else a long
    run of Lanczos. `Extremes.solver` tells which gave the answer.

    Parameters
    ----------
    matrix : array, sparse array, data frame, nested list, FactorMatrix or Result, of shape (p, p)
    tol : float
        The residual to reach, relative to the matrix's norm.
    max_iter : int, optional
        Steps for each end, before a direct method is tried.
    seed : int
        Draws the start vector.
    backend : {None, "numpy", "cupy", "auto"}
    solver : {"auto", "lobpcg", "lanczos"}
        "auto" takes a dense solver up to p = 600, and LOBPCG above. On a CPU, it first tries
        Lanczos from p = 10,000.

    Returns
    -------
    Extremes

    Raises
    ------
    ConvergenceError
        If the iteration stalls on a matrix that is too large for a direct method.

    Examples
    --------
    >>> import fspd_xp
    >>> ends = fspd_xp.extreme_eigenvalues([[1.0, 2.0], [2.0, 1.0]])
    >>> ends.smallest, ends.largest
    (-1.0, 3.0)
    """
    tol = check_number("tol", tol, positive=True)
    seed = check_count("seed", seed)
    max_iter = None if max_iter is None else check_count("max_iter", max_iter, 1)
    check_choice("solver", solver, SOLVERS)
    estimate, table = as_estimate(matrix, "matrix", backend)
    with table.backend.scope():
        part = estimate.part
        if estimate.loadings is not None and estimate.loadings.shape[1]:
            if solver != "auto" or part.size > _limits.EIGVALSH_UP_TO:
                return extremes_of(LowRankSpectrum(estimate, max_iter, seed, solver), tol)
            part = DenseMatrix(table.backend, estimate.export(sparse=False))
        return extremes_of(Spectrum(part, max_iter, seed, solver=solver), tol)
