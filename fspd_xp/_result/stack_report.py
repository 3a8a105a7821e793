"""Repair a batch of a stack, and judge each matrix by the rules for a single one."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, as_float64, backend_of, cast, eye
from fspd_xp._errors import ConvergenceError, warn
from fspd_xp._matrix import DenseMatrix
from fspd_xp._repair import stacks
from fspd_xp._repair.nearest.blocks import outer_products
from fspd_xp._repair.options import RepairOptions
from fspd_xp._repair.stacks import Account
from fspd_xp._result.stacks import Outline
from fspd_xp._result.warnings import (
    IMPOSSIBLE,
    LEAST_KEPT,
    NOISY_SHARE,
    Variances,
    is_nearly_dense,
    near_floor_level,
)


class Changes(NamedTuple):
    """What the repair did to each matrix, on the host."""

    distance: np.ndarray
    correlations_kept: np.ndarray
    #: Of the input: its largest correlation, and its non-zeros off the diagonal.
    strongest: np.ndarray
    nonzeros: np.ndarray
    variances_before: np.ndarray
    variances_after: np.ndarray


def measure_each(backend: Backend, before: Array, after: Array, scale: Array | None) -> Changes:
    """Compare two stacks. Variables that had no positive variance have no correlations."""
    xp = backend.xp
    before = as_float64(before)
    after = as_float64(after)
    off_diagonal = 1 - eye(backend, before.shape[1])
    has_variance = xp.linalg.diagonal(before) > 0

    def squared_correlations(stack: Array) -> Array:
        to_unit = xp.where(has_variance, xp.linalg.diagonal(stack), np.inf) ** -0.5
        return (stack * outer_products(to_unit)) ** 2 * off_diagonal

    squares = squared_correlations(before)
    change = after - before if scale is None else (after - before) * outer_products(scale)
    totals = [
        xp.sum(change**2, axis=(1, 2)),
        xp.sum(squares, axis=(1, 2)),
        xp.sum(squared_correlations(after), axis=(1, 2)),
        xp.max(squares, axis=(1, 2)),
        as_float64(xp.count_nonzero(squares, axis=(1, 2))),
    ]
    moved, whole, left, strongest, nonzeros = backend.to_host(xp.stack(totals))
    kept = np.divide(left, whole, out=np.ones_like(whole), where=whole > 0)
    diagonals = backend.to_host(xp.stack([xp.linalg.diagonal(s) for s in (before, after)]))
    return Changes(np.sqrt(moved), np.sqrt(kept), np.sqrt(strongest), nonzeros, *diagonals)


def _noisy_levels(account: Account, changes: Changes, options: RepairOptions) -> np.ndarray:
    """Find the matrices whose inverse is mostly noise.

    Each gets the level of its small eigenvalues, and all others get 0.
    """
    variances = changes.variances_after
    level = near_floor_level(np.ones_like(variances) if options.keep_diagonal else variances)
    share = np.mean(account.eigenvalues_after < level[:, None], axis=1)
    is_noisy = (share > NOISY_SHARE) & (account.eps < level) & (changes.distance > 0)
    is_noisy &= is_nearly_dense(changes.nonzeros, variances.shape[1])
    return np.where(is_noisy, level, 0.0)


class Findings(NamedTuple):
    """What deserves a warning, with an entry for each of the matrices `numbers`."""

    numbers: np.ndarray
    is_zero: np.ndarray
    not_positive: np.ndarray
    impossible: np.ndarray
    lost_correlations: np.ndarray
    inflated: np.ndarray
    lost_unit: np.ndarray
    was_valid: np.ndarray
    noisy_level: np.ndarray
    unconverged: np.ndarray

    def among(self, mask: np.ndarray) -> Findings:
        """Keep some of the matrices."""
        return Findings._make(part[mask] for part in self)


_FAULTS = {
    "is_zero": "the variances were all zero, so their scale is made up",
    "not_positive": "a variance was not positive",
    "impossible": "the input has correlations beyond ±1",
}
_HARMS = {
    "lost_correlations": "under two thirds of the correlations were kept",
    "inflated": "variances grew by more than half",
    "lost_unit": "the unit diagonal is lost",
}


class Report(NamedTuple):
    """Repaired matrices, their fields of `StackResult`, and what was found in them."""

    matrices: Array
    fields: dict[str, Any]
    findings: Findings


def repair_batch(
    given: Array,
    numbers: np.ndarray,
    floors: np.ndarray,
    options: RepairOptions,
    outline: Outline,
    members: np.ndarray | None = None,
    scale: Array | None = None,
) -> Report:
    """Lift each of the (k, p, p) matrices `given` to its floor.

    If they are on the correlation scale, the (k, p) `scale` then takes them to the data's units.
    """
    backend = backend_of(given)
    solve = stacks.shrink_all
    if options.nearest is not None:
        is_small = given.shape[1] <= _limits.NEAREST_DENSE_UP_TO
        solve = stacks.nearest_of_all if is_small else stacks.defer_all
    batch = solve(backend, given, floors, options)
    for k in np.flatnonzero(batch.account.deferred).tolist():
        one = DenseMatrix(backend, given[k, ...])
        with naming(outline.name_of(numbers[k])):
            batch = stacks.with_one_repaired(batch, k, one, options, outline.labels_of(members))
    repaired, account = batch
    changes = measure_each(backend, given, repaired, scale)
    if scale is not None:
        repaired = cast(repaired * outer_products(scale), given.dtype)

    variances = Variances(changes.variances_before, changes.variances_after)
    is_zero = np.all(variances.before == 0, axis=1)
    findings = Findings(
        numbers,
        is_zero,
        not_positive=~variances.were_positive & ~is_zero,
        impossible=changes.strongest > IMPOSSIBLE,
        lost_correlations=changes.correlations_kept < LEAST_KEPT,
        inflated=variances.are_inflated | variances.swamped.any(axis=1),
        lost_unit=variances.unit_is_lost,
        was_valid=account.was_positive_definite,
        noisy_level=_noisy_levels(account, changes, options),
        unconverged=~account.converged & ~account.deferred,  # a deferred one has had its warning
    )
    of_account = ("eps", "min_eigenvalue", "alpha", "mu", "converged", "least_distance")
    fields = {name: getattr(account, name) for name in of_account}
    fields |= {"distance": changes.distance, "correlations_kept": changes.correlations_kept}
    return Report(repaired, fields, findings)


@contextlib.contextmanager
def naming(item: str) -> Iterator[None]:
    """Say in an error which item of the stack it is about."""
    try:
        yield
    except (ValueError, TypeError, ConvergenceError) as error:
        raise type(error)(f"In {item}: {error}") from None


def warn_of_stack(parts: Sequence[Findings], options: RepairOptions, outline: Outline) -> None:
    """Issue one warning, which counts the matrices with each finding."""
    found = Findings._make(map(np.concatenate, zip(*parts, strict=True)))
    if found.unconverged.any():
        warn("The search did not converge for every matrix: see converged. Raise max_iter.")
    is_faulty = np.any([getattr(found, name) for name in _FAULTS], axis=0)
    is_harmed = np.any([getattr(found, name) for name in _HARMS], axis=0)
    was_valid = is_harmed & found.was_valid
    levels = np.where(is_faulty | is_harmed, 0.0, found.noisy_level)
    masks = {text: getattr(found, name) for name, text in (_FAULTS | _HARMS).items()}
    masks["the input was already positive definite, though not up to eps,"] = was_valid
    masks["many eigenvalues are near the floor, so the inverse is mostly noise,"] = levels > 0
    texts = [
        f"{text} in {mask.sum():,} (first in matrix {outline.place_of(found.numbers[mask].min())})"
        for text, mask in masks.items()
        if mask.any()
    ]
    if not texts:
        return

    ways = []
    if is_faulty.any():
        ways.append("correcting or dropping those matrices")
    if options.caller == "fspd_stack":
        if found.inflated.any() and options.could_keep_diagonal:
            ways.append("keep_diagonal=True" + ("" if options.mu == "sf" else " without mu"))
        ways.append('method="pooled"')
    elif options.caller == "pooled":
        ways.append("a smaller eps")
    elif np.any(is_harmed & ~is_faulty):
        if options.could_keep_diagonal and not np.any(found.is_zero | found.not_positive):
            ways.append("keep_diagonal=True" + ("" if options.mu == "sf" else " without mu"))
        if was_valid.any():
            ways.append("a smaller eps")
        elif options.nearest is None:
            ways.append("nearest_stack")
    if levels.any():
        ways.append(f"eps={2 * levels.max():.2g}")
    advice = " or ".join(ways) or "checking those matrices"
    warn(f"The repair deserves a look: {'; '.join(texts)}. Try {advice}.")
