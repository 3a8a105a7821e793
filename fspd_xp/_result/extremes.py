"""The two ends of a spectrum, as users get them."""

from __future__ import annotations

from dataclasses import dataclass

from fspd_xp._errors import ConvergenceError, warn
from fspd_xp._linalg.low_rank_spectrum import LowRankSpectrum
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._pickles import Restorable


@dataclass(frozen=True)
class Extremes(Restorable):
    """The ends of a spectrum.

    Attributes
    ----------
    smallest, largest : float
    smallest_residual, largest_residual : float
        ‖Ax − θx‖ for each end's unit vector: the eigenvalue lies at most this much further out.
        They are 0 where a direct solver answered.
    iterations : int
        The iterative solver's steps, for both ends together.
    solver : str
        What found the smallest: "lobpcg", "lanczos", "eigvalsh", "bisection" or "diagonal".

    Examples
    --------
    >>> import fspd_xp
    >>> fspd_xp.extreme_eigenvalues([[1.0, 2.0], [2.0, 1.0]]).largest
    3.0
    """

    smallest: float
    largest: float
    smallest_residual: float
    largest_residual: float
    iterations: int
    solver: str


def extremes_of(spectrum: Spectrum | LowRankSpectrum, tol: float) -> Extremes:
    """Find both ends of a spectrum, or raise if they do not converge."""
    low = spectrum.smallest(tol)
    high = spectrum.largest(tol)
    for name, end in (("smallest", low), ("largest", high)):
        if not end.converged or end.error > max(1e3 * tol, 1e-3) * spectrum.norm:
            raise ConvergenceError(
                f"{end.solver_name} did not converge on the {name} eigenvalue (about "
                f"{end.value:.6g}) in {end.iterations:,} iterations, and the matrix is too large "
                "for a direct solver. Raise max_iter or tol."
            )
    if (error := max(low.error, high.error)) > 1e3 * tol * spectrum.norm:
        warn(f"The eigenvalues cluster at an end, so it was found only to within {error:.2g}.")
    return Extremes(
        low.value, high.value, low.error, high.error, low.iterations + high.iterations, low.solver
    )
