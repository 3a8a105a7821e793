"""Samples for the estimators that hold whole p × p matrices instead of tiles."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fspd_xp._backend import Array
from fspd_xp._estimate.centre import centre
from fspd_xp._estimate.sample import Sample
from fspd_xp._estimate.splits import Splits
from fspd_xp._inputs.data import as_data
from fspd_xp._inputs.tables import Table


def whole_sample(table: Table, copies: int, needs_spread: str = "") -> tuple[Sample, float]:
    """Complete data, centred and in float64, and the unit of its covariances.

    The caller will hold `copies` p × p arrays.
    """
    backend, p = table.backend, table.values.shape[1]
    what = f"This estimator works on dense {p:,} × {p:,} matrices, and"
    backend.require_memory(8 * copies * p * p, what, "Use fspd with sparse=True.")
    centred = centre(as_data(table), None, backend, standardize=False, needs_spread=needs_spread)
    return Sample(backend, backend.wide(centred.sample.z), centred.sample.n), centred.unit


def held_out(sample: Sample, splits: Splits) -> Iterator[tuple[Sample, Array]]:
    """Each fold's training sample, and its (p, rows) test data less the training mean."""
    backend, xp = sample.backend, sample.backend.xp
    for train, test in zip(splits.train, splits.test, strict=True):
        rows = backend.asarray(train)
        yield (
            sample.subset(rows),
            xp.take(sample.z, backend.asarray(test), axis=1) - sample.means(rows),
        )


def principal_axes(sample: Sample) -> tuple[np.ndarray, Array]:
    """The first min(n, p) eigenvalues of the covariance, on the host, and their eigenvectors."""
    axes, singular, _ = sample.backend.xp.linalg.svd(sample.z, full_matrices=False)
    return sample.backend.to_host(singular) ** 2 / (sample.n - 1), axes
