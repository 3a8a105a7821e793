"""Build the estimate that a method was tuned for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fspd_xp._backend import Array, cast, zeros
from fspd_xp._matrix import Structured
from fspd_xp._methods.base import CrossValidation, Described, Method, Tuned
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.assemble import assemble
from fspd_xp._sample.moments import is_gappy
from fspd_xp._sample.places import Places
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.sample import ReadySample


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


def build(tuned: Tuned, problem: Problem) -> FirstStage:
    """Assemble the entries, in the result's dtype and on the working scale."""
    runner, unit, loadings = problem.runner, problem.unit, tuned.loadings
    matrix = assemble(tuned.entries, unit, problem.sparse, runner, tuned.listed).astype(
        problem.dtype
    )
    if loadings is not None:
        loadings = cast(loadings * math.sqrt(unit), problem.dtype)
    elif problem.scale is not None:
        matrix = matrix.disposable().rebuilt(1.0, zeros(runner.backend, matrix.size) + 1)
    sample = problem.sample
    overlaps = sample.thin_overlaps() if is_gappy(sample) else None
    estimate, account = Structured(matrix, loadings), (problem.thin_pairs, overlaps, sample.n)
    semidefinite = tuned.entries.is_semidefinite
    return FirstStage(estimate, tuned.method, tuned.cv, problem.scale, *account, semidefinite)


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
        ReadySample(runner.backend, part.dense(), n=1), runner, part.dtype, places, sparse=sparse
    )
    return replace(build(method._tune(problem), problem), scale=stage.scale, n_rows=None)
