"""Repair many small matrices in batched calls. Each gets what it would get by itself."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, cast, eye, wide
from fspd_xp._repair import shrinkage as formulas
from fspd_xp._repair.floor import DEFAULT_SHARE, SLACK
from fspd_xp._repair.nearest.blocks import Blocks, outer_products
from fspd_xp._repair.nearest.small import solve_each
from fspd_xp._repair.options import RepairOptions, Stopping


class Batch(NamedTuple):
    """Repaired matrices, and host arrays with an entry for each."""

    matrix: Array
    eps: np.ndarray
    min_eigenvalue: np.ndarray
    alpha: np.ndarray
    mu: np.ndarray
    least_distance: np.ndarray
    converged: np.ndarray
    alone: np.ndarray  # whether it needs the care of a call of its own, and was left as it is


class _Survey(NamedTuple):
    eps: np.ndarray
    summary: formulas.Summary
    ill: np.ndarray
    alone: np.ndarray


def _survey(backend: Backend, stack: Array, options: RepairOptions) -> _Survey:
    xp, working, size = backend.xp, wide(stack), stack.shape[1]
    diagonal = xp.linalg.diagonal(working)
    variances = backend.to_host(diagonal)
    alone = ~np.all((variances > 1e-140) & (variances < 1e140), axis=1)
    if options.keep_diagonal:
        roots = xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
        working = xp.where(eye(backend, size) > 0, 1.0, working / outer_products(roots))
        variances = np.ones_like(variances)
    eps = DEFAULT_SHARE * np.abs(np.median(variances, axis=1)) + alone
    eps = eps if options.eps is None else np.full(len(variances), options.eps)
    values = backend.to_host(backend.eigvalsh(working))
    radius = backend.to_host(xp.max(xp.sum(xp.abs(working), axis=2), axis=1))
    with np.errstate(over="ignore", invalid="ignore"):
        norm = np.minimum(radius, np.linalg.norm(values, axis=1))
        margin = 4 * float(xp.finfo(stack.dtype).eps + np.finfo(float).eps) * np.maximum(norm, eps)
        alone |= ~(margin < eps / 100) | (not isinstance(options.mu, str) and options.mu <= eps)
    values[alone], margin[alone] = 1.0, 0.0
    ill = (values[:, 0] < eps * (1 - SLACK)) & ~alone
    safe = np.where(ill, values[:, 0] - margin, eps)
    summary = formulas.Summary(values[:, 0], values[:, -1], values.mean(1), values.var(1), safe)
    return _Survey(eps, summary, ill, alone)


def shrink_all(backend: Backend, stack: Array, options: RepairOptions) -> Batch:
    """The closed form."""
    xp, identity = backend.xp, eye(backend, stack.shape[1])
    eps, summary, ill, alone = _survey(backend, stack, options)
    mu = formulas.choose_mu(1.0 if options.keep_diagonal else options.mu, summary, eps)
    mu = np.where(ill, mu, np.inf)
    step = formulas.shrinkage(mu, summary.safe_smallest, eps)
    alpha, shift = (backend.asarray(part)[:, None, None] for part in (step.alpha, step.shift))
    if options.keep_diagonal:
        matrix = xp.where(identity > 0, wide(stack), alpha * wide(stack))
    else:
        matrix = alpha * wide(stack) + shift * identity
    unknown, mu = np.full(ill.size, np.nan), np.where(ill, mu, np.nan)
    matrix, done = cast(matrix, stack.dtype), np.ones_like(ill)
    return Batch(matrix, eps, summary.smallest, step.alpha, mu, unknown, done, alone)


def nearest_of_all(backend: Backend, stack: Array, options: RepairOptions) -> Batch:
    """The nearest matrices, by the solver of small components."""
    xp, identity = backend.xp, eye(backend, stack.shape[1])
    eps, summary, ill, alone = _survey(backend, stack, options)
    least, converged = np.zeros(ill.size), np.ones_like(ill)
    if ill.any():
        target = wide(xp.take(stack, backend.asarray(np.flatnonzero(ill)), axis=0))
        floor, anchor = backend.asarray(eps[ill])[:, None, None] * identity, None
        give = xp.maximum(cast(target != 0, xp.float64), identity)
        if options.keep_diagonal:
            give, floor, anchor = give - identity, floor * target, target * identity
        blocks, stopping = Blocks(target, give, floor, anchor), options.nearest or Stopping()
        found, _, least[ill], converged[ill], _ = solve_each(backend, blocks, stopping, stack.dtype)
        found, tiny = cast(found, stack.dtype), float(xp.finfo(stack.dtype).smallest_normal)
        found = xp.where((found == 0) & (target != 0), tiny, found)
        source = np.where(ill, ill.size + np.cumsum(ill) - 1, np.arange(ill.size))
        stack = xp.take(xp.concat([stack, found]), backend.asarray(source), axis=0)
    alpha, mu = np.where(ill, np.nan, 1.0), np.full(ill.size, np.nan)
    return Batch(stack, eps, summary.smallest, alpha, mu, least, converged, alone)
