"""The held-out Gaussian loss of a first stage after shrinkage, on the correlation scale.

A first stage A, with loadings L for POET, is scored as Σ = LLᵀ + α(A + sI), which is the
paper's repair with a tuned floor and target. Each s costs a Cholesky factorisation in each fold.
Every α then follows from a few sums, by Woodbury's identity.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from fspd_xp._backend import zeros
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import DenseMatrix, Factor, Symmetric
from fspd_xp._methods import NAMED, Method
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.assemble import Entries
from fspd_xp._sample.components import components_of
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import PairwiseSample, Sample
from fspd_xp._sample.tiles import Tile

#: The shift lies well above the smallest eigenvalue's error, so a rough one will do.
_ROUGH = 1e-4
#: No value lies more than √n standard deviations from the mean of its own sample. A held-out one
#: counts as at most this many times that, or one typing error would choose the shrinkage.
_FARTHEST = 2
#: Where α lies between the value that keeps the trace (0) and 1, on a log scale.
SHARES = np.linspace(0, 1, 21)


def alpha_at(share: np.ndarray, shift: float, mean_variance: float) -> np.ndarray:
    """The α for a share. None of them makes the variances smaller on average."""
    return np.asarray((mean_variance / (mean_variance + shift)) ** (1 - share))


class Fold:
    """Training data and complete test rows, both standardised by the training rows."""

    def __init__(self, sample: Sample, train: np.ndarray, test: np.ndarray) -> None:
        backend, xp = sample.backend, sample.backend.xp
        rows = backend.asarray(train)
        part = sample.subset(rows)
        variances = part.variances()  # a rare variant may be constant in the training rows
        spread = xp.sqrt(xp.where(variances > 1e-10, variances, 1.0))[:, None]
        self.train = replace(part, z=part.z / spread)
        scores = (xp.take(sample.z, backend.asarray(test), axis=1) - sample.means(rows)) / spread
        farthest = _FARTHEST * math.sqrt(sample.n)
        self.test = xp.minimum(xp.maximum(scores, -farthest), farthest)
        self.remove_factors = functools.lru_cache(1)(components_of(self.train))

    @classmethod
    def usable(cls, sample: Sample, train: np.ndarray, test: np.ndarray) -> Fold | None:
        """The fold, or None if it has no test row without gaps."""
        if isinstance(sample, PairwiseSample):
            test = test[
                sample.backend.to_host(sample.backend.xp.all(sample.seen > 0, axis=0))[test]
            ]
        return cls(sample, train, test) if test.size else None


class Candidate:
    """One method's first stage on one fold."""

    def __init__(self, fold: Fold, method: Method) -> None:
        self.fold, self.backend = fold, fold.train.backend
        problem = Problem(fold.train, Runner(self.backend), fold.train.z.dtype, quiet=True)
        tuned = method._tune(replace(problem, components=fold.remove_factors))
        sample, given = tuned.entries.sample, tuned.loadings
        self.loadings = zeros(self.backend, (sample.p, 0)) if given is None else given
        self.variances = sample.variances()
        self.mean_variance = float(self.backend.xp.mean(self.variances))
        self.matrix: Symmetric | None = None
        self.deficit = 0.0
        if method == NAMED["sample"] and type(sample) is Sample:  # no eigenvalue is negative
            self.matrix = _first_stage(tuned.entries)
        elif not tuned.entries.is_empty:
            dense = _first_stage(tuned.entries)
            spectrum = Spectrum(dense)
            self.matrix = min(dense, spectrum.matrix, key=lambda form: form.factor_cost())
            self.deficit = max(0.0, -spectrum.rough_smallest(_ROUGH))

    def _factor(self, shift: float) -> Factor | None:
        if self.matrix is not None:
            return self.matrix.shifted(shift).factor()
        diagonal = self.variances + shift
        logdet = float(self.backend.xp.sum(self.backend.xp.log(diagonal)))
        return Factor(lambda rhs: rhs / diagonal[:, None], logdet)

    def losses(self, lift: float, keep_diagonal: bool) -> np.ndarray:
        """Each test row's loss per variable, (shares, rows), with γ₁ moved `lift` above zero."""
        backend, xp, test, loadings = self.backend, self.backend.xp, self.fold.test, self.loadings
        shift, (p, k) = self.deficit + lift, loadings.shape
        if (factor := self._factor(shift)) is None:
            return np.full((SHARES.size, test.shape[1]), math.inf)
        solved = factor.solve(xp.concat([loadings, test], axis=1))
        sums = xp.concat(
            [xp.sum(test * solved[:, k:], axis=0), xp.reshape(loadings.T @ solved, (-1,))]
        )
        own, mixed = np.split(backend.to_host(sums), [test.shape[1]])
        mixed = mixed.reshape(k, k + test.shape[1])
        values, axes = np.linalg.eigh(mixed[:, :k])
        alpha = alpha_at(SHARES, shift, self.mean_variance)[:, None]
        ratio = 1 / alpha  # of the factors' weight to that of the rest
        if keep_diagonal:
            alpha, ratio = np.full_like(alpha, 1 / (1 + shift)), np.ones_like(alpha)
        stretch = 1 + ratio * values
        distance = (own - (ratio / stretch) @ (axes.T @ mixed[:, k:]) ** 2) / alpha
        logdet = p * np.log(alpha) + factor.logdet + np.log(stretch).sum(axis=1, keepdims=True)
        return np.asarray((logdet + distance) / p)


def _first_stage(entries: Entries) -> DenseMatrix:
    """The whole matrix as one tile. It is symmetric up to rounding, which a score can bear."""
    sample = entries.sample
    whole = entries.dense(Tile(slice(0, sample.p), slice(0, sample.p)))
    return DenseMatrix(sample.backend, sample.backend.set_diagonal(whole, sample.variances()))
