"""Plan a shrinkage for each connected component of the support."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import as_float64
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import Symmetric
from fspd_xp._repair import shrinkage as formulas
from fspd_xp._repair.floor import SLACK, is_below
from fspd_xp._repair.plan import Plan, plan_whole, smallest_eigenvalue

_BATCH_ELEMENTS = 1 << 22


def equal_sized(
    component: np.ndarray, most_batched: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Components in batches of one size: their numbers (m,), and their variables (m, size).

    Components larger than `most_batched` come one at a time.
    """
    sizes = np.bincount(component)
    by_component = np.argsort(component, kind="stable")
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        numbers = np.flatnonzero(sizes == size)
        step = max(1, _BATCH_ELEMENTS // size**2) if size <= most_batched else 1
        for batch in np.split(numbers, range(step, numbers.size, step)):
            yield batch, by_component[starts[batch, None] + np.arange(size)]


def _extremes(spectrum: Spectrum, component: np.ndarray, eps: float) -> tuple[np.ndarray, str]:
    """Rows γ₁, γₚ and the error of γ₁, with a column for each component; and the weakest solver."""
    matrix = spectrum.matrix
    backend = spectrum.backend
    table = np.zeros((3, component.max() + 1))
    solver = "eigvalsh"
    for numbers, members in equal_sized(component, _limits.EIGVALSH_UP_TO):
        if members.shape[1] <= _limits.EIGVALSH_UP_TO:
            values = backend.eigvalsh(as_float64(matrix.blocks(members)))
            table[:2, numbers] = backend.to_host(backend.xp.stack([values[:, 0], values[:, -1]]))
        else:
            block = spectrum.of(matrix.submatrix(members[0]))
            end = smallest_eigenvalue(block, eps)
            table[:, numbers[0]] = end.value, block.largest(SLACK).value, end.error
            solver = solver if end.solver == "eigvalsh" else end.basis
    return table, solver


def _moments(matrix: Symmetric, component: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each component's eigenvalues."""
    sizes = np.bincount(component)
    diagonal, _, squares = matrix.rows
    mean = np.bincount(component, diagonal) / sizes
    return mean, np.bincount(component, (diagonal - mean[component]) ** 2 + squares) / sizes


def plan_blockwise(spectrum: Spectrum, eps: float, mu: str | float, margin: float) -> Plan:
    """Give each component its own α, and leave those above the floor alone."""
    matrix = spectrum.matrix
    backend = spectrum.backend
    component = matrix.components()
    if component.max() == 0:
        return plan_whole(spectrum, eps, mu, margin)
    (smallest, largest, error), solver = _extremes(spectrum, component, eps)
    healthy = ~is_below(smallest - error, eps)
    if healthy.all():
        return Plan(float(smallest.min()), solver)
    safe = np.where(healthy, eps, smallest - error - margin)
    blocks = formulas.Summary(smallest, largest, *_moments(matrix, component), safe)
    ends = (smallest.min(keepdims=True), largest.max(keepdims=True))
    whole = formulas.Summary(
        *ends, *_moments(matrix, np.zeros_like(component)), safe.min(keepdims=True)
    )

    # With the whole matrix's μ and its own α, no block moves further than in the global repair.
    # A block's own μ nearly always does better still, and is taken where it does.
    own = formulas.choose_mu(mu, blocks, eps)
    shared = formulas.choose_mu(mu, whole, eps)
    own_distance, shared_distance = (
        formulas.squared_distance(formulas.shrinkage(choice, safe, eps), blocks)
        for choice in (own, shared)
    )
    step = formulas.shrinkage(np.where(own_distance <= shared_distance, own, shared), safe, eps)
    worst = np.lexsort((smallest, step.alpha))[0]
    factor = backend.asarray(step.alpha[component])
    shift = backend.asarray(step.shift[component])
    return Plan(
        float(smallest.min()),
        solver,
        factor,
        shift,
        float(step.alpha[worst]),
        float(step.mu[worst]),
    )
