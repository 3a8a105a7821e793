"""The floor on the eigenvalues: its default, its margins, and its proof."""

from __future__ import annotations

import math

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, as_float64, itemsize
from fspd_xp._linalg.spectrum import HIDDEN_BELOW
from fspd_xp._matrix import DenseMatrix, Structured, Symmetric

#: A matrix within this share of the floor is left alone, and the eigensolver aims this close.
SLACK = 1e-7
_PROVED_SLACK = 5e-7
DEFAULT_SHARE = 0.01
#: A ratio of variances from which the correlation scale is worth advising.
_FAR_APART = 100


def positive_median(values: np.ndarray) -> np.ndarray:
    """The median of the positive values along the last axis; NaN where there are none."""
    is_positive = values > 0
    ordered = np.sort(np.where(is_positive, values, np.nan), axis=-1)  # NaN sorts last
    count = np.count_nonzero(is_positive, axis=-1, keepdims=True)
    lower = np.take_along_axis(ordered, (count - 1) // 2, axis=-1)
    upper = np.take_along_axis(ordered, count // 2, axis=-1)
    return np.asarray((lower / 2 + upper / 2)[..., 0])


def default_floors(variances: np.ndarray) -> np.ndarray:
    """A hundredth of the median positive variance, along the last axis.

    Without one, the magnitudes of the negative ones serve, and for a zero diagonal, 1.
    """
    typical = positive_median(variances)
    if np.isnan(typical).any():
        fallback = np.nan_to_num(positive_median(-variances), nan=1.0)
        typical = np.where(np.isnan(typical), fallback, typical)
    return DEFAULT_SHARE * typical


def default_eps(estimate: Structured) -> float:
    """The default floor of one matrix."""
    return float(default_floors(estimate.host_diagonal))


def is_below(smallest: np.ndarray | float, eps: np.ndarray | float) -> np.ndarray:
    """Whether a smallest eigenvalue calls for a repair."""
    return np.asarray(smallest < eps * (1 - SLACK))


def margin_for(precision: float, norm: np.ndarray | float, eps: np.ndarray | float) -> np.ndarray:
    """Bound how far rounding may move an eigenvalue, in the entries and in the solver."""
    return np.asarray(4 * (precision + np.finfo(np.float64).eps) * np.maximum(norm, eps))


def rounding_margin(estimate: Structured, norm: float, eps: float) -> float:
    """Give `margin_for` of one estimate, whose symmetric part has this norm."""
    xp = estimate.part.backend.xp
    if not norm < 1e150:
        raise ValueError("The entries are so large that their squares overflow. Change the units.")
    if estimate.loadings is not None:
        norm += float(xp.sum(as_float64(estimate.loadings) ** 2))
    return float(margin_for(float(xp.finfo(estimate.part.dtype).eps), norm, eps))


def unresolvable(matrix: Symmetric, eps: float, margin: float) -> ValueError:
    """Make the error for a floor that rounding would drown."""
    bits = matrix.backend.xp.finfo(matrix.dtype).bits
    variances = matrix.host_diagonal
    positive = variances[variances > 0]
    advice = f"Pass eps={10 * margin:.1g}" + (", or use float64." if bits < 64 else ".")
    if positive.size and positive.max() > _FAR_APART * positive.min():
        first = "" if positive.size == variances.size else "drop those that are not positive, and "
        advice = (
            f"The variances are far apart: {first}pass standardize=True (to repair: "
            f"keep_diagonal=True). Or else: {advice.lower()}"
        )
    return ValueError(
        f"A floor of eps={eps:.3g} cannot be guaranteed: at this matrix's scale, rounding in "
        f"float{bits} moves eigenvalues by up to {margin:.1e}. {advice}"
    )


def proof_is_cheap(matrix: Symmetric, sparse: bool) -> bool:
    """Whether `proves_floor` fits, and costs little beside the rest, for a repair of `matrix`."""
    if isinstance(matrix, DenseMatrix) or not sparse:
        # The result, its shifted copy and the factor; for float32, also a copy in float64.
        copies = 3 if itemsize(matrix.backend.xp, matrix.dtype) == 8 else 3.5
        is_small = matrix.size <= _limits.CHEAP_PROOF_UP_TO
        return is_small and matrix.backend.memory.fits(copies * 8 * matrix.size**2)
    spare = 3 * matrix.bytes
    if itemsize(matrix.backend.xp, matrix.dtype) < 8:  # the proof is in float64
        spare += matrix.bytes + matrix.factor_work.bytes
    cost = matrix.factor_cost(spare)
    return cost < math.inf and (
        matrix.size <= _limits.CHEAP_PROOF_UP_TO or cost <= _limits.CHEAP_PROOF_UP_TO**3 / 3
    )


def wants_proof(verify: bool | str, matrix: Symmetric, sparse: bool) -> bool:
    """Decide from the option `verify` whether to prove the floor by a factorisation."""
    return proof_is_cheap(matrix, sparse) if verify == "auto" else bool(verify)


def proves_floor(matrix: Symmetric, eps: float | Array) -> bool:
    """Whether A − diag(ε) has a Cholesky factor, and A has one in its own dtype."""
    exact = matrix.astype(matrix.backend.xp.float64)
    if exact.shifted(-eps * (1 - _PROVED_SLACK)).disposable().factor() is None:
        return False
    return exact is matrix or matrix.factor() is not None


def survives_rounding(matrix: Symmetric) -> bool:
    """Whether Cholesky passes in the matrix's dtype in whatever order it adds, not by luck."""
    xp = matrix.backend.xp
    slack = 4 * float(xp.finfo(matrix.dtype).eps) * math.sqrt(matrix.size)
    exact = matrix.astype(xp.float64)
    return exact.rebuilt(1.0, exact.diagonal * (1 - slack)).factor() is not None


def is_positive_definite(matrix: Symmetric, smallest: float) -> bool:
    """Whether it surely is, given what an eigensolver found for its smallest eigenvalue.

    Large variances can drown that in rounding. Cholesky then decides, as it is blind to scales.
    """
    if abs(smallest) > HIDDEN_BELOW * matrix.norm:
        return smallest > 0
    return proof_is_cheap(matrix, sparse=True) and survives_rounding(matrix)
