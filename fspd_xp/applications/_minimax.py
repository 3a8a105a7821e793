"""The linear minimax probability machine (Lanckriet et al. 2002)."""

from __future__ import annotations

import math

import numpy as np

from fspd_xp._backend import Array, Backend

_BISECTIONS = 60


def separate(
    backend: Backend, gap: Array, first: Array, second: Array
) -> tuple[Array, float, float]:
    """Minimise √(aᵀΣ₀a) + √(aᵀΣ₁a) subject to aᵀ·gap = 1; return a and the two roots.

    The minimiser is proportional to (tΣ₀ + (1 − t)Σ₁)⁻¹·gap, for the t at which
    t√(aᵀΣ₀a) = (1 − t)√(aᵀΣ₁a). In a basis that makes both matrices diagonal, each t costs O(p).
    """
    xp = backend.xp
    total = first + second
    lower = backend.cholesky(total)
    if lower is None:
        raise ValueError(
            "The classes' covariance estimates are singular or indefinite, so there is no minimax "
            "classifier. Use a positive-definite estimator, such as the default."
        )
    spread = xp.sqrt(xp.linalg.diagonal(total))
    whiten = xp.linalg.inv(lower / spread[:, None]) / spread
    shares, axes = backend.eigh(whiten @ first @ whiten.T)
    share = backend.to_host(shares)
    along = backend.to_host(axes.T @ (whiten @ gap))
    if share[0] < -1e-6 or share[-1] > 1 + 1e-6:
        raise ValueError("A class's covariance estimate is indefinite. Pass it through repair.")
    share = np.clip(share, 0, 1)
    low = 1e-12
    high = 1 - 1e-12
    for _ in range(_BISECTIONS):
        t = (low + high) / 2
        a = along / (t * share + (1 - t) * (1 - share))
        a /= a @ along
        roots = math.sqrt(a @ (share * a)), math.sqrt(a @ ((1 - share) * a))
        low, high = (t, high) if t * roots[0] < (1 - t) * roots[1] else (low, t)
    return whiten.T @ (axes @ backend.asarray(a)), *roots
