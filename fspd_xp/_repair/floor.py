"""The floor on the eigenvalues: its default, its margins, and its proof."""

from __future__ import annotations

import math

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, itemsize, median, wide
from fspd_xp._matrix import DenseMatrix, Structured, Symmetric

#: A matrix within this share of the floor is left alone, and the eigensolver aims this close.
SLACK = 1e-7
_PROVED_SLACK = 5e-7
DEFAULT_SHARE = 0.01


def default_eps(backend: Backend, diagonal: Array) -> float:
    """A hundredth of the median positive diagonal entry.

    Without one, the magnitudes of the negative ones serve, and for a zero diagonal, 1.
    """
    for candidates in (diagonal, -diagonal):
        positive = wide(candidates[candidates > 0])
        if positive.shape[0]:
            return DEFAULT_SHARE * median(positive)
    return DEFAULT_SHARE


def rounding_margin(estimate: Structured, norm: float, eps: float) -> float:
    """How far rounding may move an eigenvalue: in the solver, and in the stored entries."""
    xp = estimate.part.backend.xp
    if not norm < 1e150:
        raise ValueError("The entries are so large that their squares overflow. Change the units.")
    if estimate.loadings is not None:
        norm += float(xp.sum(wide(estimate.loadings) ** 2))
    return 4 * float(xp.finfo(estimate.part.dtype).eps + xp.finfo(xp.float64).eps) * max(norm, eps)


def unresolvable(matrix: Symmetric, eps: float, margin: float) -> ValueError:
    """The error for a floor that rounding would drown."""
    bits = matrix.backend.xp.finfo(matrix.dtype).bits
    return ValueError(
        f"A floor of eps={eps:.3g} cannot be guaranteed: at this matrix's scale, rounding in "
        f"float{bits} moves eigenvalues by up to {margin:.1e}. If the variances are far apart, "
        "pass standardize=True (to repair: keep_diagonal=True). Otherwise raise eps"
        + (" or use float64." if bits < 64 else ".")
    )


def proof_is_cheap(matrix: Symmetric, sparse: bool) -> bool:
    """Whether `proves_floor` fits, and costs little beside the rest, for a repair of `matrix`."""
    if isinstance(matrix, DenseMatrix) or not sparse:
        # The result, its shifted copy and the factor; for float32, also a copy in float64.
        copies = 3 if itemsize(matrix.backend.xp, matrix.dtype) == 8 else 3.5
        return matrix.size <= _limits.CHEAP_PROOF_UP_TO and matrix.backend.memory.fits(
            copies * 8 * matrix.size**2
        )
    spare = 3 * matrix.bytes
    if itemsize(matrix.backend.xp, matrix.dtype) < 8:  # the proof is in float64
        spare += matrix.bytes + matrix.factor_bytes
    cost = matrix.factor_cost(spare)
    return cost < math.inf and (
        matrix.size <= _limits.CHEAP_PROOF_UP_TO or cost <= _limits.CHEAP_PROOF_UP_TO**3 / 3
    )


def proves_floor(matrix: Symmetric, eps: float | Array) -> bool:
    """Whether A − diag(ε) has a Cholesky factor, and A has one in its own dtype."""
    wide = matrix.astype(matrix.backend.xp.float64)
    if wide.shifted(-eps * (1 - _PROVED_SLACK)).disposable().factor() is None:
        return False
    return wide is matrix or matrix.factor() is not None


def survives_rounding(matrix: Symmetric) -> bool:
    """Whether Cholesky passes in the matrix's dtype in whatever order it adds, not by luck."""
    xp = matrix.backend.xp
    slack = 4 * float(xp.finfo(matrix.dtype).eps) * math.sqrt(matrix.size)
    exact = matrix.astype(xp.float64)
    return exact.rebuilt(1.0, exact.diagonal * (1 - slack)).factor() is not None
