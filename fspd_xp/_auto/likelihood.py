"""The held-out Gaussian loss of a first stage after shrinkage, on the correlation scale.

A first stage A, with loadings L, is scored as Σ = LLᵀ + α(A + sI), which is the paper's repair
with a tuned floor and target. Each row counts with the values that it has.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from fspd_xp._auto.folds import Fold
from fspd_xp._backend import Array, zeros
from fspd_xp._sample.assemble import Entries

#: Where α lies between the value that keeps the trace (0) and 1, on a log scale.
SHARES = np.linspace(0, 1, 21)


def alpha_at(share: np.ndarray, shift: float, mean_variance: float) -> np.ndarray:
    """The α for a share. None of them makes the variances smaller on average."""
    return np.asarray((mean_variance / (mean_variance + shift)) ** (1 - share))


class Candidate(ABC):
    """One first stage on one fold. Subclasses differ in how they solve with it."""

    #: How far the smallest eigenvalue of A lies below zero.
    deficit = 0.0
    #: Whether α may differ between the factors and the rest.
    separates_factors = False

    def __init__(self, fold: Fold, entries: Entries, loadings: Array | None) -> None:
        self.fold, self.backend, (p, rows) = fold, entries.sample.backend, fold.test.shape
        xp = self.backend.xp
        self.loadings = zeros(self.backend, (p, 0)) if loadings is None else loadings
        self.mean_variance = max(float(xp.mean(entries.diagonal())), 1e-12)
        #: Whether the loadings are a form of A itself, so that α scales them too.
        self.factors_are_part = False
        seen = fold.seen
        self.counts = (
            np.full(rows, p) if seen is None else self.backend.to_host(xp.sum(seen, axis=0))
        )

    @abstractmethod
    def terms(self, shift: float, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Log det M and xᵀM⁻¹x, for M = ratio · LLᵀ + A + sI, to broadcast to (ratios, rows).

        None if M is not positive definite, or too nearly singular to tell.
        """

    def losses(self, lift: float, keep_diagonal: bool) -> np.ndarray:
        """Each test row's loss, (shares, rows), with γ₁ moved `lift` above zero."""
        shift = self.deficit + lift
        alpha = alpha_at(SHARES, shift, self.mean_variance)[:, None]
        ratios = np.ones((1, 1))
        if keep_diagonal:
            alpha = np.full_like(alpha, 1 / (1 + shift))
        elif self.loadings.shape[1] and not self.factors_are_part:
            ratios = 1 / alpha if self.separates_factors else ratios
        if (terms := self.terms(shift, ratios)) is None:
            return np.full((SHARES.size, self.counts.size), math.inf)
        losses = self.counts * np.log(alpha) + terms[0] + terms[1] / alpha
        if self.loadings.shape[1] and not (
            keep_diagonal or self.factors_are_part or self.separates_factors
        ):
            losses[:-1] = math.inf  # only α = 1 was scored
        return np.asarray(losses * self.fold.weights)
