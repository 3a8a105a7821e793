"""Sparse estimates of the precision matrix, the inverse of the covariance matrix."""

from fspd_xp.precision._estimators import concord, symmetric_lasso

__all__ = ["concord", "symmetric_lasso"]
