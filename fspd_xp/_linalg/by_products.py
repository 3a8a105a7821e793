"""A stand-in for the Cholesky factor of a sparse matrix R, which needs only products with R.

It works on the correlation scale, A = D^-½ R D^-½, with the diagonal of R in D. Conjugate gradients
solve. The root is C = D^½ A^½, with A^-½ as a Chebyshev polynomial between the ends of A's
spectrum. Lanczos quadrature estimates the log-determinant (Ubaru, Chen and Saad 2017).
"""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from fspd_xp._backend import Array
from fspd_xp._errors import ConvergenceError, NotDefiniteError
from fspd_xp._linalg import lanczos
from fspd_xp._linalg.descent import conjugate_gradients
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import Factor, Symmetric

_TOLERANCE = 1e-12
_MOST_STEPS = 50_000
_CHECK_EVERY = 10
_PROBES = 32
_ADVICE = "Repair the matrix with a larger eps, which makes it better conditioned."


def factor_by_products(matrix: Symmetric) -> Factor:
    """Make the stand-in for a float64 matrix. Each part is prepared when it is first used."""
    if not np.all(matrix.host_diagonal > 0):
        raise NotDefiniteError
    own = _ByProducts(matrix)
    return Factor(own.solve, own.whiten, own.colorize, lambda: own.logdet[0], lambda: own.logdet[1])


class _ByProducts:
    def __init__(self, matrix: Symmetric) -> None:
        self._matrix = matrix
        self._roots = matrix.backend.xp.sqrt(matrix.diagonal)[:, None]

    def solve(self, rhs: Array) -> Array:
        """Solve for all columns of `rhs` at once, preconditioned by the diagonal."""
        matrix = self._matrix
        xp = matrix.backend.xp
        diagonal = matrix.diagonal[:, None]
        steps = conjugate_gradients(xp, matrix.__matmul__, lambda r: r / diagonal, rhs, axis=0)
        enough = _TOLERANCE**2 * next(steps).energy
        # Only some steps are looked at, since each look synchronises with a device.
        for step in itertools.islice(steps, 0, _MOST_STEPS, _CHECK_EVERY):
            if xp.all(step.energy <= enough):
                return step.solution
            if xp.any(step.curvature < 0):
                raise NotDefiniteError
        raise ConvergenceError(
            f"Conjugate gradients did not converge in {_MOST_STEPS:,} steps. {_ADVICE}"
        )

    def whiten(self, rhs: Array) -> Array:
        return self._inverse_root(rhs / self._roots)

    def colorize(self, white: Array) -> Array:
        return self._roots * (self._unit @ self._inverse_root(white))

    @functools.cached_property
    def _unit(self) -> Symmetric:
        """A, the matrix on the correlation scale."""
        roots = self._roots[:, 0]
        return self._matrix.rescaled(1 / roots, self._matrix.backend.xp.ones_like(roots))

    @functools.cached_property
    def _polynomial(self) -> tuple[Symmetric, np.ndarray]:
        """Map A's spectrum onto [−1, 1]. Give twice that matrix, and the coefficients of A^-½."""
        from scipy.fft import dct

        spectrum = Spectrum(self._unit)
        low, high = spectrum.smallest(1e-7), spectrum.largest(1e-4)
        if low.value <= 0:
            raise NotDefiniteError
        # A polynomial is far off just outside its interval, so that gets a margin.
        start = 0.9 * (low.value - low.error)
        stop = 1.01 * (high.value + high.error)
        # The error falls by a factor of about 1 + 2 / √(stop / start) with each degree.
        degree = math.sqrt(stop / start) / 2 * -math.log(_TOLERANCE) if start > 0 else math.inf
        if degree > _MOST_STEPS:
            raise ConvergenceError(f"The matrix is too near singular for its root. {_ADVICE}")

        count = math.ceil(degree) + 2
        middle, radius = (start + stop) / 2, (stop - start) / 2
        nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
        coefficients = dct((middle + radius * nodes) ** -0.5) / count
        coefficients[0] /= 2
        doubled = self._unit.rebuilt(2 / radius, (self._unit.diagonal - middle) * (2 / radius))
        return doubled, coefficients

    def _inverse_root(self, vectors: Array) -> Array:
        """Multiply a (p, k) array by A^-½, through Chebyshev's three-term recurrence."""
        doubled, (constant, linear, *others) = self._polynomial
        previous, current = vectors, (doubled @ vectors) / 2
        total = float(constant) * previous + float(linear) * current
        for coefficient in others:
            previous, current = current, doubled @ current - previous
            total += float(coefficient) * current
        return total

    @functools.cached_property
    def logdet(self) -> tuple[float, float]:
        """The estimate of log det R, and its standard error."""
        backend = self._matrix.backend
        p = self._matrix.size
        signs = backend.asarray(np.random.default_rng(0).choice([-1.0, 1.0], (p, _PROBES)))
        previous = math.inf
        for nodes, weights in lanczos.finer_quadratures(backend, self._unit.__matmul__, signs, 30):
            if nodes.min() <= 0:
                raise NotDefiniteError
            # The trace of A − I is 0, so taking it off changes only the noise.
            by_probe = p * np.sum(weights * (np.log(nodes) - (nodes - 1)), axis=1)
            mean = float(by_probe.mean())
            error = float(by_probe.std(ddof=1)) / math.sqrt(_PROBES)
            if abs(mean - previous) <= max(error / 10, 1e-9 * p):
                break
            if nodes.shape[1] > _MOST_STEPS // 25:
                raise ConvergenceError(f"The log-determinant did not converge. {_ADVICE}")
            previous = mean
        return mean + float(np.log(self._matrix.host_diagonal).sum()), error
