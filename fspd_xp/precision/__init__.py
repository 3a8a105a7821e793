"""Sparse estimates of the precision matrix, the inverse of the covariance matrix."""

from __future__ import annotations

from fspd_xp._pickles import publish
from fspd_xp.precision._estimators import concord, symmetric_lasso

__all__ = ["concord", "symmetric_lasso"]

publish(__name__, concord, symmetric_lasso)
