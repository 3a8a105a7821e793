"""Build the estimate that a method was tuned for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fspd_xp._backend import Array, cast
from fspd_xp._matrix import Structured
from fspd_xp._methods.base import CrossValidation, Described, Method, Tuned
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.assemble import assemble
from fspd_xp._sample.complete import ReadySample
from fspd_xp._sample.places import Places
from fspd_xp._sample.problem import Problem


@dataclass(frozen=True)
class FirstStage:
    """An estimate on the working scale, and how it came about."""

    estimate: Structured
    method: Described | None = None
    cv: CrossValidation | None = None
    scale: Array | None = None  # standard deviations, if the working scale is the correlation's
    thin_pairs: int = 0
    #: For data with gaps, F such that FFᵀ is each pair's overlap as a share of what is enough.
    overlaps: Array | None = None
    n_rows: int | None = None
    semidefinite: bool = False  # by construction
    known_floor: float = 0.0  # see `Entries`


def build(tuned: Tuned, problem: Problem) -> FirstStage:
    """Assemble the entries, in the result's dtype and on the working scale."""
    runner = problem.runner
    matrix = assemble(tuned.entries, problem.unit, problem.sparse, runner)
    matrix = matrix.astype(problem.dtype)
    loadings = tuned.loadings
    if loadings is not None:
        loadings = cast(loadings * math.sqrt(problem.unit), problem.dtype)
    elif problem.scale is not None and tuned.entries.has_sample_variances:
        # Correlations have a diagonal of exactly 1.
        matrix = matrix.disposable().rebuilt(1.0, runner.backend.xp.ones_like(problem.scale))
    return FirstStage(
        estimate=Structured(matrix, loadings),
        method=tuned.method,
        cv=tuned.cv,
        scale=problem.scale,
        thin_pairs=problem.thin_pairs,
        overlaps=None if tuned.entries.is_semidefinite else problem.sample.thin_overlaps(),
        n_rows=problem.sample.n,
        semidefinite=tuned.entries.is_semidefinite,
        known_floor=tuned.entries.known_floor * problem.unit,
    )


def on_ready_matrix(
    stage: FirstStage, method: Method, places: Places, sparse: bool, runner: Runner
) -> FirstStage:
    """Apply a method to a covariance matrix whose data is not at hand."""
    if method._needs_data:
        raise ValueError(
            f"x is a ready matrix, and {method} needs the data. Pass the observations, or a method "
            "with nothing to estimate, such as Threshold(value=0.1) or Band(10)."
        )
    part = stage.estimate.part
    problem = Problem(
        ReadySample(runner.backend, 1, part.dense()), runner, part.dtype, places, sparse=sparse
    )
    return replace(build(method._tune(problem), problem), scale=stage.scale, n_rows=None)
