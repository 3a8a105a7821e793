"""Plan the shrinkage: one for the whole matrix, or one for each connected component."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, as_float64
from fspd_xp._errors import warn
from fspd_xp._linalg.spectrum import Eigenvalue, Spectrum
from fspd_xp._matrix import Symmetric
from fspd_xp._repair import shrinkage as formulas
from fspd_xp._repair.floor import SLACK, is_below

_TOLERANCE = 1e-10
#: γₚ only places μ, and no value of μ is unsafe. Its error goes as the square of this residual.
_LARGEST_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Plan:
    """A repair, ready to apply. `factor` and `shift` are numbers, or have one entry a variable."""

    smallest: float
    solver: str
    factor: float | Array | None = None  # None if the matrix needs no repair
    shift: float | Array = 0.0
    alpha: float = 1.0
    mu: float | None = None


def smallest_eigenvalue(spectrum: Spectrum, eps: float) -> Eigenvalue:
    """Find the smallest eigenvalue γ₁, to an error that is small beside the norm and the floor."""
    end = spectrum.smallest(min(_TOLERANCE, SLACK * eps / max(spectrum.matrix.norm, eps)), eps)
    loose = not end.converged or end.error > 0.1 * max(eps, eps - end.value)
    if loose and end.value - end.error < eps:
        warn(
            f"{end.solver_name} did not converge in {end.iterations:,} iterations, and the matrix "
            "is too large for a direct solver. The repair uses the bound "
            f"{end.value - end.error:.4g} for the smallest eigenvalue, which is about "
            f"{end.value:.4g}: safe, but it may shrink more than needed."
        )
    return end


def summarise(
    spectrum: Spectrum, end: Eigenvalue, mu: str | float, margin: float
) -> formulas.Summary:
    """Collect the numbers that `mu` needs. γₚ is only computed if it can matter."""
    # The eigenvalues' mean and variance follow from the traces of A and A².
    diagonal, _, squares = spectrum.matrix.rows
    mean = float(diagonal.mean())
    variance = float(np.mean((diagonal - mean) ** 2 + squares))

    def with_largest(largest: float) -> formulas.Summary:
        numbers = (end.value, largest, mean, variance, end.value - end.error - margin)
        return formulas.Summary(*(np.array([number]) for number in numbers))

    # With "sf", μ is the larger of two values. A bound on γₚ often shows which.
    bounded = with_largest(-spectrum.gershgorin(-1.0))
    if mu == "spectral" or (
        mu == "sf" and formulas.spectral_mu(bounded, 0) > formulas.frobenius_mu(bounded)
    ):
        return with_largest(spectrum.largest(_LARGEST_TOLERANCE).value)
    return bounded


def plan_whole(spectrum: Spectrum, eps: float, mu: str | float, margin: float) -> Plan:
    """Plan the paper's repair: one α and one μ for the whole matrix."""
    end = smallest_eigenvalue(spectrum, eps)
    if not is_below(end.value - end.error, eps):
        return Plan(end.value, end.basis)
    summary = summarise(spectrum, end, mu, margin)
    step = formulas.shrinkage(formulas.choose_mu(mu, summary, eps), summary.safe_smallest, eps)
    alpha = step.alpha.item()
    value = step.mu.item()
    return Plan(end.value, end.basis, alpha, step.shift.item(), alpha, value)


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
