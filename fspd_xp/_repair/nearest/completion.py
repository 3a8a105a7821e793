"""Fill in unknown entries so that the determinant is greatest (Dempster 1972).

The inverse K of that completion is zero on the unknown entries, and minimises
⟨K, M⟩ − log det K. Newton's method on K needs no valid completion to start from. If there is
none, it comes to a positive-definite K with ⟨K, M⟩ ≤ 0, which proves so.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, eye
from fspd_xp._errors import ConvergenceError

#: Dense arrays that a completion holds.
COPIES = 14
_MOST_STEPS, _MOST_PRODUCTS = 150, 300
#: K grows without bound if only singular completions exist.
_SINGULAR = 1e13


class Completion(NamedTuple):
    """The matrix, or None if there is none; then `blame` is large for the variables at fault."""

    matrix: Array | None
    blame: np.ndarray
    steps: int = 0


def _newton_step(xp: Any, known: Array, inverse: Array, k: Array, gradient: Array) -> Array:
    """Conjugate gradients. The preconditioner would be exact if every entry were known."""

    def sandwich(outer: Array, inner: Array) -> Array:
        product = outer @ inner @ outer
        return xp.where(known, product + product.T, 0.0) / 2

    step, residual = xp.zeros_like(k), -gradient
    direction = sandwich(k, residual)
    first = energy = float(xp.sum(residual * direction))
    for _ in range(_MOST_PRODUCTS):
        image = sandwich(inverse, direction)
        if (
            energy <= min(1e-3, first) * first
            or (curvature := float(xp.sum(direction * image))) <= 0
        ):
            break
        step, residual = (
            step + (energy / curvature) * direction,
            residual - (energy / curvature) * image,
        )
        smoothed = sandwich(k, residual)
        previous, energy = energy, float(xp.sum(residual * smoothed))
        direction = smoothed + (energy / previous) * direction
    return step


def complete(
    backend: Backend, matrix: Array, known: Array, max_iter: int | None = None
) -> Completion:
    """The positive-definite completion of a float64 matrix, whose diagonal must be known."""
    xp, size = backend.xp, matrix.shape[0]
    diagonal = xp.linalg.diagonal(matrix)
    if xp.any(diagonal <= 0):
        return Completion(None, backend.to_host(diagonal <= 0) * 1.0)
    scale = xp.sqrt(diagonal)[:, None] * xp.sqrt(diagonal)
    unit, identity = xp.where(known, matrix / scale, 0.0), eye(backend, size)
    k, lower, value = identity, identity, float(size)
    for steps in range(1, (max_iter or _MOST_STEPS) + 1):
        inverse = backend.cholesky_solve(lower, xp.asarray(identity, copy=True))
        inverse = (inverse + inverse.T) / 2
        gradient = xp.where(known, unit - inverse, 0.0)
        step = _newton_step(xp, known, inverse, k, gradient)
        decrement, length = -float(xp.sum(gradient * step)), 1.0
        while length > 1e-10:
            if (factor := backend.cholesky(trial := k + length * step)) is not None:
                inner = float(xp.sum(trial * unit))
                reached = inner - 2 * float(xp.sum(xp.log(xp.linalg.diagonal(factor))))
                if decrement < 1e-6 or reached <= value - 0.1 * length * decrement:
                    k, lower, value = trial, factor, reached
                    break
            length /= 2
        blame = backend.to_host(xp.linalg.diagonal(k))
        if length > 1e-10 and decrement < 1e-18 * max(1.0, blame.max() * 1e-3) ** 2:
            if backend.cholesky(xp.where(known, unit, inverse)) is not None:
                return Completion(xp.where(known, matrix, inverse * scale), blame, steps)
        elif length <= 1e-10 or inner <= 0 or blame.max() > _SINGULAR:
            return Completion(None, blame, steps)
    if backend.cholesky(xp.where(known, unit, inverse)) is not None and max_iter:
        return Completion(xp.where(known, matrix, inverse * scale), blame, steps)
    raise ConvergenceError(
        f"After {steps:,} steps, no valid matrix with the given entries was found, nor a proof "
        "that there is none. Raise max_iter, lower eps, or fix fewer entries."
    )
