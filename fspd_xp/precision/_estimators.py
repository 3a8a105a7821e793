"""Validate, tune and repair the two pseudo-likelihood estimators."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._api.settings import with_keywords
from fspd_xp._api.tensors import returns_tensors
from fspd_xp._backend import float_type
from fspd_xp._checks import check_count, check_flag, check_number
from fspd_xp._errors import warn, warn_unconverged
from fspd_xp._inputs.given import complete_data
from fspd_xp._inputs.options import repair_options
from fspd_xp._inputs.tables import as_table
from fspd_xp._linalg import admm
from fspd_xp._matrix import DenseMatrix, Structured, Symmetric
from fspd_xp._methods import CrossValidation, Named
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._result import Result
from fspd_xp._result.report import repair_and_report, report_unrepaired
from fspd_xp._sample.complete import deviations, held_out
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp.precision._solver import Path

#: Candidates, as shares of the penalty that leaves no edge. The search ends once the loss rises.
_SHARES = 2.0 ** (-np.arange(41) / 2)
_RISES = 2
_TUNING_TOLERANCE = 1e-4


@returns_tensors
def concord(
    x: Any,
    penalty: float | None = None,
    *,
    rescale: bool = False,
    repair: bool = True,
    eps: float | None = None,
    cv: Any = 5,
    seed: int = 0,
    tol: float = 1e-8,
    max_iter: int = 5000,
    backend: str | None = None,
) -> Result:
    """Estimate a sparse precision matrix by CONCORD (Khare, Oh and Rajaratnam 2015).

    Minimises −Σ log ωᵢᵢ + ½ tr(ΩSΩ) + (λ/2) Σ|ωᵢⱼ| over i ≠ j. The penalty treats all columns
    alike, so standardise columns of unlike scale first. CONCORD estimates the zeros and the
    regression coefficients −ωᵢⱼ/ωⱼⱼ. Its Ω is not on the scale of Σ⁻¹: ωⱼⱼ is about the root of
    (Σ⁻¹)ⱼⱼ, so data in units c times as large give an Ω that is c times as small, not c².

    Parameters
    ----------
    x : array, data frame or nested list of shape (n, p)
    penalty : float, optional
        λ. None tunes it by the held-out error of predicting each variable from the others.
    rescale : bool
        Give an estimate of Σ⁻¹: keep the partial correlations, and put on the diagonal the
        inverse of the variance that each variable's regression leaves.
    repair : bool
        Lift the smallest eigenvalue to `eps` by FSPD. Without it the result may be indefinite.
    eps : float, optional
        By default 0.01 × the median diagonal entry.
    cv, seed, backend
        As in `fspd`.
    tol : float
        The residual at which to stop, relative to the matrix's Frobenius norm.
    max_iter : int
        The most iterations. Stopping there gives a warning, and ``converged=False``.

    Returns
    -------
    Result
        Dense. ``result.method.value`` is λ.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m2", n=60, p=40)
    >>> fspd_xp.precision.concord(x).density < 0.5
    True
    """
    rescale = check_flag("rescale", rescale)
    return _fit("concord", x, penalty, repair, eps, cv, seed, tol, max_iter, backend, rescale)


@returns_tensors
def symmetric_lasso(
    x: Any,
    penalty: float | None = None,
    *,
    repair: bool = True,
    eps: float | None = None,
    cv: Any = 5,
    seed: int = 0,
    tol: float = 1e-8,
    max_iter: int = 5000,
    backend: str | None = None,
) -> Result:
    """Estimate a sparse precision matrix by the symmetric lasso (Friedman et al. 2010).

    Minimises ½ Σᵢ[−log ωᵢᵢ + (ΩSΩ)ᵢᵢ/ωᵢᵢ] + (λ/2) Σ|ωᵢⱼ| over i ≠ j.

    Parameters
    ----------
    x, penalty, repair, eps, cv, seed, tol, max_iter, backend
        As in `concord`.

    Returns
    -------
    Result
        Dense. ``result.method.value`` is λ.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m2", n=60, p=40)
    >>> fspd_xp.precision.symmetric_lasso(x, 0.5).converged
    True
    """
    return _fit("symmetric_lasso", x, penalty, repair, eps, cv, seed, tol, max_iter, backend)


def _fit(
    name: str,
    x: Any,
    penalty: float | None,
    repair: bool,
    eps: float | None,
    cv: Any,
    seed: int,
    tol: float,
    max_iter: int,
    backend: str | None,
    rescale: bool = False,
) -> Result:
    options = repair_options(eps, "sf", False, False, "auto")
    repair = check_flag("repair", repair)
    penalty = None if penalty is None else check_number("penalty", penalty, positive=True)
    tol = check_number("tol", tol, positive=True)
    max_iter = check_count("max_iter", max_iter, 1)
    table = as_table(x, "x").on(backend)
    curve = None
    is_concord = name == "concord"
    with table.backend.scope():
        given = complete_data(table, copies=admm.COPIES + 10, divider=name)
        sample, unit = given[:2]
        scale = unit**0.5 if is_concord else unit  # of λ, and of 1/Ω
        path = Path(sample, is_concord)
        grid = path.largest_penalty() * _SHARES
        if penalty is None:
            splits = given.splits(cv, seed)
            loss = _held_out_errors(name, sample, splits, grid, max_iter)
            curve = CrossValidation(grid[: loss.size] * scale, loss * unit)
            penalty = float(curve.grid[np.argmin(loss)])
        for larger in grid[::2][grid[::2] > penalty / scale]:
            path.solve(float(larger), 10 * _TUNING_TOLERANCE, max_iter)
        solution = path.solve(penalty / scale, tol, max_iter)
        if not solution.converged:
            warn_unconverged(name, max_iter)
        matrix: Symmetric = DenseMatrix(sample.backend, solution.x / scale)
        if rescale:
            own = sample.backend.xp.linalg.diagonal(solution.x)
            residuals = (solution.x @ deviations(sample)) / own[:, None]
            precisions = (sample.n - 1) / (unit * sample.backend.row_squares(residuals))
            matrix = matrix.rescaled((precisions / matrix.diagonal) ** 0.5, precisions)
        estimate = Structured(matrix.astype(float_type(sample.backend.xp, table.values.dtype)))
        stage = FirstStage(estimate, table.columns, Named(name, penalty), curve)
        if repair:
            result = repair_and_report(stage, replace(options, quiet=True))
        else:
            result = report_unrepaired(stage)
    # CONCORD has all the keywords of the symmetric lasso, with the same defaults.
    result = with_keywords(
        result,
        concord,
        penalty=penalty,
        rescale=rescale,
        repair=repair,
        eps=eps,
        tol=tol,
        max_iter=max_iter,
    )
    return replace(result, converged=solution.converged, iterations=solution.iterations)


def _held_out_errors(
    name: str, sample: Sample, splits: Splits, grid: np.ndarray, max_iter: int
) -> np.ndarray:
    """Σⱼ ‖xⱼ + Σᵢ≠ⱼ (ωᵢⱼ/ωⱼⱼ) xᵢ‖² over the folds, down the grid until it rises."""
    xp = sample.backend.xp
    losses = []
    converged = True
    folds = [(Path(train, name == "concord"), test) for train, test in held_out(sample, splits)]
    for penalty in grid:
        total = 0.0
        for path, test in folds:
            solution = path.solve(float(penalty), _TUNING_TOLERANCE, max_iter)
            errors = (solution.x @ test) / xp.linalg.diagonal(solution.x)[:, None]
            total = total + float(xp.sum(errors * errors))
            converged = converged and solution.converged
        losses.append(total)
        # Near the top of the grid there are few edges, and the loss only wobbles.
        if len(losses) > 3 * _RISES and min(losses[-_RISES:]) > min(losses):
            break
    if not converged:
        warn(f"{name} did not converge in some folds, so the penalty may be off. Raise max_iter.")
    return np.array(losses)
