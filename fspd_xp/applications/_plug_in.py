"""Accept any kind of covariance estimator."""

from __future__ import annotations

import copy
from typing import Any

from fspd_xp._api import fspd
from fspd_xp._backend.choose import to_host
from fspd_xp._methods import Method


def estimate_with(estimator: Any, x: Any, missing: str = "raise") -> Any:
    """The covariance of `x` by a method of `fspd`, a scikit-learn estimator or a function."""
    if isinstance(estimator, str | Method):
        return fspd(x, estimator, precomputed=False, missing=missing)
    if hasattr(estimator, "fit"):
        ours = type(estimator).__module__.startswith("fspd_xp.")  # others read only the host
        fitted = copy.deepcopy(estimator).fit(x if ours else to_host(x))
        return fitted.result_ if ours else fitted.covariance_
    if callable(estimator):
        return estimator(x)
    raise TypeError(
        "The estimator must be a method of fspd, a scikit-learn covariance estimator, or a "
        f"function from data to a matrix, not {estimator!r}."
    )
