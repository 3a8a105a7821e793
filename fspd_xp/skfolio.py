"""FSPD as a covariance estimator that skfolio accepts."""

from __future__ import annotations

import numpy as np

from fspd_xp._errors import needs_extra
from fspd_xp._result import Result

with needs_extra("skfolio", "fspd_xp.skfolio"):
    from skfolio.moments import BaseCovariance

    from fspd_xp import sklearn

__all__ = ["FSPDCovariance"]


class FSPDCovariance(sklearn.FSPDCovariance, BaseCovariance):
    """`fspd_xp.sklearn.FSPDCovariance`, with the same parameters, for skfolio's priors.

    `covariance_` is always dense, as the optimisers need. It is positive definite already, so
    skfolio's own `nearest` step does not run.

    Examples
    --------
    >>> from skfolio.optimization import MeanRisk
    >>> from skfolio.prior import EmpiricalPrior
    >>> from fspd_xp import simulate
    >>> from fspd_xp.skfolio import FSPDCovariance
    >>> prior = EmpiricalPrior(covariance_estimator=FSPDCovariance("poet"))
    >>> returns = simulate.sample("m2", n=100, p=20) / 100
    >>> round(float(MeanRisk(prior_estimator=prior).fit(returns).weights_.sum()), 6)
    1.0
    """

    def _covariance_of(self, result: Result) -> np.ndarray:
        return np.asarray(result)
