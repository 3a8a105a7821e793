"""The closed form of Choi, Lim, Roy and Park: αA + (1 − α)μI.

Everything here is arithmetic on a few numbers from the spectrum. They are host arrays with one
entry for each block that is repaired: one for the whole matrix, or one for each component.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Summary:
    """The ends and the moments of each block's spectrum, which is all that the formulas need."""

    smallest: np.ndarray  # γ₁
    largest: np.ndarray  # γₚ
    mean: np.ndarray  # m = tr(A) / p, the mean of the eigenvalues
    variance: np.ndarray  # v = ‖A − mI‖²_F / p, their variance
    safe_smallest: np.ndarray  # γ₁ less the solver's residual and a margin for rounding


@dataclass(frozen=True)
class Shrinkage:
    """The map A → αA + shift·I, where shift = (1 − α)μ. It stays finite as μ → ∞."""

    alpha: np.ndarray
    shift: np.ndarray
    mu: np.ndarray


def spectral_mu(summary: Summary, eps: float | np.ndarray) -> np.ndarray:
    """Lemma 2: the least μ at which the spectral distance reaches its minimum, ε − γ₁."""
    return np.maximum(eps, (summary.smallest + summary.largest) / 2)


def frobenius_mu(summary: Summary) -> np.ndarray:
    """Lemma 3: the μ with the least Frobenius distance.

    The paper prints Σtᵢ²/Σtᵢ with tᵢ = γᵢ − γ₁, which lacks a term: the minimum is at
    γ₁ + Σtᵢ²/Σtᵢ, and that equals m + v/(m − γ₁).
    """
    gap = summary.mean - summary.smallest
    return np.asarray(summary.mean + summary.variance / np.where(gap > 0, gap, np.inf))


def choose_mu(mu: str | float, summary: Summary, eps: float | np.ndarray) -> np.ndarray:
    """The value of μ, or ∞ where a named one is at most ε and would erase every entry."""
    if not isinstance(mu, str) or mu == "inf":
        return np.full(summary.mean.shape, float(mu))
    spectral = spectral_mu(summary, eps)
    frobenius = frobenius_mu(summary)
    named = {"spectral": spectral, "frobenius": frobenius, "sf": np.maximum(spectral, frobenius)}
    return np.where(named[mu] > eps, named[mu], np.inf)


def shrinkage(mu: np.ndarray, smallest: np.ndarray, eps: float | np.ndarray) -> Shrinkage:
    """Lemma 1: α = (μ − ε)/(μ − γ₁), the least shrinkage that lifts γ₁ to ε."""
    deficit = np.maximum(eps - smallest, 0.0)
    finite = np.isfinite(mu)
    target = np.where(finite, mu, 2 * eps)
    span = target - eps + deficit  # μ − γ₁
    return Shrinkage(
        alpha=np.where(finite, (target - eps) / span, 1.0),
        shift=np.where(finite, deficit * (target / span), deficit),
        mu=mu,
    )


def squared_distance(step: Shrinkage, summary: Summary) -> np.ndarray:
    """Give ‖repaired − A‖²_F / p, from the moments of A's spectrum."""
    loss = 1 - step.alpha
    return np.asarray((step.shift - loss * summary.mean) ** 2 + loss**2 * summary.variance)
