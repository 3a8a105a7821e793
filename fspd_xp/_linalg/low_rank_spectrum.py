"""The two ends of the spectrum of R + LLᵀ, from products with its parts.

LOBPCG goes first, and Lanczos takes over in a cluster. Since LLᵀ is semidefinite, the smallest
eigenvalue of R bounds that of the sum from below, and closely so in a cluster.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fspd_xp._backend import Array
from fspd_xp._linalg import lanczos, lobpcg
from fspd_xp._linalg.spectrum import FINEST_TOLERANCE, Eigenvalue, Spectrum
from fspd_xp._matrix import Structured

_LOBPCG_STEPS = 1000
_LANCZOS_STEPS = 5000


class LowRankSpectrum:
    """The ends of the spectrum of an estimate with loadings. Other arguments are `Spectrum`'s."""

    def __init__(self, estimate: Structured, max_iter: int | None, seed: int, solver: str) -> None:
        self._estimate = estimate = estimate.as_float64()
        assert estimate.loadings is not None
        backend = estimate.part.backend
        self._max_iter = max_iter
        self._solver = solver
        self._start = np.random.default_rng(seed).standard_normal(estimate.part.size)
        #: An upper bound on the spectral norm.
        self.norm = estimate.part.norm + float(backend.xp.sum(estimate.loadings**2)) or 1.0

    def smallest(self, tol: float) -> Eigenvalue:
        """Find the smallest eigenvalue, to a residual of `tol` times the norm."""
        found = self._lowest(1.0, tol)
        if found.error <= tol * self.norm or not found.converged:
            return found
        below = Spectrum(self._estimate.part).smallest(tol)
        return replace(found, error=min(found.error, found.value - below.value + below.error))

    def largest(self, tol: float) -> Eigenvalue:
        """Find the largest eigenvalue, to a residual of `tol` times the norm."""
        found = self._lowest(-1.0, tol)
        return replace(found, value=-found.value)

    def _lowest(self, sign: float, tol: float) -> Eigenvalue:
        backend = self._estimate.part.backend
        norm = self.norm
        tol = max(tol, FINEST_TOLERANCE)

        def apply(vector: Array) -> Array:
            return (self._estimate @ vector) * (sign / norm)

        steps = 0
        if self._solver != "lanczos":
            start = backend.asarray(self._start.copy())
            end = lobpcg.lowest(backend, apply, start, tol, self._max_iter or _LOBPCG_STEPS, kept=4)
            steps = end.steps
            if end.has_converged or self._max_iter:
                residual = end.residual * norm
                return Eigenvalue(end.value * norm, residual, "lobpcg", steps, end.has_converged)

        for ritz in lanczos.converging(backend, apply, backend.asarray(self._start.copy())):
            if ritz.residual <= tol or ritz.steps >= (self._max_iter or _LANCZOS_STEPS):
                break
        has_converged = ritz.residual <= tol
        error = ritz.residual if has_converged else ritz.smallest - ritz.lower_bound
        is_final = has_converged or not self._max_iter
        return Eigenvalue(
            ritz.smallest * norm, error * norm, "lanczos", steps + ritz.steps, is_final
        )
