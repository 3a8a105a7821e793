"""Repair many small matrices in batched calls. Each gets what it would get by itself."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, as_float64, cast, eye, with_rows
from fspd_xp._errors import Labels
from fspd_xp._matrix import DenseMatrix, Structured
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair import floor
from fspd_xp._repair import shrinkage as formulas
from fspd_xp._repair.linear import repair_estimate
from fspd_xp._repair.nearest.blocks import Blocks, outer_products
from fspd_xp._repair.nearest.repair import nearest_estimate
from fspd_xp._repair.nearest.small import solve_blocks
from fspd_xp._repair.options import RepairOptions, Stopping

#: Beyond this range, the squares of variances leave that of float64.
_SMALLEST_VARIANCE = 1e-140
_LARGEST_VARIANCE = 1e140
#: The ratio of the least variance to the largest, below which a matrix counts as graded.
_GRADED = 1e-4


class Account(NamedTuple):
    """What a repair did to each matrix of a stack, as host arrays; see `StackResult`."""

    eps: np.ndarray
    min_eigenvalue: np.ndarray
    alpha: np.ndarray
    mu: np.ndarray
    least_distance: np.ndarray
    converged: np.ndarray
    was_positive_definite: np.ndarray
    #: All the eigenvalues before the repair, (k, p), on the scale of `eps`.
    eigenvalues: np.ndarray
    #: Whether it needs the care of a call of its own, and was left as it is.
    deferred: np.ndarray

    @property
    def eigenvalues_after(self) -> np.ndarray:
        """The (k, p) eigenvalues of the repaired matrices.

        They are exact for the closed form. The nearest repair of a dense matrix about clips them.
        """
        eps = self.eps[:, None]
        alpha = self.alpha[:, None]
        shrunk = eps + alpha * (self.eigenvalues - self.eigenvalues[:, :1])
        return np.where(np.isnan(alpha), np.maximum(self.eigenvalues, eps), shrunk)


class Batch(NamedTuple):
    """A (k, p, p) stack of repaired matrices, with the account of each."""

    matrix: Array
    account: Account


class _Survey(NamedTuple):
    account: Account  # as if nothing were repaired
    summary: formulas.Summary
    below_floor: np.ndarray


def batch_entries(backend: Backend) -> int:
    """Choose the number of entries in one batch of a stack."""
    if backend.threaded:
        return _limits.STACK_ENTRIES
    return min(_limits.STACK_ENTRIES_ON_DEVICE, backend.chunk_of(_limits.STACK_ENTRIES_ON_DEVICE))


def floors_of(variances: np.ndarray, options: RepairOptions) -> np.ndarray:
    """Each matrix's `eps`, from the (k, p) diagonals."""
    if options.eps is not None:
        return np.full(len(variances), options.eps)
    if options.keep_diagonal:
        return floor.default_floors(np.ones_like(variances))
    floors = floor.default_floors(variances)
    # A matrix of zeros has no scale of its own. The others tell more than a constant would.
    has_scale = np.any(variances != 0, axis=1)
    if has_scale.any():
        floors[~has_scale] = np.median(floors[has_scale])
    return floors


def _correlations(backend: Backend, stack: Array) -> Array:
    """Scale each matrix of a stack to a unit diagonal.

    Where a variance is not positive the result means nothing, and the matrix is deferred.
    """
    xp = backend.xp
    diagonal = as_float64(xp.linalg.diagonal(stack))
    roots = xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
    return xp.where(
        eye(backend, stack.shape[1]) > 0, 1.0, as_float64(stack) / outer_products(roots)
    )


def _survey(backend: Backend, stack: Array, eps: np.ndarray, options: RepairOptions) -> _Survey:
    xp = backend.xp
    count = stack.shape[0]
    variances = backend.to_host(as_float64(xp.linalg.diagonal(stack)))
    working = _correlations(backend, stack) if options.keep_diagonal else as_float64(stack)
    eigenvalues = backend.to_host(backend.eigvalsh(working))
    row_sums = backend.to_host(xp.max(xp.sum(xp.abs(working), axis=2), axis=1))

    precision = float(xp.finfo(stack.dtype).eps)
    with np.errstate(over="ignore", invalid="ignore"):
        norm = np.minimum(row_sums, np.linalg.norm(eigenvalues, axis=1))
        margin = floor.margin_for(precision, norm, eps)
        in_range = (variances > _SMALLEST_VARIANCE) & (variances < _LARGEST_VARIANCE)
        deferred = ~(in_range.all(axis=1) & (margin < eps / 100))
    if not isinstance(options.mu, str):
        deferred |= options.mu <= eps  # which is an error there
    smallest = eigenvalues[:, 0].copy()
    is_valid = smallest > margin
    # Large variances can drown a small eigenvalue in rounding. The correlations keep its sign.
    is_graded = variances.min(axis=1) < _GRADED * variances.max(axis=1)
    if (hidden := np.flatnonzero(~deferred & is_graded & (np.abs(smallest) <= margin))).size:
        scaled = _correlations(backend, xp.take(stack, backend.asarray(hidden), axis=0))
        lowest = backend.to_host(backend.eigvalsh(scaled))[:, 0]
        is_valid[hidden] = lowest > floor.margin_for(precision, stack.shape[1], 0.0)
    account = Account(
        eps=eps.copy(),
        min_eigenvalue=smallest,
        alpha=np.ones(count),
        mu=np.full(count, np.nan),
        least_distance=np.full(count, np.nan if options.nearest is None else 0.0),
        converged=np.ones(count, bool),
        was_positive_definite=is_valid,
        eigenvalues=eigenvalues,
        deferred=deferred,
    )

    # Harmless values in the place of the deferred matrices keep the batch finite.
    harmless = np.where(deferred[:, None], 1.0, eigenvalues)
    below_floor = ~deferred & floor.is_below(smallest, eps)
    summary = formulas.Summary(
        smallest=harmless[:, 0],
        largest=harmless[:, -1],
        mean=harmless.mean(axis=1),
        variance=harmless.var(axis=1),
        safe_smallest=np.where(below_floor, harmless[:, 0] - margin, eps),
    )
    return _Survey(account, summary, below_floor)


def shrink_all(backend: Backend, stack: Array, eps: np.ndarray, options: RepairOptions) -> Batch:
    """Repair each matrix of a (k, p, p) stack by the closed form, up to its own `eps`."""
    xp = backend.xp
    account, summary, below_floor = _survey(backend, stack, eps, options)
    mu = formulas.choose_mu(1.0 if options.keep_diagonal else options.mu, summary, eps)
    step = formulas.shrinkage(np.where(below_floor, mu, np.inf), summary.safe_smallest, eps)

    identity = eye(backend, stack.shape[1])
    shrunk = backend.asarray(step.alpha)[:, None, None] * as_float64(stack)
    if options.keep_diagonal:
        matrix = xp.where(identity > 0, as_float64(stack), shrunk)
    else:
        matrix = shrunk + backend.asarray(step.shift)[:, None, None] * identity
    account = account._replace(alpha=step.alpha, mu=np.where(below_floor, mu, np.nan))
    return Batch(cast(matrix, stack.dtype), account)


def nearest_of_all(
    backend: Backend, stack: Array, eps: np.ndarray, options: RepairOptions
) -> Batch:
    """The nearest matrices, by the solver of small components."""
    xp = backend.xp
    account, _, below_floor = _survey(backend, stack, eps, options)
    chosen = np.flatnonzero(below_floor)
    if not chosen.size:
        return Batch(xp.asarray(stack, copy=True), account)

    target = as_float64(xp.take(stack, backend.asarray(chosen), axis=0))
    identity = eye(backend, stack.shape[1])
    floors = backend.asarray(eps[chosen])[:, None, None] * identity
    inverse_weights = xp.maximum(cast(target != 0, xp.float64), identity)
    if options.keep_diagonal:
        blocks = Blocks(target, inverse_weights - identity, floors * target, target * identity)
    else:
        blocks = Blocks(target, inverse_weights, floors, None)
    stopping = options.nearest or Stopping()
    solved = solve_blocks(backend, blocks, stopping, stack.dtype)
    account.least_distance[chosen] = solved.lower_bounds
    account.converged[chosen] = solved.converged
    account.alpha[chosen] = np.nan

    # An entry that came out as exactly zero must stay in the support.
    found = cast(solved.matrices, stack.dtype)
    tiny = float(xp.finfo(stack.dtype).smallest_normal)
    found = xp.where((found == 0) & (target != 0), tiny, found)
    return Batch(with_rows(backend, stack, chosen, found), account)


def defer_all(backend: Backend, stack: Array, eps: np.ndarray, options: RepairOptions) -> Batch:
    """Leave every matrix to be repaired by itself, as is best for large ones."""
    account = _survey(backend, stack, eps, options).account
    account.deferred[:] = True
    return Batch(backend.xp.asarray(stack, copy=True), account)


def with_one_repaired(
    batch: Batch, k: int, given: DenseMatrix, options: RepairOptions, labels: Labels | None
) -> Batch:
    """The batch with its deferred matrix `k` repaired by itself."""
    backend = given.backend
    account = batch.account
    options = replace(options, eps=float(account.eps[k]))
    if options.nearest is None:
        done = repair_estimate(Structured(given), options, labels, sparse=False)
    else:
        done = nearest_estimate(Structured(given), options, labels, Runner(backend), sparse=False)
    account.min_eigenvalue[k] = done.plan.smallest
    account.alpha[k] = done.plan.alpha
    account.mu[k] = np.nan if done.plan.mu is None else done.plan.mu
    account.least_distance[k] = np.nan if done.least_distance is None else done.least_distance
    account.converged[k] = done.converged
    account.was_positive_definite[k] = floor.is_positive_definite(given, done.plan.smallest)
    matrix = done.estimate.export(sparse=False)
    return Batch(backend.assign(batch.matrix, (k, ...), matrix), account)
