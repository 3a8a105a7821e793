"""POET: principal components, and another method on what they leave."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, cast, zeros
from fspd_xp._checks import check_count
from fspd_xp._methods.base import Axis, Method, Tuned, as_method
from fspd_xp._methods.threshold import Threshold
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.moments import Moments, is_incomplete
from fspd_xp._sample.principal import Components, components_bytes, components_of
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.rows import Rows
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Tile

_ADAPTIVE = Threshold(adaptive=True)


@dataclass(frozen=True, repr=False)
class POET(Method):
    """A few principal components, plus a sparse covariance of what they leave.

    Parameters
    ----------
    n_factors : int, optional
        None chooses it by Bai and Ng's information criterion.
    residual : Threshold, Band, Taper or str
        The estimator for the residuals; adaptive soft thresholding by default.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m2", n=60, p=100)
    >>> fspd_xp.fspd(x, fspd_xp.POET(n_factors=2), sparse=True).matrix.loadings.shape
    (100, 2)
    """

    n_factors: int | None = None
    residual: Any = _ADAPTIVE

    _has_factors = True
    _needs_data = True

    def __post_init__(self) -> None:
        if self.n_factors is not None:
            self._set("n_factors", check_count("n_factors", self.n_factors))
        self._set("residual", as_method(self.residual, "residual"))
        if self.residual._has_factors:
            raise ValueError(
                "residual must be a Threshold, a Band or a Taper, not a method with factors."
            )

    @classmethod
    def _named(cls) -> dict[str, Method]:
        return {"poet": cls()}

    @property
    def _needs_folds(self) -> bool:
        return bool(self.residual._needs_folds)

    @property
    def _goes_by_distance(self) -> bool:
        return bool(self.residual._goes_by_distance)

    def _highest_power(self, may_have_missing: bool) -> int | None:
        """Give the highest power whose sums are enough, or None if the rows are needed.

        No sums give the residuals of incomplete rows, nor the residuals' fourth moments.
        """
        return None if may_have_missing or self.residual._highest_power(False) != 1 else 1

    def _axis(self) -> Axis:
        return Axis(*self.residual._axis())

    def _with_flags(self, flags: dict[str, Any]) -> Method:
        own = super()._with_flags({name: flags[name] for name in flags if name in vars(self)})
        others = {name: flags[name] for name in flags if name not in vars(self)}
        return replace(self, **vars(own) | {"residual": vars(own)["residual"]._with_flags(others)})

    def _tune(self, problem: Problem) -> Tuned:
        sample = problem.sample
        if problem.sparse and sample.has_missing and sample.p > _limits.DENSE_GAPS_UP_TO:
            raise ValueError(
                'POET with missing="pairwise" needs a dense matrix to find its factors, which '
                'sparse=True rules out at this size. Pass sparse=False or missing="fill".'
            )
        if self.n_factors != 0:  # factors link every pair, whatever the residuals' reach
            problem.note_thin_pairs()
        loadings, problem.sample = take_out_factors(sample, self.n_factors)
        del sample
        inner: Tuned = self.residual._tune(problem)
        return inner._replace(method=POET(loadings.shape[1], inner.method), loadings=loadings)


MOST_FACTORS = 20


def bai_ng(eigenvalues: np.ndarray, n: int, p: int) -> int:
    """The number of factors by Bai and Ng's (2002) criterion IC_p2, from falling eigenvalues.

    The criterion falls without bound as the factors use up the rank, so at most a quarter of
    the rank is offered.
    """
    most = min(MOST_FACTORS, min(n, p) // 4)
    unexplained = np.cumsum(eigenvalues[::-1])[::-1][: most + 1]
    if unexplained[0] <= 0:
        return 0
    penalty = (n + p) / (n * p) * math.log(min(n, p))
    fit = np.log(np.maximum(unexplained / unexplained[0], 1e-14))
    return int(np.argmin(fit + penalty * np.arange(most + 1)))


def take_out_factors(sample: Sample, k: int | None) -> tuple[Array, Sample]:
    """The (p, k) loadings L, with LLᵀ the first k components of S; and the residual data.

    For None, Bai and Ng's criterion sets k.
    """
    backend = sample.backend
    xp = backend.xp
    p = sample.p
    # With missing values, S itself is decomposed, however few the rows are.
    size = components_bytes(sample, copies=2) + (56 * p * p if is_incomplete(sample) else 0)
    backend.memory.require(size, "Finding POET's factors", "Use Threshold() instead.")
    if is_incomplete(sample):  # a few thin pairs must not make a factor
        damped = sample.whole_covariance() * sample.reliability(Tile(slice(0, p), slice(0, p)))
        components = Components.of(backend, backend.set_diagonal(damped, sample.variances()))
    else:
        components = components_of(sample)

    if k is None:
        k = bai_ng(backend.to_host(components.values), round(sample.effective), sample.p)
    if k > (rank := min(sample.n - 1, sample.p)):
        raise ValueError(
            f"n_factors={k} exceeds the rank of data with {sample.n} rows and {sample.p} "
            f"columns. Use at most {rank}."
        )
    if k == 0:
        return zeros(backend, (sample.p, 0), sample.dtype), sample

    if isinstance(sample, CompleteSample) and sample.root is None and components.factor is not None:
        # Projecting each variable makes its two parts add up to its variance, to the last digits.
        # With weights each row is projected instead, which keeps the digits of the lightest.
        directions = cast(components.leading(k), sample.dtype)
        scores = sample.z @ directions
        return scores / math.sqrt(sample.n - 1), replace(sample, z=sample.z - scores @ directions.T)
    loadings = cast(components.scores(k), sample.dtype)
    vectors = cast(components.axes(k, 10 * float(xp.finfo(sample.dtype).eps)), sample.dtype)
    if is_incomplete(sample):
        return _with_own_variances(sample, loadings, _regress_out(sample, vectors))
    return loadings, sample.mapped(lambda y: y - vectors @ (vectors.T @ y))


def _regress_out(sample: Moments, directions: Array) -> Moments:
    """Take out the (p, k) directions, by least squares on the values that each row has."""
    backend = sample.backend
    xp = backend.xp
    p, k = directions.shape
    outer = xp.reshape(directions[:, :, None] * directions[:, None, :], (p, k * k))

    def residuals(rows: Rows) -> Rows:
        y = cast(rows.values, outer.dtype)
        seen = cast(rows.power(backend, 0), outer.dtype)
        normal_matrices = xp.reshape(seen.T @ outer, (-1, k, k))
        scores = xp.linalg.pinv(normal_matrices, rtol=1e-6) @ (y.T @ directions)[:, :, None]
        return rows.with_values(y - directions @ scores[:, :, 0].T)

    return sample.changed(residuals)


def _with_own_variances(
    sample: Sample, loadings: Array, residuals: Moments
) -> tuple[Array, Sample]:
    """Scale each variable to its own variance, which the parts miss if values are missing."""
    xp = sample.backend.xp
    total = xp.sum(loadings * loadings, axis=1) + residuals.variances()
    scale = xp.sqrt(sample.variances() / xp.where(total > 0, total, 1.0))[:, None]
    return loadings * scale, residuals.scaled(scale)
