"""Soft thresholding with a constraint or a barrier that keeps it positive definite."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fspd_xp._api.settings import with_keywords
from fspd_xp._api.tensors import returns_tensors
from fspd_xp._backend import Array, as_float64, cast, eye
from fspd_xp._checks import check_count, check_number
from fspd_xp._errors import warn_unconverged
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.options import repair_options
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._linalg import admm
from fspd_xp._matrix import DenseMatrix, Structured, Symmetric
from fspd_xp._methods import Named
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._methods.threshold.rules import soft_threshold
from fspd_xp._repair.floor import default_eps
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result import Result
from fspd_xp._result.report import repair_and_report, report_unrepaired

_STEP = 1.0  # the inverse of the quadratic term's curvature


@returns_tensors
def eigcon(
    s: Any,
    threshold: Any,
    *,
    eps: float | None = None,
    tol: float = 1e-7,
    max_iter: int = 2000,
    backend: str | None = None,
) -> Result:
    """Soft thresholding under an eigenvalue constraint (Xue, Ma and Zou 2012).

    Minimises ½‖Σ − S‖²_F + Σλᵢⱼ|σᵢⱼ| over i ≠ j, subject to Σ ⪰ εI, by ADMM.

    Parameters
    ----------
    s : array, data frame or Result, of shape (p, p)
        The sample covariance matrix.
    threshold : float or array of shape (p, p)
        One threshold, or one for each entry.
    eps : float, optional
        As in `fspd`. The floor holds even if the iteration stops early.
    tol : float
        The residual at which to stop, relative to the matrix's Frobenius norm.
    max_iter : int
        The most iterations. Stopping there gives a warning, and ``converged=False``.
    backend : {None, "numpy", "cupy", "auto"}

    Returns
    -------
    Result
        Dense. Its `min_eigenvalue` is that of the last iterate.

    Examples
    --------
    >>> import numpy as np, fspd_xp
    >>> s = np.cov(fspd_xp.simulate.sample("m1", n=30, p=40), rowvar=False)
    >>> result = fspd_xp.baselines.eigcon(s, 0.1, eps=0.01)
    >>> round(float(np.linalg.eigvalsh(result.matrix)[0]), 6)
    0.01
    """
    options = repair_options(eps, "inf", False, False, "auto")
    table = as_table(s, "s").on(backend)
    with table.backend.scope():
        matrix, table = as_symmetric(table, "s")
        xp = matrix.backend.xp
        floor = options.eps or default_eps(Structured(matrix))
        stage, solution = _solve(
            "eigcon", matrix, table, threshold, lambda e, _: xp.maximum(e, floor), tol, max_iter
        )
        result = repair_and_report(stage, replace(options, eps=floor, quiet=True))
    result = with_keywords(result, eigcon, threshold=threshold, eps=eps, tol=tol, max_iter=max_iter)
    return replace(
        result, mu=None, change=None, converged=solution.converged, iterations=solution.iterations
    )


@returns_tensors
def logdet(
    s: Any,
    threshold: Any,
    *,
    tau: float = 0.01,
    tol: float = 1e-7,
    max_iter: int = 2000,
    backend: str | None = None,
) -> Result:
    """Soft thresholding with a log-determinant barrier (Rothman 2012).

    Minimises ½‖Σ − S‖²_F − τ log det Σ + Σλᵢⱼ|σᵢⱼ| over i ≠ j, by ADMM.

    Parameters
    ----------
    s, threshold, tol, max_iter, backend
        As in `eigcon`.
    tau : float
        The barrier's weight, in squared units of `s`. The default suits unit variances.

    Returns
    -------
    Result
        Dense, and positive definite even if the iteration stops early.

    Examples
    --------
    >>> import numpy as np, fspd_xp
    >>> s = np.cov(fspd_xp.simulate.sample("m1", n=30, p=40), rowvar=False)
    >>> fspd_xp.baselines.logdet(s, 0.1).min_eigenvalue > 0
    True
    """
    tau = check_number("tau", tau, positive=True)
    table = as_table(s, "s").on(backend)
    with table.backend.scope():
        matrix, table = as_symmetric(table, "s")
        xp = matrix.backend.xp

        def barrier(values: Array, step: float) -> Array:
            """The positive root of d² − e·d − step·τ, without cancellation."""
            far = (xp.abs(values) + xp.sqrt(values * values + 4 * step * tau)) / 2
            return xp.where(values > 0, far, step * tau / far)

        stage, solution = _solve("logdet", matrix, table, threshold, barrier, tol, max_iter)
        result = report_unrepaired(stage)
        if result.min_eigenvalue <= 0:
            options = RepairOptions(mu="inf", quiet=True)
            warn_unconverged("logdet", solution.iterations, "reach a positive-definite matrix")
            result = repair_and_report(stage, options)
            solution = solution._replace(converged=False)
    result = with_keywords(result, logdet, threshold=threshold, tau=tau, tol=tol, max_iter=max_iter)
    return replace(result, converged=solution.converged, iterations=solution.iterations)


def _thresholds(threshold: Any, matrix: Symmetric, table: Table) -> Array:
    """The (p, p) thresholds on the matrix's device, with zeros on the diagonal."""
    backend = matrix.backend
    size = matrix.size
    if isinstance(threshold, numbers.Real) or getattr(threshold, "ndim", None) == 0:
        return check_number("threshold", threshold) * (1 - eye(backend, size))
    given, labelled = as_symmetric(as_table(threshold, "threshold").beside(table), "threshold")
    if given.size != size or (labelled.labels and table.labels and labelled.labels != table.labels):
        raise ValueError(f"threshold must be a number, or {size} × {size} with the labels of s.")
    values = as_float64(given.dense()) * (1 - eye(backend, size))
    if backend.xp.any(values < 0):
        raise ValueError("threshold has negative entries. Thresholds must be zero or more.")
    return values


def _solve(
    name: str,
    matrix: Symmetric,
    table: Table,
    threshold: Any,
    lift: Callable[[Array, float], Array],
    tol: float,
    max_iter: int,
) -> tuple[FirstStage, admm.Solution]:
    """Alternate between thresholding the entries and applying `lift` to the eigenvalues."""
    tol = check_number("tol", tol, positive=True)
    max_iter = check_count("max_iter", max_iter, 1)
    backend = matrix.backend
    xp = backend.xp
    backend.memory.require(8 * admm.COPIES * matrix.size**2, name, "Use fspd instead.")
    s = as_float64(matrix.dense())
    penalties = _thresholds(threshold, matrix, table)

    def sparsify(point: Array, step: float) -> Array:
        mixed = (point + point.T) / 2 + step * s
        return soft_threshold(xp, mixed, step * penalties) / (1 + step)

    def make_definite(point: Array, step: float, x: Array) -> Array:
        return admm.map_eigenvalues(backend, point, lambda values: lift(values, step))

    problem = admm.Splitting(sparsify, make_definite)
    start = soft_threshold(xp, s, penalties)
    solution = admm.minimise(backend, problem, start, _STEP, tol, max_iter)
    if not solution.converged:
        warn_unconverged(name, max_iter)
    estimate = Structured(DenseMatrix(backend, cast(solution.x, matrix.dtype)))
    value = float(threshold) if isinstance(threshold, numbers.Real) else None
    return FirstStage(estimate, table.columns, Named(name, value)), solution
