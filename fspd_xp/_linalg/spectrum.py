"""The two ends of a symmetric matrix's spectrum, each with a bound on its error."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, wide
from fspd_xp._linalg import lanczos
from fspd_xp._linalg.lobpcg import lowest
from fspd_xp._matrix import DenseMatrix, Symmetric, for_products

#: The smallest residual, relative to the norm, that float64 can be trusted to reach.
FINEST_TOLERANCE = 2e-14

#: Below this share of the norm, rounding may hide an eigenvalue's leading digits.
HIDDEN_BELOW = 1e-9
_SPARSE_ITERATIONS = 1000
_LANCZOS_STEPS = 5000
_STEPS_A_DIGIT = 35
_QUADRATURE_STEPS = 30
_BISECTIONS = 45
#: Non-zeros that LOBPCG may read where 0 is known to be a bound: a few seconds.
_BOUNDED_WORK = 2e9
_MOST_KEPT = 12


@dataclass(frozen=True)
class End:
    """One end of the spectrum. The eigenvalue lies between `value` and `error` further out."""

    value: float
    error: float
    solver: str
    iterations: int = 0

    @property
    def converged(self) -> bool:
        """False if all solvers gave up, and `error` only reaches to Gershgorin's bound."""
        return self.solver != "gershgorin"


class Spectrum:
    """Finds either end on request. The work that they share is done once."""

    def __init__(
        self,
        matrix: Symmetric,
        max_iter: int | None = None,
        seed: int = 0,
        semidefinite: bool = False,
    ) -> None:
        self._given, self._max_iter, self._seed = matrix, max_iter, seed
        self._semidefinite = semidefinite  # by construction, but for rounding
        self.backend, self._run = matrix.backend, list[lanczos.Ends]()
        self.matrix = for_products(matrix) if matrix.size > _limits.EIGVALSH_UP_TO else matrix

    def of(self, matrix: Symmetric) -> Spectrum:
        """The spectrum of another matrix, found with the same settings."""
        return Spectrum(matrix, self._max_iter, self._seed, self._semidefinite)

    def smallest(self, tol: float, enough: float = math.inf) -> End:
        """The smallest eigenvalue, to a residual of `tol` times the norm.

        If it lies in a cluster, showing that it is above `enough` will do.
        """
        end = self._lowest(1.0, tol, enough)
        return self._graded(end) if abs(end.value) < HIDDEN_BELOW * self.matrix.norm else end

    def share_below(self, level: float) -> float:
        """The share of the eigenvalues that lie below `level`; for a large matrix, roughly."""
        matrix, xp = self.matrix, self.backend.xp
        if matrix.size <= _limits.EIGVALSH_UP_TO:
            return int(xp.count_nonzero(self._all_eigenvalues < level)) / matrix.size
        signs = self.backend.asarray(np.random.default_rng(0).choice([-1.0, 1.0], matrix.size))
        with matrix.products() as times:
            nodes, weights = lanczos.quadrature(self.backend, times, signs, _QUADRATURE_STEPS)
        return float(weights[nodes < level].sum())

    def _graded(self, end: End) -> End:
        """Where large variances drown it in rounding, ask Cholesky, which is blind to scales."""
        xp, matrix = self.backend.xp, self.matrix.astype(self.backend.xp.float64)
        least, noise = float(xp.min(matrix.diagonal)), end.error + 1e-14 * matrix.norm
        graded = 0 < least < 1e-4 * float(xp.max(matrix.diagonal))
        if not graded or 100 * matrix.factor_cost() > _limits.QUICK_OPERATIONS:
            return end
        low, high = end.value - noise, min(least, end.value + noise)
        while high - low > max(1e-8 * abs(high), 1e-15 * least):
            middle = (low + high) / 2
            low, high = (
                (low, middle) if matrix.shifted(-middle).factor() is None else (middle, high)
            )
        return End(high, max(high - low, 0.0), "bisection", end.iterations)

    def largest(self, tol: float) -> End:
        """The largest eigenvalue, to a residual of `tol` times the norm."""
        end = self._lowest(-1.0, tol)
        return replace(end, value=0.0 - end.value)

    def rough_smallest(self, tol: float) -> float:
        """The smallest eigenvalue with no bound on its error, and with few waits for a device."""
        matrix = self.matrix
        if matrix.size <= _limits.EIGVALSH_UP_TO:
            return self._dense(1.0).value
        with matrix.products() as times:
            runs = lanczos.converging_ends(self.backend, times, matrix.size)
            return next(
                e.smallest for e in runs if e.residual <= tol * matrix.norm or e.steps > 450
            )

    def gershgorin(self, sign: float = 1.0) -> float:
        """A lower bound on the eigenvalues of `sign` times the matrix."""
        diagonal = sign * wide(self.matrix.diagonal)
        return float(self.backend.xp.min(diagonal - self.matrix.off_diagonal.radius))

    @functools.cached_property
    def _all_eigenvalues(self) -> Array:
        return self.backend.eigvalsh(wide(self._given.dense()))

    def _dense(self, sign: float, iterations: int = 0) -> End:
        return End(
            sign * float(self._all_eigenvalues[0 if sign > 0 else -1]), 0.0, "eigvalsh", iterations
        )

    def _lowest(self, sign: float, tol: float, enough: float = math.inf) -> End:
        backend, xp, matrix = self.backend, self.backend.xp, self.matrix
        if matrix.size <= _limits.EIGVALSH_UP_TO:
            return self._dense(sign)
        # An isolated variable is an eigenvector already. Left out of the start vector, it
        # stays out of the iteration, so that thousands of them cannot hide a small block.
        linked = matrix.off_diagonal.radius > 0
        isolated = float(xp.min(xp.where(linked, math.inf, sign * matrix.diagonal)))
        if not xp.any(linked):
            return End(isolated, 0.0, "diagonal")
        if (quick := self._by_lanczos(sign, tol)) is not None:
            return quick
        noise = backend.asarray(np.random.default_rng(self._seed).standard_normal(matrix.size))
        end = self._iterate(sign, xp.where(linked, noise, 0.0), max(tol, FINEST_TOLERANCE), enough)
        if isolated <= end.value - end.error:
            return replace(
                end, value=isolated, error=0.0, solver=end.solver if end.converged else "diagonal"
            )
        return (
            end
            if end.value <= isolated
            else replace(end, value=isolated, error=isolated - end.value + end.error)
        )

    def _by_lanczos(self, sign: float, tol: float) -> End | None:
        """One short run, which serves both ends unless they lie in clusters."""
        matrix, unsuited = self.matrix, self._semidefinite or self._max_iter is not None
        if matrix.size < _limits.LANCZOS_FROM or unsuited or tol < 100 * FINEST_TOLERANCE:
            return None
        if not self._run:
            with matrix.products() as times:
                for ends in lanczos.converging_ends(
                    self.backend, lambda v: times(v) / matrix.norm, matrix.size, seed=self._seed
                ):
                    self._run.append(ends)
                    residual = ends.residual if sign > 0 else ends.top_residual
                    # Give up where the residual falls too slowly to get there.
                    if residual <= tol or residual > 10 ** (1 - ends.steps / _STEPS_A_DIGIT):
                        break
        for ends in self._run:
            value, residual = (
                (ends.smallest, ends.residual) if sign > 0 else (-ends.largest, ends.top_residual)
            )
            if residual <= tol:
                return End(
                    value * matrix.norm,
                    (residual + FINEST_TOLERANCE) * matrix.norm,
                    "lanczos",
                    ends.steps,
                )
        return None

    def _iterate(self, sign: float, start: Array, tol: float, enough: float) -> End:
        """LOBPCG, and then the cheapest safe way on if it stalls."""
        matrix, p, norm = self.matrix, self.matrix.size, self.matrix.norm
        # The dearer a product is, the more work on the basis pays to avoid one.
        scale, kept = sign / norm, min(max(2, math.isqrt(matrix.nonzeros // p) // 3), _MOST_KEPT)

        def run(max_iter: int) -> End:
            with matrix.products() as times:
                ritz = lowest(self.backend, lambda v: times(v) * scale, start, tol, max_iter, kept)
            solver = "lobpcg" if ritz.residual <= tol else "gershgorin"
            return End(ritz.value * norm, ritz.residual * norm, solver, ritz.iterations)

        # On a dense matrix, p / 2 products already cost as much as all the eigenvalues.
        is_dense = isinstance(matrix, DenseMatrix)
        most = max(p // 2, 400) if is_dense else _SPARSE_ITERATIONS
        if bounded := self._semidefinite and sign > 0 and p > _limits.SEMIDEFINITE_ROUGHLY_ABOVE:
            most = min(most, max(100, int(_BOUNDED_WORK / matrix.nonzeros)))
        if (end := run(self._max_iter or most)).converged:
            return end
        if bounded:
            return self._above_zero(end, enough)
        dense = p**3 if self.backend.memory.fits(24 * p * p) else math.inf
        bisection = _BISECTIONS * matrix.factor_cost()
        limit = _limits.QUICK_OPERATIONS if self._max_iter is None else _limits.FALLBACK_OPERATIONS
        if min(dense, bisection) < limit:
            if dense < bisection:
                return self._dense(sign, end.iterations)
            return self._bisect(sign, end, tol * norm)
        if self._max_iter is None:
            return self._through_cluster(sign, end, tol * norm, enough)
        return replace(end, error=end.value - self.gershgorin(sign))

    def _above_zero(self, ritz: End, enough: float) -> End:
        """Between 0 and a Ritz value: to within a small share of `enough`, or of a variance."""
        matrix, xp = self.matrix, self.backend.xp
        least = -16 * float(xp.finfo(self._given.dtype).eps) * matrix.norm
        tolerance = 0.05 * min(enough, 0.01 * float(xp.mean(matrix.diagonal)))
        if ritz.value <= tolerance:
            return End(ritz.value, ritz.value - least, "lobpcg", ritz.iterations)
        if 10 * matrix.factor_cost() < _limits.QUICK_OPERATIONS:
            return self._bisect(1.0, ritz, tolerance, least)
        end = self._through_cluster(1.0, ritz, tolerance, enough)
        return replace(end, error=min(end.error, end.value - least))

    def _through_cluster(self, sign: float, ritz: End, tolerance: float, enough: float) -> End:
        """Lanczos, whose error has a bound even where no eigenvector can be told from the next."""
        with self.matrix.products() as times:
            runs = lanczos.converging_ends(
                self.backend, lambda v: times(v) * sign, self.matrix.size
            )
            for ends in runs:
                value, steps = min(ends.smallest, ritz.value), ritz.iterations + ends.steps
                if ends.residual <= tolerance and ends.smallest <= ritz.value + tolerance:
                    return End(value, ends.residual, "lanczos", steps)
                if ends.lower_bound >= enough or ends.steps >= _LANCZOS_STEPS:
                    break
        return End(value, value - max(ends.lower_bound, self.gershgorin(sign)), "lanczos", steps)

    def _bisect(self, sign: float, ritz: End, tolerance: float, least: float = -math.inf) -> End:
        """Close in on the largest shift that leaves a Cholesky factorisation possible."""
        low, high, matrix = max(least, self.gershgorin(sign)), ritz.value, self.matrix
        trial = max((low + high) / 2, high - 2 * ritz.error)  # usually right, and saves halvings
        while high - low > tolerance:
            if matrix.rebuilt(sign, sign * matrix.diagonal - trial).factor() is None:
                high = trial
            else:
                low = trial
            trial = (low + high) / 2
        return End(high, high - low, "bisection", ritz.iterations)
