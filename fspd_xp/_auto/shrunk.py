"""The held-out loss of a thresholded correlation matrix T, after the paper's repair.

That is α(T + sI). A test row t costs p log α + log det(T + sI) + tᵀ(T + sI)⁻¹t / α. Both terms are
sums over T's eigenvalues, so one look at the spectrum serves every shift s. For a large T, Lanczos
quadrature stands in for it, with random signs for the determinant (Ubaru, Chen and Saad 2017).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._linalg import lanczos
from fspd_xp._matrix import Symmetric, for_products
from fspd_xp._matrix.masked import block_products
from fspd_xp._methods.blend.folds import Fold, Losses
from fspd_xp._methods.blend.scorer import Scorer
from fspd_xp._methods.threshold.entries import Thresholded
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.assemble import assemble, sparse_within
from fspd_xp._sample.complete import CompleteSample

#: How far above zero the shift puts the smallest eigenvalue.
_LIFTS = 2.0 ** np.arange(-10, 7, 0.25)
#: See `Shrinkage`. The last is nearly a pure shift, but has a finite target μ.
_SHARES = np.minimum(np.linspace(0, 1, 21), 0.999)
#: The repair may multiply the variances by this much, which the last check of a result allows.
_MOST_GROWTH = 2.0
#: The error of a log-determinant per variable is about √(2 / values).
_PROBED_VALUES = 16_000
_FEWEST_PROBES = 4
_LANCZOS_STEPS = 20
#: A loss per variable is known if half as many steps again change it by less than this.
_RESOLVED = 0.004


class Shrinkage(NamedTuple):
    """A repair that held-out rows have chosen."""

    lift: float
    #: Where α lies between the value that keeps the trace (0) and 1, on a log scale.
    share: float

    def alpha(self, shift: float) -> float:
        """Give the factor α for a shift. It never makes the variances smaller on average."""
        return float((1 + shift) ** (self.share - 1))


class _Rule(NamedTuple):
    """A quadrature rule for functions f of a fold's thresholded matrix T.

    vᵀf(T)v is Σ weights · f(nodes), with a row for each test row v. The trace's nodes and weights
    give tr f(T) in the same way.
    """

    nodes: np.ndarray
    weights: np.ndarray
    trace_nodes: np.ndarray
    trace_weights: np.ndarray

    @property
    def smallest(self) -> float:
        return float(min(self.nodes.min(), self.trace_nodes.min()))

    def terms(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the two terms of the Gaussian loss of T + shift · I, for each shift.

        They are the log-determinants, (shifts, 1), and the test rows' squared Mahalanobis
        distances, (shifts, rows).
        """
        logdets = np.log(self.trace_nodes + shifts[:, None]) @ self.trace_weights
        distances = [np.sum(self.weights / (self.nodes + shift), axis=1) for shift in shifts]
        return logdets[:, None], np.array(distances)


def _exact_rule(matrix: Symmetric, fold: Scorer) -> _Rule:
    backend = matrix.backend
    values, vectors = backend.eigh(matrix.dense())
    nodes = backend.to_host(values)
    return _Rule(nodes, backend.to_host((fold.test.T @ vectors) ** 2), nodes, np.ones(matrix.size))


def _estimated_rules(matrix: Symmetric, fold: Scorer) -> list[_Rule]:
    """Estimate a coarse and a fine quadrature rule, by Lanczos from random signs.

    Every matrix gets the same signs, so that the errors cancel when two are compared.
    """
    backend = matrix.backend
    p, n_rows = fold.test.shape
    n_probes = max(_FEWEST_PROBES, _PROBED_VALUES // p)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (p, n_probes))
    start = backend.xp.concat([fold.test, backend.asarray(signs)], axis=1)
    squared_lengths = backend.to_host(backend.xp.sum(start * start, axis=0))
    times = block_products(for_products(matrix))
    finer = lanczos.finer_quadratures(backend, times, start, _LANCZOS_STEPS)

    def next_rule() -> _Rule:
        nodes, weights = next(finer)
        weights = weights * squared_lengths[:, None]
        of_trace = nodes[n_rows:].ravel(), weights[n_rows:].ravel() / n_probes
        return _Rule(nodes[:n_rows], weights[:n_rows], *of_trace)

    return [next_rule(), next_rule()]


def _rules(fold: Scorer, cut: float) -> list[_Rule] | None:
    """Threshold a fold at `cut`, and give its quadrature rules, the most exact last.

    The answer is None if the matrix has too many non-zeros.
    """
    runner = fold.runner
    backend = runner.backend
    p = fold.test.shape[0]
    if cut == math.inf:
        squares = backend.to_host(backend.xp.sum(fold.test * fold.test, axis=0))
        return [_Rule(np.ones(1), squares[:, None], np.ones(1), np.full(1, p))]
    entries = Thresholded(CompleteSample.of_factor(backend, fold.scores), "soft", False, cut)
    matrix: Symmetric | None
    if backend.has_sparse and p > _limits.AUTO_EXACT_UP_TO:
        most = max(_limits.AUTO_NONZEROS, _limits.AUTO_NONZEROS_PER_ROW * p)
        matrix = sparse_within(entries, 1.0, most, runner)
    else:
        matrix = assemble(entries, 1.0, False, runner)
    if matrix is None:
        return None
    return (
        [_exact_rule(matrix, fold)]
        if p <= _limits.AUTO_EXACT_UP_TO
        else _estimated_rules(matrix, fold)
    )


def best_shrinkage(
    folds: list[Fold], cut: float, keep_diagonal: bool, runner: Runner
) -> tuple[Shrinkage, Losses] | None:
    """Find the repair of a soft threshold that has the least held-out loss.

    An infinite `cut` leaves the diagonal. The answer is None if the threshold cannot be scored.
    """
    p = folds[0].test.shape[0]
    shares = np.zeros(1) if keep_diagonal else _SHARES
    tables = []
    is_resolved = np.ones(_LIFTS.size, bool)
    is_inflated = np.zeros((_LIFTS.size, shares.size), bool)
    scorers = [Scorer.of(fold, runner) for fold in folds]
    for rules in runner.each(_rules, scorers, [cut] * len(folds), most=1):
        if rules is None:
            return None
        shifts = _LIFTS + max(0.0, -min(rule.smallest for rule in rules))
        terms = [rule.terms(shifts) for rule in rules]
        logdets, distances = terms[-1]
        is_resolved &= np.abs(sum(terms[0]) - sum(terms[-1])).mean(axis=1) <= _RESOLVED * p
        alphas = ((1 + shifts[:, None]) ** (shares - 1))[:, :, None]
        is_inflated = is_inflated | (alphas[..., 0] * (1 + shifts[:, None]) > _MOST_GROWTH)
        tables.append(p * np.log(alphas) + logdets[:, None, :] + distances[:, None, :] / alphas)
    if not is_resolved.any():
        return None

    table = np.concatenate(tables, axis=2)  # (lifts, shares, rows)
    means = table @ np.concatenate([fold.weights for fold in folds])
    means[~is_resolved[:, None] | is_inflated] = math.inf
    lift, share = np.unravel_index(np.argmin(means.round(6)), means.shape)
    best = Losses.of(folds, table[lift, share], 1 if cut == math.inf else 3, p)
    return Shrinkage(float(_LIFTS[lift]), float(shares[share])), best
