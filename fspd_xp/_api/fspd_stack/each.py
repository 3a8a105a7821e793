"""Fit each data set of a stack as `fspd` would: in batches where that gives the same."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fspd_xp import _limits
from fspd_xp._api.fspd import fspd
from fspd_xp._api.fspd_stack.job import StackJob, Tally, outlier_warnings
from fspd_xp._api.settings import repair_keywords
from fspd_xp._backend import to_host
from fspd_xp._backend.operands import dense_values, moved
from fspd_xp._errors import holding_warnings
from fspd_xp._inputs.stacks import DataSets
from fspd_xp._methods import Method, Threshold
from fspd_xp._methods.threshold.batched import threshold_each
from fspd_xp._result.stack_report import Report, naming, warn_of_stack
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.data import Data
from fspd_xp._sample.dependence import warn_of_leaking_folds
from fspd_xp._sample.spread import Spread

#: So many evenly spread data sets are checked for rows that depend on each other.
_CHECKED = 5


def fit_each(job: StackJob) -> None:
    """Fit every data set as `fspd` would: in batches where that gives the same, and else singly."""
    sets = job.sets
    method = job.request.method
    count = sets.n_rows.size
    left = np.ones(count, bool)
    tally = Tally(sets.outline)
    if (
        method is not None
        and method._runs_in_batches
        and not job.special_options
        and 1 < sets.outline.p <= _limits.EIGVALSH_UP_TO
    ):
        findings = []
        for found in job.each(
            functools.partial(_thresholded, job, cast(Threshold, method)), "data sets"
        ):
            if found is None:
                continue
            report, outliers = found
            numbers = report.findings.numbers
            job.collector.add(numbers, report.matrices, report.fields)
            findings.append(report.findings)
            left[numbers] = False
            for number, messages in outliers.items():
                tally.add(number, messages)
        if findings and not job.options.fixes_shrinkage:
            warn_of_stack(findings, job.options, sets.outline)
        if findings and method._needs_folds:
            _check_folds(job, np.flatnonzero(~left))

    rest = np.flatnonzero(left).tolist()
    weights = _weights_of_each(job.request.weights, sets)
    with job.runner.bar(rest, len(rest), "data sets") as singles:
        for number in singles:
            with holding_warnings() as messages, naming(sets.outline.name_of(number)):
                _fit_one(job, number, weights[number])
            tally.add(number, messages)
    tally.warn(f"{count:,} data sets")


def _thresholded(
    job: StackJob, method: Threshold, numbers: np.ndarray
) -> tuple[Report, dict[int, list[str]]] | None:
    """Fit the plain data sets of a batch. Also give the warnings of outliers, by data set."""
    backend = job.sets.backend
    xp = backend.xp
    z, spread, is_plain = job.centred(numbers)
    _, n, p = z.shape
    if n == p:  # `fspd` must tell a symmetric one from data
        values = job.sets.read(numbers)
        asymmetry = xp.sum(xp.abs(values - xp.matrix_transpose(values)), axis=(1, 2))
        is_plain &= backend.to_host(asymmetry) > 0.1 * np.sum(np.asarray(spread.variation), axis=1)
    if not is_plain.any():
        return None
    if not is_plain.all():
        numbers = numbers[is_plain]
        z = xp.take(z, backend.asarray(np.flatnonzero(is_plain)), axis=0)
        spread = Spread._make(part[is_plain] for part in spread)

    splits = job.splits(numbers[0], job.request.cv) if method._needs_folds else None
    variances = np.ones((numbers.size, p)) if job.request.standardize else spread.variance
    matrices, values = threshold_each(
        backend, method, z, backend.asarray(variances), splits, job.sets.dtype
    )
    report = job.repaired(matrices, numbers, n, spread)
    tuned = [replace(method, value=value) for value in values.tolist()]
    report.fields.update(method=tuned, value=values)
    return report, outlier_warnings(job, z, numbers, spread)


def _check_folds(job: StackJob, numbers: np.ndarray) -> None:
    """Warn if the folds leak. Data sets of one stack are alike in that, so a few will tell."""
    checked = numbers[:: -(-numbers.size // _CHECKED)]
    tally = Tally(job.sets.outline)
    for number, values in zip(checked.tolist(), job.sets.on_host(checked), strict=True):
        with holding_warnings() as messages:
            data = Data(values, Columns.all_fitted(values.shape[1]))
            warn_of_leaking_folds(data, job.splits(number, job.request.cv))
        tally.add(number, messages)
    tally.warn(f"the {checked.size} data sets that were checked")


def _weights_of_each(weights: Any, sets: DataSets) -> Sequence[Any]:
    """Give each data set its weights, of which the user may have given one vector for all."""
    count = sets.n_rows.size
    if weights is None:
        return [None] * count
    if (
        isinstance(weights, list | tuple)
        and sets.outline.shape == (len(weights),)
        and hasattr(weights[0], "__len__")
    ):
        return weights
    values = to_host(dense_values(weights, "weights"))
    if values.ndim == 1:
        return [weights] * count
    if values.shape[:-1] != sets.outline.shape:
        raise ValueError(
            f"weights must have shape (n,), or {sets.outline.shape} and then n, not {values.shape}."
        )
    return list(values.reshape(count, -1))


def _fit_one(job: StackJob, number: int, weights: Any) -> None:
    request = job.request
    passed_on = ("standardize", "robust", "positions", "cv", "seed", "missing", "backend", "n_jobs")
    result = fspd(
        job.sets.table(number),
        request.method or "auto",
        repair="linear" if job.options.nearest is None else "nearest",
        weights=weights,
        progress=False,
        **repair_keywords(job.options),
        **{name: getattr(request, name) for name in passed_on},
    )
    assert result.change is not None
    fields = {name: getattr(result, name) for name in ("eps", "min_eigenvalue", "alpha", "mu")}
    fields |= {
        name: getattr(result.change, name)
        for name in ("distance", "correlations_kept", "least_distance")
    }
    fields = {name: np.nan if value is None else value for name, value in fields.items()}
    fields |= {
        "converged": result.converged,
        "method": [result.method],
        "value": _value_of(result.method),
    }
    job.collector.add(np.array([number]), moved(job.sets.backend, result.matrix)[None, ...], fields)


def _value_of(method: Method | None) -> float:
    """Find a tuned method's threshold or width. NaN if it has neither."""
    own = getattr(method, "residual", method)
    return float(getattr(own, "value", getattr(own, "width", np.nan)))
