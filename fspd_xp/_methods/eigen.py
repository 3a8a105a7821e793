"""Keep the sample's eigenvectors, and take their variances from held-out rows (Bartz 2016)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from fspd_xp._backend import Array, as_float64, cast, zeros
from fspd_xp._methods.base import Method, Tuned
from fspd_xp._sample.assemble import OnlyDiagonal
from fspd_xp._sample.principal import components_bytes, principal_axes
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits


class _TestSquares(NamedTuple):
    """Weighted sums over a fold's test rows, about the training mean."""

    along_axes: Array  # of their squares along each of the training sample's principal axes
    total: Array  # of their squared lengths
    mass: float  # of their weights
    n_train: float  # the effective number of training rows


def _test_squares(sample: Sample, splits: Splits, fold: int) -> _TestSquares:
    """Measure how a fold's test rows spread along the principal axes of its training rows."""
    backend = sample.backend
    xp = backend.xp
    if not sample.values_held:  # a streamed sample has these sums, with no pass over its rows
        train, moments, mass, _ = sample.test_moments(splits, fold)
        axes = principal_axes(train)
        along_axes = mass * xp.sum(axes * (moments @ axes), axis=0)
        return _TestSquares(along_axes, mass * xp.linalg.trace(moments), mass, train.effective)

    train, test = sample.held_out(splits, fold)
    if test.weights is None:
        rows = as_float64(test.values)
        mass = float(rows.shape[1])
    else:
        rows = test.values * xp.sqrt(test.weights)
        mass = float(xp.sum(test.weights))
    along_axes = backend.row_squares(principal_axes(train).T @ rows)
    return _TestSquares(along_axes, xp.sum(rows * rows), mass, train.effective)


def _held_out_variances(sample: Sample, splits: Splits) -> tuple[np.ndarray, float]:
    """Give the held-out variances along the leading eigenvectors, and their total.

    Only as many eigenvectors count as every training fold has.
    """
    along_axes = []
    total = mass = 0.0
    for number in range(splits.count):
        fold = _test_squares(sample, splits, number)
        # The training mean is an estimate, whose own variance the squares include.
        share = fold.n_train / (fold.n_train + 1)
        along_axes.append(share * sample.backend.to_host(fold.along_axes))
        total += share * float(fold.total)
        mass += fold.mass
    rank = min(sums.size for sums in along_axes)
    return np.sum([sums[:rank] for sums in along_axes], axis=0) / mass, total / mass


@dataclass(frozen=True, repr=False)
class EigenShrinkage(Method):
    """Keep the sample's eigenvectors, and replace its eigenvalues by held-out variances.

    It needs no order, sparsity or number of factors. The estimate has no zeros, but is loadings
    plus a multiple of the identity: with ``sparse=True``, a `FactorMatrix`. Its diagonal is
    shrunk too, unless `keep_diagonal` is set. If `cv` is a number, there are at least ten folds.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m2", n=40, p=200)
    >>> result = fspd_xp.fspd(x, fspd_xp.EigenShrinkage(), sparse=True)
    >>> result.matrix.residual.nnz, result.min_eigenvalue > 0
    (200, True)
    """

    _shares_products: ClassVar[bool] = False
    _least_folds: ClassVar[int] = 10
    _needs_whole_rows: ClassVar[bool] = True
    _has_factors = True
    _needs_folds = True

    @classmethod
    def _named(cls) -> dict[str, Method]:
        return {"eigen": cls()}

    def _tune(self, problem: Problem) -> Tuned:
        from scipy.optimize import isotonic_regression

        sample = problem.sample
        splits = problem.splits
        backend = sample.backend
        if sample.has_missing:
            raise ValueError(
                'EigenShrinkage needs whole rows, and x has missing values. Pass missing="fill".'
            )
        assert splits is not None
        problem.note_thin_pairs()
        size = components_bytes(sample)
        backend.memory.require(size, "EigenShrinkage", "Use Threshold() or Band() instead.")
        along, total = _held_out_variances(sample, splits)
        axes = principal_axes(sample)

        # The directions beyond the sample's rank share what is left of the total, evenly.
        along = along[: min(axes.shape[1], sample.p - 1)]
        others = sample.p - along.size
        values = np.r_[along, max(total - along.sum(), 0) / others]
        # Held-out variances are noisy, and the true ones fall as the sample's eigenvalues do.
        weights = np.r_[np.ones(along.size), others]
        values = isotonic_regression(values, weights=weights, increasing=False).x
        excess = (values - values[-1])[values > values[-1]]
        loadings = cast(axes[:, : excess.size] * backend.asarray(np.sqrt(excess)), sample.dtype)
        rest = zeros(backend, sample.p, sample.dtype) + float(values[-1])
        if problem.keep_diagonal:  # the shrunk correlations, with the sample's variances
            growth = sample.variances() / (rest + backend.row_squares(loadings))
            growth = cast(growth, sample.dtype)
            rest = rest * growth
            loadings = loadings * backend.xp.sqrt(growth)[:, None]
        return Tuned(self, OnlyDiagonal(sample, rest), loadings=loadings)
