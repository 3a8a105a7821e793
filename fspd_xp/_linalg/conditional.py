"""A centred normal distribution with a kept factor, conditioned on the values that rows have.

For a row x, let o be its observed variables and m its missing ones. Everything follows from the
weights Σₒₒ⁻¹xₒ: the distance is their product with x, and the conditional mean that with Σ.

There are two ways to them. The marginal Σₒₒ can be factored, once for each set of missing values.
Or, if few are missing, the conditional mean is xₘ = −Pₘₘ⁻¹Pₘₒxₒ, from a small block of the
precision matrix P = Σ⁻¹, and the weights are P times the completed row.

Vectors are the columns of (p, k) arrays in float64.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, as_float64, eye, spread_rows, zeros
from fspd_xp._backend.array import alike_rows
from fspd_xp._errors import NotDefiniteError
from fspd_xp._linalg import solve
from fspd_xp._linalg.by_products import factor_by_products
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import DenseMatrix, Factor, Structured, Symmetric

#: A kept factor may cost as much as so many solves by products.
_SOLVES_EXPECTED = 20
#: A sparse marginal's factor costs about as much as so many solves.
_FEW_MISSING = 64
#: The fewest vectors at a time, for which a pass over a sparse or a dense factor is worth making.
_SPARSE_BATCH = 32
_DENSE_BATCH = 512


class Regression(NamedTuple):
    """Some rows, each given the values that it has. The functions work on request."""

    rows: np.ndarray  # their numbers
    counts: np.ndarray  # of the values that each has
    deviations: Array  # (p, rows), with zeros for the missing values
    weights: Array  # (p, rows), with zeros there too
    #: (p, rows): the conditional means and variances. They mean nothing where a value is observed.
    means: Callable[[], Array]
    variances: Callable[[], Array]
    #: Each row's log det Σₒₒ, and the standard error of those.
    logdets: Callable[[], tuple[Array, float]]


class Normal:
    """The distribution N(0, Σ). With `exact`, no log-determinant is estimated."""

    def __init__(self, estimate: Structured, exact: bool = False) -> None:
        self.estimate = estimate
        self.backend = estimate.part.backend
        self.size = estimate.part.size
        self.exact = exact
        self._last_marginal: tuple[bytes, Normal] | None = None

    @functools.cached_property
    def in_float64(self) -> Structured:
        """The estimate in float64, ready to be factored."""
        wide = self.estimate.as_float64()
        return replace(wide, part=wide.part.for_kept_factor())

    @functools.cached_property
    def _is_factored(self) -> bool:
        """Whether a Cholesky factor is affordable, and far from dense if the matrix is sparse."""
        part = self.in_float64.part
        if isinstance(part, DenseMatrix):
            return True
        is_small = self.size <= _limits.KEPT_DENSE_FACTOR_UP_TO
        is_sparse = part.factor_work.operations < self.size**3 / 25
        return (is_small or is_sparse) and solve.repays_factoring(part, _SOLVES_EXPECTED)

    @functools.cached_property
    def factor(self) -> Factor:
        """The factor, or its stand-in."""
        return solve.factored(self.in_float64, solve.cholesky if self._is_factored else _checked)

    @functools.cached_property
    def logdet(self) -> tuple[float, float]:
        """The log-determinant, and its standard error."""
        if self.exact and not self._is_factored:
            return solve.logdet(self.in_float64), 0.0
        return self.factor.logdet(), self.factor.logdet_error()

    def batches(self, count: int) -> Iterator[slice]:
        """Cut `count` vectors into batches, which bound the temporaries."""
        least = _DENSE_BATCH if isinstance(self.estimate.part, DenseMatrix) else _SPARSE_BATCH
        step = max(least, self.backend.chunk_of(count * self.size) // self.size)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def for_each_row(
        self, rows: Array, mean: Array, wanted: Sequence[Callable[[Regression], Array]]
    ) -> list[Array]:
        """Condition (n, p) rows with NaN, less their mean, and collect what is `wanted` of them.

        Each function gives an array with the rows of its batch on the first axis.
        """
        xp = self.backend.xp
        if not rows.shape[0]:
            raise ValueError("x has no rows.")
        numbers = []
        parts = []
        for found in self._regressions(rows, mean):
            numbers.append(found.rows)
            parts.append([part_of(found) for part_of in wanted])
        back = self.backend.asarray(np.argsort(np.concatenate(numbers)))
        return [xp.take(xp.concat(each), back, axis=0) for each in zip(*parts, strict=True)]

    def _regressions(self, rows: Array, mean: Array) -> Iterator[Regression]:
        """Condition the rows in batches, which come in any order."""
        xp = self.backend.xp
        # Only where the missing values are goes to the host, which groups the rows.
        missing = self.backend.to_host(xp.isnan(rows)) if xp.any(xp.isnan(rows)) else None

        def deviations(numbers: np.ndarray) -> Array:
            own = as_float64(xp.take(rows, self.backend.asarray(numbers), axis=0)) - mean
            return (own if missing is None else xp.where(xp.isnan(own), 0.0, own)).T

        few = []
        whole = [(np.arange(rows.shape[0]), np.zeros(self.size, bool))]
        for numbers, lacks in whole if missing is None else alike_rows(missing):
            if 0 < np.count_nonzero(lacks) <= self._most_by_precision:
                few.append(numbers)
                continue
            given = _ByMarginal(self, lacks)
            for some in self.batches(numbers.size):
                yield given.regression(numbers[some], deviations(numbers[some]))
        if missing is None or not few:
            return

        numbers = np.concatenate(few)
        lacking = np.flatnonzero(missing[numbers].any(axis=0))
        is_shared = self._is_small_or_dense or lacking.size <= _limits.KEPT_DENSE_FACTOR_UP_TO
        shared = _ByPrecision(self, lacking) if is_shared else None
        for some in self.batches(numbers.size):
            own = missing[numbers[some]]
            block = shared or _ByPrecision(self, np.flatnonzero(own.any(axis=0)))
            yield block.regression(numbers[some], deviations(numbers[some]), own)

    @property
    def _is_small_or_dense(self) -> bool:
        is_dense = isinstance(self.estimate.part, DenseMatrix)
        return is_dense or self.size <= _limits.KEPT_DENSE_FACTOR_UP_TO

    @property
    def _most_by_precision(self) -> int:
        """The most missing values in a row for which the precision's block is the cheaper way."""
        if not self._is_factored:
            return 0
        return self.size // 2 if self._is_small_or_dense else _FEW_MISSING

    def marginal(self, members: np.ndarray) -> Normal:
        """Give the distribution of some variables. The last one is kept, with its factor."""
        if members.size == self.size:
            return self
        last = self._last_marginal
        if last is None or last[0] != members.tobytes():
            last = members.tobytes(), Normal(self.estimate.among(members), self.exact)
            self._last_marginal = last
        return last[1]

    def unit_vectors(self, members: np.ndarray) -> Iterator[Array]:
        """Yield the columns of the identity for some variables, in batches."""
        for some in self.batches(members.size):
            identity = eye(self.backend, some.stop - some.start)
            yield spread_rows(self.backend, identity, members[some], self.size)


def _checked(matrix: Symmetric) -> Factor:
    """Make the stand-in for a factor, which by itself may not notice an indefinite matrix."""
    if Spectrum(matrix).smallest(1e-7, enough=0.0).value <= 0:
        raise NotDefiniteError
    return factor_by_products(matrix)


class _ByMarginal:
    """Condition rows that all lack the same variables, through a factor of Σₒₒ."""

    def __init__(self, whole: Normal, lacks: np.ndarray) -> None:
        self._whole = whole
        self._observed = np.flatnonzero(~lacks)
        self._missing = np.flatnonzero(lacks)
        self._marginal = whole.marginal(self._observed) if self._observed.size else None

    def regression(self, rows: np.ndarray, deviations: Array) -> Regression:
        whole = self._whole
        xp = whole.backend.xp
        if self._marginal is None:
            weights = xp.zeros_like(deviations)
        else:
            weights = self._widened(self._marginal.factor.solve(self._narrowed(deviations)))

        def logdets() -> tuple[Array, float]:
            value, error = (0.0, 0.0) if self._marginal is None else self._marginal.logdet
            return zeros(whole.backend, rows.size) + value, error

        return Regression(
            rows,
            np.full(rows.size, self._observed.size),
            deviations,
            weights,
            means=lambda: whole.in_float64 @ weights,
            variances=lambda: xp.broadcast_to(self._variances[:, None], weights.shape),
            logdets=logdets,
        )

    def _narrowed(self, vectors: Array) -> Array:
        backend = self._whole.backend
        if not self._missing.size:
            return vectors
        return backend.xp.take(vectors, backend.asarray(self._observed), axis=0)

    def _widened(self, vectors: Array) -> Array:
        if not self._missing.size:
            return vectors
        return spread_rows(self._whole.backend, vectors, self._observed, self._whole.size)

    @functools.cached_property
    def _variances(self) -> Array:
        """The diagonal of Σ − Σ·ₒΣₒₒ⁻¹Σₒ·, by a solve for each variable of the smaller set."""
        whole = self._whole
        backend = whole.backend
        xp = backend.xp
        covariance = whole.in_float64
        if self._marginal is None or not self._missing.size:
            return covariance.diagonal
        factor = self._marginal.factor
        if self._missing.size <= self._observed.size:
            links = (self._narrowed(covariance @ e) for e in whole.unit_vectors(self._missing))
            own = xp.concat([xp.sum(each * factor.solve(each), axis=0) for each in links])
            explained = spread_rows(backend, own[:, None], self._missing, whole.size)[:, 0]
        else:
            # With Σₒₒ = CCᵀ, these are the columns of C⁻ᵀ, whose outer products add up to Σₒₒ⁻¹.
            units = self._marginal.unit_vectors(np.arange(self._observed.size))
            roots = (self._widened(factor.solve(factor.colorize(e))) for e in units)
            squares = (backend.row_squares(covariance @ each) for each in roots)
            explained = sum(squares, start=zeros(backend, whole.size))
        return xp.maximum(covariance.diagonal - explained, 0.0)


class _ByPrecision:
    """Condition rows whose missing values all lie among `members`, through that block of P."""

    def __init__(self, whole: Normal, members: np.ndarray) -> None:
        xp = whole.backend.xp
        self._whole = whole
        self._members = members
        self._index = whole.backend.asarray(members)
        columns = (whole.factor.solve(e) for e in whole.unit_vectors(members))
        self._block = xp.concat([xp.take(each, self._index, axis=0) for each in columns], axis=1)

    def regression(self, rows: np.ndarray, deviations: Array, missing: np.ndarray) -> Regression:
        whole = self._whole
        backend = whole.backend
        xp = backend.xp
        pulls = xp.take(whole.factor.solve(deviations), self._index, axis=0)  # Pₘₒxₒ
        lacks = missing[:, self._members]
        changes = np.flatnonzero(np.any(lacks[1:] != lacks[:-1], axis=1)) + 1
        runs = itertools.pairwise([0, *changes.tolist(), rows.size])
        parts = [self._run(np.flatnonzero(lacks[a]), pulls[:, a:b]) for a, b in runs]
        fills, spreads, offsets = zip(*parts, strict=True)

        def widened(pieces: tuple[Array, ...]) -> Array:
            return spread_rows(backend, xp.concat(pieces, axis=1), self._members, whole.size)

        means = widened(fills)
        weights = xp.where(backend.asarray(missing).T, 0.0, whole.factor.solve(deviations + means))
        return Regression(
            rows,
            whole.size - missing.sum(axis=1),
            deviations,
            weights,
            means=lambda: means,
            variances=lambda: widened(spreads),
            # By Schur's formula, det Σₒₒ = det Σ · det Pₘₘ.
            logdets=lambda: (xp.concat(offsets) + whole.logdet[0], whole.logdet[1]),
        )

    def _run(self, own: np.ndarray, pulls: Array) -> tuple[Array, Array, Array]:
        """Condition the rows that lack the members `own`.

        It gives their conditional means, their conditional variances, and log det Pₘₘ.
        """
        backend = self._whole.backend
        xp = backend.xp
        size, count = pulls.shape
        index = backend.asarray(own)
        lower = backend.cholesky(xp.take(xp.take(self._block, index, axis=0), index, axis=1))
        if lower is None:
            raise NotDefiniteError
        covariance = backend.cholesky_solve(lower, eye(backend, own.size))
        means = spread_rows(backend, -covariance @ xp.take(pulls, index, axis=0), own, size)
        variances = spread_rows(backend, xp.linalg.diagonal(covariance)[:, None], own, size)
        logdet = 2 * xp.sum(xp.log(xp.linalg.diagonal(lower)))
        return means, xp.broadcast_to(variances, (size, count)), xp.broadcast_to(logdet, (count,))
