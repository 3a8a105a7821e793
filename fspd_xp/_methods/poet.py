"""POET: principal components, and another method on what they leave."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from fspd_xp import _limits
from fspd_xp._checks import check_count
from fspd_xp._methods.base import Axis, Method, Tuned
from fspd_xp._methods.registry import as_method
from fspd_xp._methods.threshold import Threshold
from fspd_xp._sample.components import take_out_factors
from fspd_xp._sample.problem import Problem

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
    def _has_factors(self) -> bool:
        return True

    @property
    def _needs_folds(self) -> bool:
        return bool(self.residual._needs_folds)

    @property
    def _needs_data(self) -> bool:
        return True

    @property
    def _goes_by_distance(self) -> bool:
        return bool(self.residual._goes_by_distance)

    def _highest_power(self, may_have_gaps: bool) -> int | None:
        """No sums give the residuals of rows with gaps, nor the residuals' fourth moments."""
        return None if may_have_gaps or self.residual._highest_power(False) != 1 else 1

    def _axis(self) -> Axis:
        return Axis(*self.residual._axis())

    def _with_flags(self, flags: dict[str, Any]) -> Method:
        own = super()._with_flags({name: flags[name] for name in flags if name in vars(self)})
        others = {name: flags[name] for name in flags if name not in vars(self)}
        return replace(self, **vars(own) | {"residual": vars(own)["residual"]._with_flags(others)})

    def _tune(self, problem: Problem) -> Tuned:
        sample = problem.sample
        if problem.sparse and sample.has_gaps and sample.p > _limits.DENSE_GAPS_UP_TO:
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
