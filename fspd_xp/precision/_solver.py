"""CONCORD and the symmetric lasso, by ADMM.

Both have the form Σᵢ [−cᵢ log ωᵢᵢ + ½ dᵢ ωᵢᵀSωᵢ] + (λ/2) Σ|ωᵢⱼ|. CONCORD has c = d = 1. The
symmetric lasso has the same gradient as that form with dᵢ = 1/ωᵢᵢ and cᵢ = (1 + ωᵢᵀSωᵢ/ωᵢᵢ)/2,
which each step takes from the current solution. The quadratic part is solved exactly in the
eigenvectors of S, so a few huge eigenvalues do not slow the iteration down.
"""

from __future__ import annotations

from fspd_xp._backend import Array, eye, zeros
from fspd_xp._linalg import admm
from fspd_xp._methods.threshold.rules import soft_threshold
from fspd_xp._sample.principal import components_of
from fspd_xp._sample.sample import Sample


class Path:
    """Solutions on one sample for a falling sequence of penalties, each started from the last."""

    def __init__(self, sample: Sample, concord: bool) -> None:
        self.backend = sample.backend
        self.concord = concord
        components = components_of(sample)
        self.values = components.values[:, None]
        self.axes = components.axes(self.values.shape[0], noise=1e-12)
        xp = self.backend.xp
        variances = sample.variances()
        variances = xp.where(variances > 0, variances, xp.mean(variances))
        self.diagonal = variances ** (-0.5 if concord else -1.0)  # the solution without edges
        self.state = eye(self.backend, sample.p) * self.diagonal
        self.step = float(xp.mean(variances)) ** (-1 if concord else -2)

    def largest_penalty(self) -> float:
        """The least penalty that leaves no edge."""
        xp = self.backend.xp
        s = (self.axes * self.values[:, 0]) @ self.axes.T
        pull = self.diagonal[:, None] + self.diagonal if self.concord else 2.0
        return float(xp.max(xp.abs(xp.triu(s, k=1)) * pull))

    def solve(self, penalty: float, tol: float, max_iter: int) -> admm.Solution:
        """The estimate for the next penalty."""
        backend = self.backend
        xp = backend.xp
        axes = self.axes
        values = self.values
        log_weight = 1.0 if self.concord else 0.5

        def penalise(point: Array, step: float) -> Array:
            own = xp.linalg.diagonal(point)
            # The new diagonal is the positive root of d² − own · d − step · log_weight. This is
            # the larger root's size, from which the other follows without cancellation.
            far = (xp.abs(own) + xp.sqrt(own * own + 4 * step * log_weight)) / 2
            edges = soft_threshold(xp, point + point.T, zeros(backend, ()) + step * penalty) / 2
            return backend.set_diagonal(edges, xp.where(own > 0, far, step * log_weight / far))

        def fit(point: Array, step: float, x: Array) -> Array:
            curvature = step * values
            if not self.concord:
                own = xp.linalg.diagonal(x)
                # The diagonal of XᵀSX, which is each regression's residual variance times ωⱼⱼ².
                spread = xp.sum(values * (axes.T @ x) ** 2, axis=0)
                pushed = xp.linalg.diagonal(point) + step * spread / (2 * own * own)
                point = backend.set_diagonal(point, pushed)
                curvature = curvature / own
            # Solve (I + step · S) X = point, column by column, in S's eigenvectors.
            return point - axes @ ((axes.T @ point) * (curvature / (1 + curvature)))

        def balance(x: Array, subgradient: Array) -> float:
            size, force = admm.frobenius_norms(backend, x, subgradient)
            return 0.2 * size / force

        problem = admm.Splitting(penalise, fit, balance)
        solution = admm.minimise(backend, problem, self.state, self.step, tol, max_iter)
        self.state = solution.state
        self.step = solution.step
        return solution
