"""Plan one shrinkage for the whole matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array
from fspd_xp._errors import warn
from fspd_xp._linalg.spectrum import Eigenvalue, Spectrum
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
    """γ₁, with an error that is small beside both the norm and the floor."""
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
    """The numbers that `mu` needs. γₚ is only computed if it can matter."""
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
    """The paper's repair."""
    end = smallest_eigenvalue(spectrum, eps)
    if not is_below(end.value - end.error, eps):
        return Plan(end.value, end.basis)
    summary = summarise(spectrum, end, mu, margin)
    step = formulas.shrinkage(formulas.choose_mu(mu, summary, eps), summary.safe_smallest, eps)
    alpha = step.alpha.item()
    value = step.mu.item()
    return Plan(end.value, end.basis, alpha, step.shift.item(), alpha, value)
