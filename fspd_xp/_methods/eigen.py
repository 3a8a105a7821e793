"""Keep the sample's eigenvectors, and take their variances from held-out rows (Bartz 2016)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fspd_xp._backend import Array, cast, wide, zeros
from fspd_xp._methods.base import Method, Search, Tuned
from fspd_xp._sample.assemble import OnlyDiagonal
from fspd_xp._sample.principal_axes import held_out
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import PairwiseSample, Sample
from fspd_xp._sample.splits import Splits


def _axes(sample: Sample) -> Array:
    """The eigenvectors whose eigenvalues are not zero, the largest first, as columns."""
    backend, xp, z = sample.backend, sample.backend.xp, wide(sample.z)
    by_rows = z.shape[1] < sample.p
    values, vectors = backend.eigh(z.T @ z if by_rows else z @ z.T)
    noise = max(1e-13, 100 * float(xp.finfo(sample.z.dtype).eps) ** 2) * values[-1]
    first = values.shape[0] - min(int(xp.count_nonzero(values > noise)), sample.n - 1)
    vectors, values = xp.flip(vectors[:, first:], axis=1), xp.flip(values[first:])
    return z @ (vectors / xp.sqrt(values)) if by_rows else vectors


def _held_out_variances(sample: Sample, splits: Splits) -> tuple[np.ndarray, float]:
    """Those along the leading eigenvectors that every training fold has, and the total."""
    backend, xp, along, total = sample.backend, sample.backend.xp, [], 0.0
    for train, test in held_out(sample, splits):
        test = wide(test) * math.sqrt(train.n / (train.n + 1))  # as the mean is an estimate
        along.append(backend.to_host(backend.row_squares(_axes(train).T @ test)))
        total += float(xp.sum(test * test))
    rank, rows = min(sums.size for sums in along), sum(rows.size for rows in splits.test)
    return np.sum([sums[:rank] for sums in along], axis=0) / rows, total / rows


@dataclass(frozen=True, repr=False)
class EigenShrinkage(Method):
    """Keep the sample's eigenvectors, and replace its eigenvalues by held-out variances.

    It needs no order, sparsity or number of factors. The estimate has no zeros, but is loadings
    plus a multiple of the identity: with ``sparse=True``, a `FactorMatrix`. Its diagonal is
    shrunk too. If `cv` is a number, there are at least ten folds.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m2", n=40, p=200)
    >>> result = fspd_xp.fspd(x, fspd_xp.EigenShrinkage(), sparse=True)
    >>> result.matrix.residual.nnz, result.min_eigenvalue > 0
    (200, True)
    """

    _has_factors: ClassVar[bool] = True
    _is_plain: ClassVar[bool] = True
    _least_folds: ClassVar[int] = 10

    @classmethod
    def _named(cls) -> dict[str, Method]:
        return {"eigen": cls()}

    @classmethod
    def _propose(cls, search: Search) -> None:
        if not search.keep_diagonal and search.n >= 6:
            search.score("eigen", cls())

    @property
    def _needs_folds(self) -> bool:
        return True

    def _tune(self, problem: Problem) -> Tuned:
        from scipy.optimize import isotonic_regression

        sample, splits, backend = problem.sample, problem.splits, problem.sample.backend
        if isinstance(sample, PairwiseSample):
            raise ValueError(
                'EigenShrinkage needs whole rows, and x has gaps. Pass missing="fill".'
            )
        assert splits is not None
        size = 8 * (5 * math.prod(sample.z.shape) + 7 * min(sample.z.shape) ** 2)
        backend.memory.require(size, "EigenShrinkage", "Use Threshold() or Band() instead.")
        along, total = _held_out_variances(
            sample, splits.laid_out() if problem.in_fold_order else splits
        )
        axes = _axes(sample)
        along = along[: min(axes.shape[1], sample.p - 1)]
        others = sample.p - along.size
        values = np.r_[along, max(total - along.sum(), 0) / others]
        weights = np.r_[np.ones(along.size), others]
        values = isotonic_regression(values, weights=weights, increasing=False).x
        excess = (values - values[-1])[values > values[-1]]
        loadings = cast(axes[:, : excess.size] * backend.asarray(np.sqrt(excess)), sample.z.dtype)
        rest = zeros(backend, sample.p, sample.z.dtype) + float(values[-1])
        return Tuned(self, OnlyDiagonal(sample, rest), loadings=loadings)
