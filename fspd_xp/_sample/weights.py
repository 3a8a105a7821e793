"""Weights of rows, as in ``numpy.cov(aweights=)``."""

from __future__ import annotations

import numpy as np

#: With an effective number of rows less than this above one, rounding swamps the covariance.
LEAST_FREEDOM = 1e-6


def effective_rows(weights: np.ndarray) -> float:
    """Kish's (Σw)² / Σw²: as many rows of equal weight would tell as much."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))
