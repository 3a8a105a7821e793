"""Estimators that other libraries and papers offer, for the held-out losses."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.spatial.distance import pdist, squareform
from sklearn.covariance import graphical_lasso
from sklearn.decomposition import FactorAnalysis

#: Above this p, one fit of the graphical lasso takes minutes.
LASSO_UP_TO = 450


def gaussian_loss(covariance: np.ndarray, test: np.ndarray) -> float:
    distance = np.sum(test.T * np.linalg.solve(covariance, test.T)) / len(test)
    return (np.linalg.slogdet(covariance)[1] + distance) / len(covariance)


def _without_repeats(x: np.ndarray) -> np.ndarray:
    """The formula takes the rows for independent, and a near copy gives it an eigenvalue near 0."""
    distances = squareform(pdist(x)) + np.diag(np.full(len(x), np.inf))
    typical = np.median(distances.min(axis=1))
    return x[~np.triu(distances < typical / 2).any(axis=0)]


def factor_analysis(x: np.ndarray) -> np.ndarray:
    """scikit-learn's, with the number of factors, a power of two, tuned on a fifth of the rows."""

    def fit(rows: np.ndarray, count: int) -> FactorAnalysis:
        with warnings.catch_warnings(action="ignore"):  # that it has not converged
            return FactorAnalysis(count, max_iter=100, random_state=0).fit(rows)

    def covariance(model: FactorAnalysis) -> np.ndarray:
        # A variable that the factors explain in full would otherwise have no variance of its own.
        own = np.maximum(model.noise_variance_, 1e-3 * np.median(model.noise_variance_))
        return model.components_.T @ model.components_ + np.diag(own)

    held = np.arange(len(x)) % 5 == 0
    losses = {}
    for count in 2 ** np.arange((min(x[~held].shape) // 2).bit_length()):
        losses[count] = gaussian_loss(covariance(fit(x[~held], count)), x[held])
        if losses[count] > min(losses.values()) + 0.1:
            break
    return covariance(fit(x, min(losses, key=losses.get)))


def nonlinear_shrinkage(x: np.ndarray) -> np.ndarray:
    """The analytical formula of Ledoit and Wolf (2020), with an Epanechnikov kernel."""
    if x.shape[1] >= len(x):
        x = _without_repeats(x)
    n = len(x) - 1
    p = x.shape[1]
    values, vectors = np.linalg.eigh(np.cov(x.T))
    rank = min(n, int(np.sum(values > 1e-10 * values[-1])))
    h = n ** (-1 / 3)
    root = 5**0.5
    values = values[p - rank :]
    u = (values[:, None] - values) / (h * values)
    density = np.mean(0.75 / root * np.maximum(1 - u**2 / 5, 0) / (h * values), axis=1)
    near = np.clip(u, -1e3, 1e3)  # beyond, the formula cancels to rounding, and its limit serves
    exact = -0.3 * near + 0.75 / root * (1 - near**2 / 5) * np.log(
        np.abs((root - near) / (root + near))
    )
    hilbert = np.mean(
        np.where(u == near, exact, -1 / np.where(u == 0, 1, u)) / (np.pi * h * values), axis=1
    )
    if p <= n:
        c = np.pi * p / n * values
        shrunk = values / ((c * density) ** 2 + (1 - p / n - c * hilbert) ** 2)
        null = shrunk.min()
    else:
        shrunk = 1 / (np.pi**2 * values * (density**2 + hilbert**2))
        at_zero = 0.3 / h**2 + 0.75 / (root * h) * (1 - 0.2 / h**2) * np.log(
            (1 + root * h) / (1 - root * h)
        )
        null = n / ((p - n) * at_zero * np.mean(1 / values))
    return vectors * np.r_[np.full(p - rank, null), shrunk] @ vectors.T


def lasso(x: np.ndarray) -> np.ndarray | None:
    """The graphical lasso, with its penalty halved for as long as a fifth of the rows gains."""
    if x.shape[1] > LASSO_UP_TO:
        return None

    def fit(rows: np.ndarray, penalty: float) -> np.ndarray | None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return graphical_lasso(np.cov(rows.T), penalty, max_iter=15, tol=1e-2)[0]
            except FloatingPointError:  # too ill-conditioned for it
                return None

    held = np.arange(len(x)) % 5 == 0
    best = np.inf
    tried = []
    for penalty in (0.8, 0.4, 0.2, 0.1, 0.05, 0.025):
        found = fit(x[~held], penalty)
        if found is None or (loss := gaussian_loss(found, x[held])) > best:
            break
        best = loss
        tried = [penalty, *tried]
    return next((found for penalty in tried if (found := fit(x, penalty)) is not None), None)
