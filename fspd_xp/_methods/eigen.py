"""Keep the sample's eigenvectors, and take their variances from held-out rows (Bartz 2016)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fspd_xp._backend import Array, cast, wide, zeros
from fspd_xp._methods.base import Method, Search, Tuned
from fspd_xp._sample.assemble import OnlyDiagonal
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.streamed import StreamedSample
from fspd_xp._sample.tiles import Tile


def _axes(sample: Sample) -> Array:
    """The eigenvectors whose eigenvalues are not zero, the largest first, as columns."""
    backend, xp, z, side = sample.backend, sample.backend.xp, wide(sample.z), slice(0, sample.p)
    by_rows = sample.is_held and z.shape[1] < sample.p
    values, vectors = backend.eigh(
        z.T @ z if by_rows else sample.widened().covariance(Tile(side, side))
    )
    noise = max(1e-13, 100 * float(xp.finfo(sample.dtype).eps) ** 2) * values[-1]
    first = values.shape[0] - min(int(xp.count_nonzero(values > noise)), sample.n - 1)
    vectors, values = xp.flip(vectors[:, first:], axis=1), xp.flip(values[first:])
    return z @ (vectors / xp.sqrt(values)) if by_rows else vectors


def _held_out_squares(sample: Sample, splits: Splits) -> Iterator[tuple[Sample, Array, Array, Any]]:
    """For each fold: its training sample, then its test rows' squares and their weight.

    The squares are about the training mean: along each training eigenvector, and in all.
    """
    backend, xp = sample.backend, sample.backend.xp
    if isinstance(sample, StreamedSample):
        for part, held in sample.sides():
            axes, own, step = _axes(part), held.means(), held.means() - part.means()
            scatter = held.scatter() + held.mass * (step[:, None] * step - own[:, None] * own)
            yield part, xp.sum(axes * (scatter @ axes), axis=0), xp.linalg.trace(scatter), held.mass
        return
    for fold in range(splits.count):
        train, test = sample.held_out(splits, fold)
        z = wide(test.values) if test.weights is None else test.values * xp.sqrt(test.weights)
        mass = z.shape[1] if test.weights is None else float(xp.sum(test.weights))
        yield train, backend.row_squares(_axes(train).T @ z), xp.sum(z * z), mass


def _held_out_variances(sample: Sample, splits: Splits) -> tuple[np.ndarray, float]:
    """Those along the leading eigenvectors that every training fold has, and the total."""
    along, total, rows = [], 0.0, 0.0
    for train, squares, everything, mass in _held_out_squares(sample, splits):
        share = train.effective / (train.effective + 1)  # as the mean is an estimate
        along.append(share * sample.backend.to_host(squares))
        total, rows = total + share * float(everything), rows + mass
    rank = min(sums.size for sums in along)
    return np.sum([sums[:rank] for sums in along], axis=0) / rows, total / rows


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

    _has_factors: ClassVar[bool] = True
    _is_plain: ClassVar[bool] = True
    _least_folds: ClassVar[int] = 10
    _needs_whole_rows: ClassVar[bool] = True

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
        if sample.has_gaps:
            raise ValueError(
                'EigenShrinkage needs whole rows, and x has gaps. Pass missing="fill".'
            )
        assert splits is not None
        problem.note_thin_pairs()
        size = 8 * (
            5 * math.prod(sample.z.shape) + 7 * min(sample.z.shape[1] or sample.p, sample.p) ** 2
        )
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
        loadings = cast(axes[:, : excess.size] * backend.asarray(np.sqrt(excess)), sample.dtype)
        rest = zeros(backend, sample.p, sample.dtype) + float(values[-1])
        if problem.keep_diagonal:  # the shrunk correlations, with the sample's variances
            growth = sample.variances() / (rest + backend.row_squares(loadings))
            growth = cast(growth, sample.dtype)
            rest = rest * growth
            loadings = loadings * backend.xp.sqrt(growth)[:, None]
        return Tuned(self, OnlyDiagonal(sample, rest), loadings=loadings)
