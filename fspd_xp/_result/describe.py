"""A result in a few lines: what was done, and what it cost."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from fspd_xp._backend import is_sparse
from fspd_xp._errors import Labels, name_of
from fspd_xp._matrix import FactorMatrix

if TYPE_CHECKING:
    from fspd_xp._result.result import Result


#: A line's heading and its text.
_Line = tuple[str, str]


def describe(result: Result) -> str:
    """The text of ``repr(result)``."""
    matrix = result._backend_matrix
    p = matrix.shape[0]
    form = "sparse" if is_sparse(matrix) else "dense"
    if isinstance(matrix, FactorMatrix):
        form = "factors + sparse"
    head = f"Result: {p:,} x {p:,}, {form}, {str(matrix.dtype).rpartition('.')[2]}"
    lines = [*_estimate(result), *_repair(result), *_data(result), *_trials(result)]
    return "\n".join([head, *(f"  {key:<21} {text}" for key, text in lines)])


def _estimate(result: Result) -> Iterator[_Line]:
    part = " (residual part)" if result.method and result.method._has_factors else ""
    scale = " (correlation scale)" if result._correlation_scale else ""
    if result.method is not None:
        tried = len(result.trials) or (len(result.cv.grid) if result.cv else 0)
        yield "method", f"{result.method}" + (f", of {tried} cross-validated" if tried else "")
        loadings = result._steps.loadings
        if words := result.method._in_words(0 if loadings is None else loadings.shape[1]):
            yield "made of", words
    yield "density", f"{100 * result.density:.3g}%{part}"
    before = f"{result.min_eigenvalue:.4g}{part}"
    if result.eps is None:
        yield "smallest eigenvalue", f"{before}{scale}, not repaired"
    else:
        verb = "already above" if result.min_eigenvalue >= result.eps else "raised to"
        yield "smallest eigenvalue", f"{before}, {verb} eps = {result.eps:.4g}{scale}"
        yield "floor established by", str(result.verified)


def _repair(result: Result) -> Iterator[_Line]:
    if result.mu is not None and not math.isnan(result.mu):
        growth = f"typical variance x {result.variance_growth:.3g}"
        yield "shrinkage", f"alpha = {result.alpha:.4g}, mu = {result.mu:.4g}; {growth}"
    if (change := result.change) and change.distance:
        least = change.least_distance
        bound = "" if least is None else f" (none is nearer than {least:.4g})"
        kept = f"{change.correlations_kept:.1%} of the correlations kept"
        yield "moved by", f"{change.distance:.4g}{bound}; {kept}"
        for row, column, before, after in change.largest[:1]:
            pair = f"correlation of {row!r} and {column!r}"
            yield "largest change", f"{pair}, from {before:.3g} to {after:.3g}"
    if result.iterations:
        yield "iterations", f"{result.iterations}{'' if result.converged else ', NOT converged'}"


def _data(result: Result) -> Iterator[_Line]:
    settings = result.settings
    # After the paper's repair alone, the line on the shrinkage has said as much.
    if result.variance_ratio and not math.isclose(
        result.variance_ratio, result.variance_growth, rel_tol=0.005
    ):
        yield "variances", f"typically {result.variance_ratio:.3g} times the sample's"
    if result._n_set_aside:
        yield "set aside", f"{result._n_set_aside:,} column(s) without spread, which have no links"
    if result.rows_dropped and "weights" in settings:
        also = " or a gap" if settings.get("missing") == "drop" else ""
        yield "weights", f"{result.rows_dropped:,} rows dropped, for a weight of zero{also}"
    elif result.rows_dropped:
        yield "missing values", f"{result.rows_dropped:,} rows dropped"
    if result.gaps_filled:
        yield "missing values", f'{result.gaps_filled:,} filled in, by missing="fill"'
    if result.thin_pairs:
        yield "missing values", f"{result.thin_pairs:,} pairs with too little overlap"
    if result.wild_cells is not None:
        yield "wild cells", _wild_cells(result.wild_cells, result.labels)
    if isinstance(settings.get("cv"), str):
        yield "folds", "contiguous, for rows in time order"


def _wild_cells(counts: np.ndarray, labels: Labels | None) -> str:
    if not counts.any():
        return "none"
    most = [i for i in np.argsort(-counts, kind="stable")[:3].tolist() if counts[i]]
    listed = ", ".join(f"{name_of(i, labels)} ({counts[i]:,})" for i in most)
    return f"{counts.sum():,} changed; most in column {listed}"


def _trials(result: Result) -> Iterator[_Line]:
    """The best candidate of each family that "auto" tried."""
    for rank, family in enumerate(dict.fromkeys(trial.family for trial in result.trials)):
        best = next(trial for trial in result.trials if trial.family == family)
        basis = ""
        if not best.folds:
            basis = " (on a sample of the variables)"
        elif best.folds < result.trials[0].folds:
            basis = " (on fewer folds)"
        yield "" if rank else "held-out loss", f"{best.loss:8.4f}  {family}{basis}"
