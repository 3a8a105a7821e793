"""The passes of ``method="pooled"`` over a stack. `_methods/pooled.py` has the statistics."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._api.fspd_stack.job import StackJob, Tally, outlier_warnings
from fspd_xp._backend import Array, eye, zeros
from fspd_xp._errors import name_columns
from fspd_xp._inputs.data import as_data, describe_set_aside
from fspd_xp._inputs.folds import number_of_folds
from fspd_xp._methods import Named, pooled
from fspd_xp._repair.nearest.blocks import outer_products
from fspd_xp._result.stack_report import Findings, naming, warn_of_stack
from fspd_xp._result.warnings import FAR_SINGLE
from fspd_xp._sample.splits import contiguous_cv
from fspd_xp._sample.spread import Spread

_POOLED_FOLDS = 3


def fit_pooled(job: StackJob) -> None:
    """Run ``method="pooled"``, in four passes: for the pool, γ, w and the estimates."""
    sets = job.sets
    backend = sets.backend
    if unused := job.special_options:
        raise ValueError(f'{unused[0]} does not apply to method="pooled". Drop it.')
    if sets.n_rows.size < 2:
        raise ValueError('method="pooled" needs at least two data sets. For one, call fspd.')
    cv = job.request.cv
    if (n_folds := number_of_folds(cv)) is not None:
        cv = contiguous_cv(
            max(2, min(_POOLED_FOLDS, int(sets.n_rows.min()) // 2)) if cv is None else n_folds
        )

    def share(numbers: np.ndarray) -> tuple[Array, np.ndarray, dict[int, list[str]]]:
        z, spread, _ = job.centred(numbers)
        _check_for_pooling(job, numbers, spread)
        varying = np.count_nonzero(np.asarray(spread.squares) > 0, axis=0)
        return (
            backend.xp.sum(pooled.shares(backend, z), axis=0),
            varying,
            outlier_warnings(job, z, numbers, spread),
        )

    total = zeros(backend, (sets.outline.p,) * 2)
    n_varying = np.zeros(sets.outline.p, int)
    tally = Tally(sets.outline)
    for own, varying, outliers in job.each(share, "pooling"):
        total += own
        n_varying += varying
        for number, messages in outliers.items():
            # Pooling has no robust form, so that part of the advice would not work.
            tally.add(number, [text.replace(" or pass robust=True", "") for text in messages])
    if (lonely := np.flatnonzero(n_varying < 2)).size:
        names = name_columns(lonely, sets.outline.labels)
        raise ValueError(f"x varies in {names} in fewer than two data sets. Drop such columns.")
    tally.warn(f"{sets.n_rows.size:,} data sets")

    plain = pooled.Pool(backend, total)
    losses = sum(job.each(lambda some: plain.smoothing_losses(job.centred(some).z), "targets"))
    pool = replace(plain, smoothing=float(pooled.SMOOTHINGS[np.argmin(losses)]))
    sizes = np.zeros(sets.n_rows.size)

    def weight_losses(numbers: np.ndarray) -> np.ndarray:
        splits = job.splits(numbers[0], cv)
        splits = splits.with_margins() if splits.is_contiguous else splits
        losses, sizes[numbers] = pool.weight_losses(job.centred(numbers).z, splits)
        return losses

    weight = float(pooled.WEIGHTS[np.argmin(sum(job.each(weight_losses, "cross-validation")))])

    def estimate(numbers: np.ndarray) -> tuple[np.ndarray, Array, dict[str, Any], Findings | None]:
        z, spread, _ = job.centred(numbers)
        matrices = _with_own_variances(job, pool.estimates(z, weight, sizes[numbers]), z)
        if job.options.eps is None:
            return numbers, *_without_repair(job, matrices, spread), None
        # Its small eigenvalues are no noise, however few rows a data set has.
        return numbers, *job.repaired(matrices, numbers, sets.outline.p + 1, spread)

    findings = []
    for numbers, matrices, fields, found in job.each(estimate, "estimates"):
        job.collector.add(
            numbers, matrices, fields | {"method": Named("pooled", weight), "value": weight}
        )
        findings += [found] if found else []
    if findings:
        warn_of_stack(findings, replace(job.options, caller="pooled"), sets.outline)


def _with_own_variances(job: StackJob, matrices: Array, z: Array) -> Array:
    """Give data sets their sample's variances, if asked to or if pooling has swamped most of them.

    A set's size c is a mean over all directions. So one noisy channel of one trial would multiply
    the variances of all that trial's other channels.
    """
    xp = job.sets.backend.xp
    _, n, p = z.shape
    own = xp.sum(z * z, axis=1) / (n - 1)
    ratios = xp.linalg.diagonal(matrices) / xp.where(own > 0, own, math.nan)
    is_swamped = 2 * xp.count_nonzero(ratios > FAR_SINGLE, axis=1)[:, None] > p
    keeps = (is_swamped | job.options.keep_diagonal) & (own > 0)
    return matrices * outer_products(xp.where(keeps, ratios, 1.0) ** -0.5)


def _check_for_pooling(job: StackJob, numbers: np.ndarray, spread: Spread) -> None:
    """Refuse a data set that is not finite, or lacks a spread that is divided by."""
    variances = np.asarray(spread.squares)
    divides = job.request.standardize or job.options.keep_diagonal
    varies = (np.all if divides else np.any)(variances > 0, axis=1)
    if (bad := np.flatnonzero(~(np.all(variances < 1e300, axis=1) & varies))).size:
        number = int(numbers[bad[0]])
        with naming(job.sets.outline.name_of(number)):
            data = as_data(job.sets.table(number))  # which names a value that is not finite
            if data.columns.has_set_aside:
                raise ValueError(f"{describe_set_aside(data.columns)}. Leave that data set out.")
            raise ValueError("The variances are beyond the range of float64. Change the units.")


def _without_repair(job: StackJob, matrices: Array, spread: Spread) -> tuple[Array, dict[str, Any]]:
    """Finish matrices that are positive definite by construction, with room for rounding."""
    backend = job.sets.backend
    xp = backend.xp
    p = matrices.shape[1]
    # Rounding the entries moves no eigenvalue of the correlations by more than p / 2 ulps.
    room = 2 * p * float(xp.finfo(job.sets.dtype).eps)
    matrices = matrices * (1 - 2 * room * (1 - eye(backend, p)))
    ends = backend.to_host(backend.eigvalsh(matrices))
    variances = backend.to_host(xp.linalg.diagonal(matrices))
    floors = np.maximum(ends[:, 0] - room * variances.max(axis=1), room * variances.min(axis=1))
    if job.options.keep_diagonal:  # then `eps` is on the correlation scale
        floors /= variances.max(axis=1)
    if job.request.standardize:
        matrices = matrices * outer_products(backend.asarray(spread.variance**0.5))
    return matrices, {
        "eps": floors,
        "min_eigenvalue": ends[:, 0],
        "alpha": 1.0,
        "distance": 0.0,
        "correlations_kept": 1.0,
    }
