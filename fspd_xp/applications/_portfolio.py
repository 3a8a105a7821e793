"""Minimum-variance portfolios."""

from __future__ import annotations

from typing import Any

import numpy as np

from fspd_xp._backend import Array, as_float64, cast, with_rows, zeros
from fspd_xp._checks import check_flag
from fspd_xp._errors import ConvergenceError
from fspd_xp._inputs.given import as_estimate
from fspd_xp._inputs.tables import Table
from fspd_xp._linalg import solve as linear
from fspd_xp._matrix import DenseMatrix, Structured
from fspd_xp._result.frames import labelled_vector

_PATIENCE = 3
_SLACK = 1e-10


def min_variance_portfolio(covariance: Any, *, short_sales: bool = True) -> Any:
    """Find the weights w that sum to 1 and minimise wᵀΣw.

    Parameters
    ----------
    covariance : Result, array, sparse array or data frame, of shape (p, p)
        Positive definite. With short sales, a sparse or POET result is not made dense. A
        result's columns that had fewer than two values get no weight.
    short_sales : bool
        False keeps every weight at zero or above.

    Returns
    -------
    array of shape (p,)
        On the matrix's device. If it has labels, a pandas Series, or a one-row polars frame.

    Examples
    --------
    >>> from fspd_xp.applications import min_variance_portfolio
    >>> min_variance_portfolio([[1.0, 1.5], [1.5, 4.0]])
    array([ 1.25, -0.25])
    >>> min_variance_portfolio([[1.0, 1.5], [1.5, 4.0]], short_sales=False)
    array([1., 0.])
    """
    weights, table = optimal_weights(covariance, check_flag("short_sales", short_sales))
    if table.labels is None:
        return weights
    return labelled_vector(table.backend.to_host(weights), table.labels, table.library)


def optimal_weights(covariance: Any, short_sales: bool) -> tuple[Array, Table]:
    """The weights on the matrix's device, and a table with that device and the labels."""
    estimate, table = as_estimate(covariance, "covariance")
    matrix = estimate.part
    backend = table.backend
    with backend.scope():
        if short_sales:
            weights = linear.solve(estimate, zeros(backend, (matrix.size, 1)) + 1)[:, 0]
        else:
            weights = _long_only(DenseMatrix(backend, as_float64(estimate.export(sparse=False))))
        # A column without data is uncorrelated with the rest, whose proportions stand.
        if empty := list(getattr(covariance, "_empty", ())):
            weights = with_rows(backend, weights, np.array(empty), zeros(backend, len(empty)))
        return cast(weights / backend.xp.sum(weights), matrix.dtype), table


def _long_only(matrix: DenseMatrix) -> Array:
    """Minimise ½wᵀΣw − Σwᵢ over w ≥ 0, by block principal pivoting (Júdice and Pires 1994).

    Each step solves exactly for the assets held, and swaps those that break the optimality
    conditions: all of them while that helps, and otherwise the last, which cannot cycle.
    """
    backend = matrix.backend
    p = matrix.size
    held = np.ones(p, bool)
    fewest = p + 1
    patience = _PATIENCE
    for _ in range(100 + 20 * p):
        members = np.flatnonzero(held)
        weights = np.zeros(p)
        if members.size:
            ones = zeros(backend, (members.size, 1)) + 1
            weights[members] = backend.to_host(
                linear.solve(Structured(matrix.submatrix(members)), ones)
            )[:, 0]
        slope = backend.to_host(matrix @ backend.asarray(weights)) - 1
        wrong = np.flatnonzero(np.where(held, weights < 0, slope < -_SLACK))
        if not wrong.size:
            return backend.asarray(weights)
        fewest, patience = (
            (wrong.size, _PATIENCE) if wrong.size < fewest else (fewest, patience - 1)
        )
        held[wrong if patience > 0 else wrong[-1]] ^= True
    raise ConvergenceError(
        "The portfolio without short sales did not converge: the covariance is nearly singular. "
        "Repair it with a larger eps."
    )
