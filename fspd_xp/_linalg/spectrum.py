"""The two ends of a symmetric matrix's spectrum, each with a bound on its error.

A small matrix goes to `eigvalsh`. A larger one goes to LOBPCG or Lanczos, whose values lie inside
the spectrum, which is the unsafe side: the residual bounds how far. If those stall in a cluster of
eigenvalues, the cheapest safe way on is taken: `eigvalsh`, bisection by Cholesky factorisations, or
a long Lanczos run with a bound that holds in any cluster.

The largest eigenvalue is found as the smallest of −A. That is what `sign` is for.
"""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import as_float64
from fspd_xp._backend.kernels.base import RitzEnd, ScaledMatrix
from fspd_xp._linalg import lanczos
from fspd_xp._linalg.lanczos import RitzValues
from fspd_xp._linalg.lobpcg import BothEnds, lowest
from fspd_xp._matrix import DenseMatrix, Symmetric, for_products

SOLVERS = ("auto", "lobpcg", "lanczos")
#: The smallest residual, relative to the norm, that float64 can be trusted to reach.
FINEST_TOLERANCE = 2e-14
#: Below this share of the norm, rounding may hide an eigenvalue's leading digits.
HIDDEN_BELOW = 1e-9

_SPARSE_ITERATIONS = 1000
_LANCZOS_STEPS = 5000
#: A Lanczos run that needs more steps than this for each digit is in a cluster.
_STEPS_A_DIGIT = 35
_QUADRATURE_STEPS = 30
_BISECTIONS = 45
#: Non-zeros that LOBPCG may read where 0 is known to be a bound: a few seconds.
_BOUNDED_WORK = 2e9
_MOST_KEPT = 12


@dataclass(frozen=True)
class Eigenvalue:
    """One end of the spectrum, which lies between `value` and `error` further out."""

    value: float
    error: float
    solver: str
    iterations: int = 0
    #: False if the solver gave up. In a final answer, `error` then reaches to Gershgorin's bound.
    converged: bool = True

    @property
    def basis(self) -> str:
        """Name the evidence for the bound ``value - error``."""
        return self.solver if self.converged else "gershgorin"

    @property
    def solver_name(self) -> str:
        """The solver, as a sentence names it."""
        return "LOBPCG" if self.solver == "lobpcg" else self.solver.capitalize()


def _lowest_of(ritz: RitzValues, sign: float) -> tuple[float, float]:
    """The smallest Ritz value of `sign` times the matrix, and its residual."""
    return (ritz.smallest, ritz.residual) if sign > 0 else (-ritz.largest, ritz.top_residual)


class Spectrum:
    """The ends of a matrix's spectrum, found on request. Work that they share is done once.

    A matrix is `semidefinite` if it is so by construction, but for rounding. A `solver` other than
    "auto" goes first, at any size.
    """

    def __init__(
        self,
        matrix: Symmetric,
        max_iter: int | None = None,
        seed: int = 0,
        semidefinite: bool = False,
        solver: str = "auto",
    ) -> None:
        self.backend = matrix.backend
        self._is_small = solver == "auto" and matrix.size <= _limits.EIGVALSH_UP_TO
        self.matrix = matrix if self._is_small else for_products(matrix)
        self._given = matrix
        self._max_iter = max_iter
        self._seed = seed
        self._semidefinite = semidefinite
        self._solver = solver
        # The runs so far, which serve both ends. They are of the matrix over its norm.
        self._lanczos_run: list[RitzValues] = []
        self._lobpcg_run: BothEnds | None = None

    @property
    def norm(self) -> float:
        """An upper bound on the spectral norm, to which the tolerances refer."""
        return self.matrix.norm

    def of(self, matrix: Symmetric) -> Spectrum:
        """The spectrum of another matrix, found with the same settings."""
        return Spectrum(matrix, self._max_iter, self._seed, self._semidefinite, self._solver)

    def smallest(self, tol: float, enough: float = math.inf) -> Eigenvalue:
        """The smallest eigenvalue, to a residual of `tol` times the norm.

        If it lies in a cluster, showing that it is above `enough` will do.
        """
        found = self._lowest(1.0, tol, enough)
        return self._graded(found) if abs(found.value) < HIDDEN_BELOW * self.matrix.norm else found

    def largest(self, tol: float) -> Eigenvalue:
        """The largest eigenvalue, to a residual of `tol` times the norm."""
        found = self._lowest(-1.0, tol)
        return replace(found, value=0.0 - found.value)  # which is never −0.0

    def share_below(self, level: float) -> float:
        """The share of the eigenvalues that lie below `level`; for a large matrix, roughly."""
        matrix = self.matrix
        if self._is_small:
            return float(np.mean(self._all_eigenvalues < level))
        signs = self.backend.asarray(np.random.default_rng(0).choice([-1.0, 1.0], matrix.size))
        with matrix.products() as times:
            nodes, weights = lanczos.quadrature(self.backend, times, signs, _QUADRATURE_STEPS)
        return float(weights[nodes < level].sum())

    def rough_smallest(self, tol: float) -> float:
        """The smallest eigenvalue with no bound on its error, and with few waits for a device."""
        if self._is_small:
            return self._dense(1.0).value
        norm = self.matrix.norm
        with contextlib.closing(lanczos.converging_for(self.matrix, 1 / norm)) as run:
            return norm * next(r.smallest for r in run if r.residual <= tol or r.steps > 450)

    def gershgorin(self, sign: float = 1.0) -> float:
        """A lower bound on the eigenvalues of `sign` times the matrix."""
        rows = self.matrix.rows
        return float(np.min(sign * rows.diagonal - rows.radius))

    @functools.cached_property
    def _all_eigenvalues(self) -> np.ndarray:
        return self.backend.to_host(self.backend.eigvalsh(as_float64(self._given.dense())))

    def _dense(self, sign: float, iterations: int = 0) -> Eigenvalue:
        value = sign * float(self._all_eigenvalues[0 if sign > 0 else -1])
        return Eigenvalue(value, 0.0, "eigvalsh", iterations)

    def _graded(self, found: Eigenvalue) -> Eigenvalue:
        """Refine a smallest eigenvalue that the rounding of large variances drowns.

        It bisects with Cholesky factorisations, which are blind to the variables' scales.
        """
        matrix = self.matrix.astype(self.backend.xp.float64)
        least = float(matrix.rows.diagonal.min())
        is_graded = 0 < least < 1e-4 * matrix.rows.diagonal.max()
        if not is_graded or 100 * matrix.factor_cost() > _limits.QUICK_OPERATIONS:
            return found
        # How far the eigenvalue that was found may lie from the true one.
        noise = found.error + 1e-14 * matrix.norm
        low = found.value - noise
        # The smallest eigenvalue is at most the smallest variance.
        high = min(least, found.value + noise)
        while high - low > max(1e-8 * abs(high), 1e-15 * least):
            middle = (low + high) / 2
            if matrix.shifted(-middle).factor() is None:
                high = middle
            else:
                low = middle
        return Eigenvalue(high, max(high - low, 0.0), "bisection", found.iterations)

    def _lowest(self, sign: float, tol: float, enough: float = math.inf) -> Eigenvalue:
        if self._is_small:
            return self._dense(sign)
        rows = self.matrix.rows
        is_linked = rows.radius > 0
        isolated = float(np.min(sign * rows.diagonal[~is_linked], initial=math.inf))
        if not is_linked.any():
            return Eigenvalue(isolated, 0.0, "diagonal")

        found = self._by_lanczos(sign, tol, enough)
        if found is not None and found.converged:
            return found
        tol = max(tol, FINEST_TOLERANCE)
        found = found or self._by_lobpcg(sign, is_linked, tol, enough)
        if not found.converged:
            found = self._after_stalling(sign, found, tol, enough)

        # An isolated variable is an eigenvector of its own.
        if isolated <= found.value - found.error:
            solver = found.solver if found.converged else "diagonal"
            return Eigenvalue(isolated, 0.0, solver, found.iterations)
        if isolated < found.value:
            return replace(found, value=isolated, error=isolated - found.value + found.error)
        return found

    def _zero_will_do(self, sign: float) -> bool:
        """Whether 0 is a known bound, and the matrix too large to improve much on it."""
        is_large = self.matrix.size > _limits.SEMIDEFINITE_ROUGHLY_ABOVE
        return self._semidefinite and sign > 0 and is_large

    def _near_zero(self, enough: float) -> float:
        """An eigenvalue below this is as good as 0: a small share of `enough`, or of a variance."""
        return 0.05 * min(enough, 0.01 * float(self.matrix.rows.diagonal.mean()))

    def _is_as_good_as_zero(self, sign: float, value: float, enough: float) -> bool:
        """Say whether a Ritz value, in units of the norm, leaves nothing worth finding."""
        return self._zero_will_do(sign) and value * self.matrix.norm <= self._near_zero(enough)

    def _by_lanczos(self, sign: float, tol: float, enough: float) -> Eigenvalue | None:
        """Make one run, which often serves both ends. None leaves the matter to LOBPCG.

        Unless it was asked for, it pays only on a CPU, for a large matrix whose ends lie in no
        cluster.
        """
        matrix = self.matrix
        was_asked = self._solver == "lanczos"
        may_pay = (
            self._solver == "auto"
            and matrix.size >= _limits.LANCZOS_FROM
            and not (self._semidefinite or self._max_iter or tol < 100 * FINEST_TOLERANCE)
        )
        if not (was_asked or (may_pay and self.backend.kernels.lobpcg() is None)):
            return None

        def has_converged(ritz: RitzValues) -> bool:
            return _lowest_of(ritz, sign)[1] <= tol

        def is_hopeless(ritz: RitzValues) -> bool:
            if was_asked:
                return ritz.steps >= (self._max_iter or _SPARSE_ITERATIONS)
            return _lowest_of(ritz, sign)[1] > 10 ** (1 - ritz.steps / _STEPS_A_DIGIT)

        run = self._lanczos_run
        if not run or (was_asked and not any(map(has_converged, run))):
            run.clear()
            steps = lanczos.converging_for(matrix, 1 / matrix.norm, seed=self._seed)
            with contextlib.closing(steps):
                for ritz in steps:
                    run.append(ritz)
                    if has_converged(ritz) or is_hopeless(ritz):
                        break

        ritz = next(filter(has_converged, run), run[-1])
        if not (has_converged(ritz) or was_asked):
            return None
        value, residual = _lowest_of(ritz, sign)
        error = (residual + FINEST_TOLERANCE) * matrix.norm
        return Eigenvalue(value * matrix.norm, error, "lanczos", ritz.steps, has_converged(ritz))

    def _by_lobpcg(
        self, sign: float, is_linked: np.ndarray, tol: float, enough: float
    ) -> Eigenvalue:
        matrix = self.matrix
        p = matrix.size
        # Left out of the start vector, isolated variables stay out of the iteration, so that
        # thousands of them cannot hide a small block.
        start = np.where(is_linked, np.random.default_rng(self._seed).standard_normal(p), 0.0)
        # On a dense matrix, p / 2 products already cost as much as all the eigenvalues.
        most = max(p // 2, 400) if isinstance(matrix, DenseMatrix) else _SPARSE_ITERATIONS
        if self._zero_will_do(sign):
            most = min(most, max(100, int(_BOUNDED_WORK / matrix.nonzeros)))
        most = self._max_iter or most

        def is_in_cluster_at_zero(end: RitzEnd) -> bool:
            is_slow = end.residual > 10 ** (1 - end.steps / _STEPS_A_DIGIT)
            return is_slow and self._is_as_good_as_zero(sign, end.value, enough)

        if kernel := self.backend.kernels.lobpcg():
            operator = ScaledMatrix(
                matrix.pattern, matrix.values, matrix.diagonal, None, 1 / matrix.norm
            )
            self._lobpcg_run = self._lobpcg_run or BothEnds(kernel(operator, start))
            end = self._lobpcg_run.lowest(sign, tol, most, is_in_cluster_at_zero)
        else:
            # The dearer a product is, the more work on the basis pays to avoid one.
            kept = min(max(2, math.isqrt(matrix.nonzeros // p) // 3), _MOST_KEPT)
            factor = sign / matrix.norm
            first = self.backend.asarray(start)
            with matrix.products() as times:
                end = lowest(self.backend, lambda v: times(v) * factor, first, tol, most, kept)
        value, error = end.value * matrix.norm, end.residual * matrix.norm
        return Eigenvalue(value, error, "lobpcg", end.steps, end.has_converged)

    def _after_stalling(
        self, sign: float, ritz: Eigenvalue, tol: float, enough: float
    ) -> Eigenvalue:
        """Finish a stalled iteration by the cheapest safe way: `eigvalsh`, bisection or Lanczos."""
        if self._zero_will_do(sign):
            return self._above_zero(ritz, enough)
        matrix = self.matrix
        by_eigvalsh = matrix.size**3 if self.backend.can_diagonalise(matrix.size) else math.inf
        by_bisection = _BISECTIONS * matrix.factor_cost()
        limit = _limits.QUICK_OPERATIONS if self._max_iter is None else _limits.FALLBACK_OPERATIONS
        if by_eigvalsh < min(by_bisection, limit):
            return self._dense(sign, ritz.iterations)
        if by_bisection < limit:
            return self._bisect(sign, ritz, tol * matrix.norm)
        if self._max_iter is None:
            return self._through_cluster(sign, ritz, tol * matrix.norm, enough)
        return replace(ritz, error=ritz.value - self.gershgorin(sign))

    def _above_zero(self, ritz: Eigenvalue, enough: float) -> Eigenvalue:
        """Bound the smallest eigenvalue of a matrix that is semidefinite by construction.

        It lies between 0, less rounding, and the Ritz value.
        """
        matrix = self.matrix
        least = -16 * float(self.backend.xp.finfo(self._given.dtype).eps) * matrix.norm
        tolerance = self._near_zero(enough)
        if ritz.value <= tolerance:
            return replace(ritz, error=ritz.value - least, converged=True)
        if 10 * matrix.factor_cost() < _limits.QUICK_OPERATIONS:
            return self._bisect(1.0, ritz, tolerance, least)
        found = self._through_cluster(1.0, ritz, tolerance, enough)
        return replace(found, error=min(found.error, found.value - least))

    def _through_cluster(
        self, sign: float, start: Eigenvalue, tolerance: float, enough: float
    ) -> Eigenvalue:
        """Find an end by Lanczos, whose error has a bound even in a cluster of eigenvalues."""
        norm = self.matrix.norm
        with contextlib.closing(lanczos.converging_for(self.matrix, sign / norm)) as run:
            for ritz in run:
                value = min(ritz.smallest * norm, start.value)
                steps = start.iterations + ritz.steps
                is_lowest = ritz.smallest * norm <= start.value + tolerance
                if is_lowest and ritz.residual * norm <= tolerance:
                    return Eigenvalue(value, ritz.residual * norm, "lanczos", steps)
                if ritz.lower_bound * norm >= enough or ritz.steps >= _LANCZOS_STEPS:
                    break
        bound = max(ritz.lower_bound * norm, self.gershgorin(sign))
        return Eigenvalue(value, value - bound, "lanczos", steps)

    def _bisect(
        self, sign: float, ritz: Eigenvalue, tolerance: float, least: float = -math.inf
    ) -> Eigenvalue:
        """Close in on the largest shift that leaves a Cholesky factorisation possible."""
        matrix = self.matrix
        low = max(least, self.gershgorin(sign))
        high = ritz.value
        trial = max((low + high) / 2, high - 2 * ritz.error)  # usually right, and saves halvings
        while high - low > tolerance:
            if matrix.rebuilt(sign, sign * matrix.diagonal - trial).factor() is None:
                high = trial
            else:
                low = trial
            trial = (low + high) / 2
        return Eigenvalue(high, high - low, "bisection", ritz.iterations)
