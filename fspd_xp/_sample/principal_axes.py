"""Folds and eigenvectors, for the estimators that hold whole matrices instead of tiles."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fspd_xp._backend import Array
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits


def deviations(sample: Sample) -> Array:
    """The (p, rows) centred data, of a sample that is complete and in memory."""
    factor = sample.gram_factor()
    assert factor is not None
    return factor


def held_out(sample: Sample, splits: Splits) -> Iterator[tuple[Sample, Array]]:
    """Each fold's training sample, and its (p, rows) test data less the training mean."""
    for fold in range(splits.count):
        train, test = sample.held_out(splits, fold)
        yield train, test.values


def principal_axes(sample: Sample) -> tuple[np.ndarray, Array]:
    """The first min(n, p) eigenvalues of the covariance, on the host, and their eigenvectors."""
    axes, singular, _ = sample.backend.xp.linalg.svd(deviations(sample), full_matrices=False)
    return sample.backend.to_host(singular) ** 2 / (sample.n - 1), axes
