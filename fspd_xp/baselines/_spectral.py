"""Estimators that keep the sample eigenvectors and move the eigenvalues. They are dense."""

from __future__ import annotations

from typing import Any

import numpy as np

from fspd_xp._api.settings import with_keywords
from fspd_xp._api.tensors import returns_tensors
from fspd_xp._backend import Array, float_type
from fspd_xp._checks import check_number
from fspd_xp._inputs.given import CompleteData, complete_data
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._matrix import DenseMatrix, Structured
from fspd_xp._methods import CrossValidation, Named
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._result import Result
from fspd_xp._result.report import report_unrepaired
from fspd_xp._sample.complete import deviations, held_out
from fspd_xp._sample.principal import components_of
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits

_KAPPAS = np.geomspace(1, 1e6, 61)


@returns_tensors
def ledoit_wolf(x: Any, *, backend: str | None = None) -> Result:
    """Shrink the sample covariance towards a multiple of I (Ledoit and Wolf 2004).

    It equals scikit-learn's, whose sample covariance has the divisor n.

    Parameters
    ----------
    x : array, data frame or nested list of shape (n, p)
    backend : {None, "numpy", "cupy", "auto"}

    Returns
    -------
    Result
        ``result.method.value`` is the weight of the target.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=30, p=40)
    >>> 0 < fspd_xp.baselines.ledoit_wolf(x).method.value < 1
    True
    """
    table = as_table(x, "x").on(backend)
    with table.backend.scope():
        given = complete_data(table, copies=4)
        sample, unit = given[:2]
        xp = sample.backend.xp
        z = deviations(sample)
        n = sample.n
        p = sample.p
        s = z @ z.T / n
        mean = float(xp.linalg.trace(s)) / p
        squares = float(xp.sum(s * s))
        spread = squares - p * mean**2
        noise = (float(xp.sum(xp.sum(z * z, axis=0) ** 2)) / n - squares) / n
        weight = min(max(noise, 0.0) / spread, 1.0) if spread > 0 and p > 1 else 0.0
        return _result(
            (1 - weight) * unit * s,
            weight * mean * unit,
            table,
            given,
            Named("ledoit_wolf", weight),
        )


@returns_tensors
def condreg(
    x: Any, kappa: float | None = None, *, cv: Any = 5, seed: int = 0, backend: str | None = None
) -> Result:
    """Bound the condition number of the sample covariance (Won, Lim, Kim and Rajaratnam 2013).

    The eigenvalues are clipped to [τ, κτ], with the τ of the greatest Gaussian likelihood.

    Parameters
    ----------
    x : array, data frame or nested list of shape (n, p)
    kappa : float, optional
        The bound, at least 1. None tunes it, from 1 to 10⁶, by held-out Gaussian likelihood.
    cv, seed, backend
        As in `fspd`.

    Returns
    -------
    Result
        ``result.method.value`` is κ.

    Examples
    --------
    >>> import numpy as np, fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=30, p=40)
    >>> round(float(np.linalg.cond(fspd_xp.baselines.condreg(x, kappa=10).matrix)), 6)
    10.0
    """
    if kappa is not None and (kappa := check_number("kappa", kappa)) < 1:
        raise ValueError(f"kappa is a condition number, so it must be at least 1, not {kappa:g}.")
    table = as_table(x, "x").on(backend)
    curve = None
    with table.backend.scope():
        given = complete_data(table, copies=4)
        sample, unit = given[:2]
        if kappa is None:
            loss = _held_out_loss(sample, given.splits(cv, seed))
            kappa = float(_KAPPAS[np.argmin(loss)])
            curve = CrossValidation(_KAPPAS.copy(), loss)
        values, axes = _spectrum_of(sample)
        tau = _best_tau(values, sample.p, kappa)
        rise = sample.backend.asarray((np.clip(values, tau, kappa * tau) - tau) * unit)
        method = Named("condreg", kappa)
        result = _result((axes * rise) @ axes.T, tau * unit, table, given, method, curve)
    return with_keywords(result, condreg, kappa=kappa)


def _best_tau(values: np.ndarray, p: int, kappa: float) -> float:
    """The root of Σ(τ − l)₊ − Σ(l/κ − τ)₊, which is linear between its break points."""
    if not values.max() > 0:
        raise ValueError("x is constant in its training rows, so condreg has nothing to fit.")
    knots = np.sort(np.concatenate([[0.0], values, values / kappa]))[:, None]
    slope = np.maximum(knots - values, 0) - np.maximum(values / kappa - knots, 0)
    return float(np.interp(0.0, slope.sum(axis=1) + (p - values.size) * knots[:, 0], knots[:, 0]))


def _held_out_loss(sample: Sample, splits: Splits) -> np.ndarray:
    """Add up log det Σ + tr(Σ⁻¹S_test) over the folds, for each κ."""
    backend = sample.backend
    xp = backend.xp
    p = sample.p
    loss = np.zeros(_KAPPAS.size)
    for train, test in held_out(sample, splits):
        values, axes = _spectrum_of(train)
        # The test rows' variances along the training axes, and in all other directions.
        along = backend.to_host(xp.mean((axes.T @ test) ** 2, axis=1))
        rest = float(xp.sum(test * test)) / test.shape[1] - along.sum() if values.size < p else 0.0
        for i, kappa in enumerate(_KAPPAS):
            tau = _best_tau(values, p, kappa)
            clipped = np.clip(values, tau, kappa * tau)
            loss[i] += np.sum(np.log(clipped) + along / clipped)
            # The other directions all have the smallest eigenvalue, τ.
            loss[i] += (p - values.size) * np.log(tau) + rest / tau
    return loss


def _result(
    matrix: Array,
    shift: float,
    table: Table,
    given: CompleteData,
    method: Named,
    cv: CrossValidation | None = None,
) -> Result:
    backend = table.backend
    part = DenseMatrix(backend, (matrix + matrix.T) / 2).shifted(shift)
    estimate = Structured(part.astype(float_type(backend.xp, table.values.dtype)))
    return report_unrepaired(FirstStage(estimate, table.columns, method, cv, spread=given.spread))


def _spectrum_of(sample: Sample) -> tuple[np.ndarray, Array]:
    """Find the first min(n, p) eigenvalues of the covariance, on the host, and their vectors."""
    components = components_of(sample)
    values = sample.backend.to_host(components.values)
    return values, components.axes(values.size, noise=1e-12)
