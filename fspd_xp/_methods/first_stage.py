"""Build the estimate that a method was tuned for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp._backend import Array, cast
from fspd_xp._matrix import Structured
from fspd_xp._methods.base import CrossValidation, Described, Method, Tuned
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.assemble import assemble
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.complete import PrecomputedSample
from fspd_xp._sample.places import Places
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.spread import Spread


@dataclass(frozen=True)
class FirstStage:
    """An estimate before its repair, on the working scale, and how it came about."""

    estimate: Structured
    columns: Columns
    method: Described | None = None  # None for a precomputed matrix, which is the user's own
    cv: CrossValidation | None = None
    sparse: bool = False  # whether the result will be
    scale: Array | None = None  # standard deviations, if the working scale is the correlation's
    #: Of the data, and its number of rows.
    spread: Spread | None = None
    n_rows: int | None = None
    thin_pairs: int = 0
    #: With missing values, F such that FFᵀ is each pair's overlap as a share of what is enough.
    overlaps: Array | None = None

    @property
    def location(self) -> np.ndarray | None:
        """The means of all the user's columns, on the host. None if there was no data."""
        if self.spread is None:
            return None
        return self.columns.widen(self.spread.mean, self.columns.levels)

    def variance_ratios(self, variances: np.ndarray) -> np.ndarray | None:
        """Divide variances on the working scale by the sample's. None if there was no data."""
        if self.spread is None or not np.all(self.spread.variance > 0):
            return None
        return variances if self.scale is not None else np.asarray(variances / self.spread.variance)


def build(tuned: Tuned, problem: Problem) -> FirstStage:
    """Assemble the entries, in the result's dtype and on the working scale."""
    runner = problem.runner
    matrix = assemble(tuned.entries, problem.unit, problem.sparse, runner)
    if tuned.among is not None:
        matrix = matrix.submatrix(tuned.among)
    matrix = matrix.astype(problem.dtype)
    loadings = tuned.loadings
    if loadings is not None:
        loadings = cast(loadings * math.sqrt(problem.unit), problem.dtype)
    elif problem.scale is not None and tuned.entries.has_sample_variances:
        # Correlations have a diagonal of exactly 1.
        matrix = matrix.disposable().rebuilt(1.0, runner.backend.xp.ones_like(problem.scale))
    return FirstStage(
        estimate=Structured(matrix, loadings, tuned.entries.known_floor * problem.unit),
        columns=problem.columns,
        sparse=problem.sparse,
        spread=problem.spread,
        method=tuned.method,
        cv=tuned.cv,
        scale=problem.scale,
        thin_pairs=problem.thin_pairs,
        overlaps=None if tuned.entries.known_floor >= 0 else problem.sample.thin_overlaps(),
        n_rows=problem.sample.n,
    )


def apply_to_precomputed(
    stage: FirstStage, method: Method, places: Places, runner: Runner
) -> FirstStage:
    """Apply a method to a covariance matrix whose data is not at hand."""
    if method._needs_data:
        raise ValueError(
            f"x is a precomputed matrix, and {method} needs the data. Pass the observations, or a "
            "method with nothing to estimate, such as Threshold(value=0.1) or Band(10)."
        )
    part = stage.estimate.part
    sample = PrecomputedSample(runner.backend, 1, part.dense())
    problem = Problem(sample, runner, part.dtype, stage.columns, places, sparse=stage.sparse)
    return replace(build(method._tune(problem), problem), scale=stage.scale, n_rows=None)
