"""Fill in unknown entries so that the determinant is greatest (Dempster 1972).

M holds the known entries, on the correlation scale. The inverse K of the completion, the precision
matrix, is zero on the unknown entries, and minimises ⟨K, M⟩ − log det K. Newton's method on K needs
no valid completion to start from. If there is none, it comes to a positive-definite K with
⟨K, M⟩ ≤ 0, which proves so.
"""

from __future__ import annotations

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, Namespace, eye
from fspd_xp._errors import ConvergenceError
from fspd_xp._linalg.descent import conjugate_gradients, step_length

#: Dense arrays that a completion holds.
COPIES = 14
_MOST_STEPS = 150
_MOST_PRODUCTS = 300
#: K grows without bound if only singular completions exist.
_SINGULAR = 1e13


class Completion(NamedTuple):
    """A positive-definite completion, or None if there is none.

    In that case, `blame` is large for the variables at fault.
    """

    matrix: Array | None
    blame: np.ndarray


class _Point(NamedTuple):
    precision: Array
    lower: Array  # its Cholesky factor
    inner: float  # ⟨K, M⟩
    value: float


def _newton_step(
    xp: Namespace, known: Array, covariance: Array, precision: Array, gradient: Array
) -> Array:
    """Solve for Newton's step by conjugate gradients.

    The preconditioner would be exact if every entry were known.
    """

    def sandwich(outer: Array, inner: Array) -> Array:
        product = outer @ inner @ outer
        return xp.where(known, product + product.T, 0.0) / 2

    steps = conjugate_gradients(
        xp,
        times=functools.partial(sandwich, covariance),
        precondition=functools.partial(sandwich, precision),
        rhs=-gradient,
        axis=None,
    )
    step = next(steps)
    energy = float(step.energy)
    enough = min(1e-3, energy) * energy  # which keeps Newton's convergence quadratic
    for step in itertools.islice(steps, _MOST_PRODUCTS):
        if (step.energy <= enough) | (step.curvature <= 0):
            break
    return step.solution


def _line_search(
    backend: Backend, correlations: Array, point: _Point, step: Array, decrement: float
) -> _Point | None:
    """A definite point along the step that gains enough (Armijo's rule), if there is one."""
    xp = backend.xp
    found = point

    def value_at(length: float) -> float:
        nonlocal found
        trial = point.precision + length * step
        if (lower := backend.cholesky(trial)) is None:
            return math.inf
        inner = float(xp.sum(trial * correlations))
        logdet = 2 * float(xp.sum(xp.log(xp.linalg.diagonal(lower))))
        found = _Point(trial, lower, inner, inner - logdet)
        return found.value

    # Near the end, rounding hides the gain, and any definite point will do.
    to_beat = math.inf if decrement < 1e-6 else point.value
    return found if step_length(value_at, to_beat, decrement) else None


def complete(
    backend: Backend, matrix: Array, known: Array, max_iter: int | None = None
) -> Completion:
    """The positive-definite completion of a float64 matrix, whose diagonal must be known."""
    xp = backend.xp
    size = matrix.shape[0]
    diagonal = xp.linalg.diagonal(matrix)
    if xp.any(diagonal <= 0):
        return Completion(None, backend.to_host(diagonal <= 0).astype(float))
    scale = xp.sqrt(diagonal)[:, None] * xp.sqrt(diagonal)
    correlations = xp.where(known, matrix / scale, 0.0)

    def is_valid(covariance: Array) -> bool:
        return backend.cholesky(xp.where(known, correlations, covariance)) is not None

    identity = eye(backend, size)
    point = _Point(identity, identity, size, size)
    steps = max_iter or _MOST_STEPS
    for _ in range(steps):
        covariance = backend.cholesky_solve(point.lower, xp.asarray(identity, copy=True))
        covariance = (covariance + covariance.T) / 2
        gradient = xp.where(known, correlations - covariance, 0.0)
        step = _newton_step(xp, known, covariance, point.precision, gradient)
        decrement = -float(xp.sum(gradient * step))
        better = _line_search(backend, correlations, point, step, decrement)
        blame = backend.to_host(xp.linalg.diagonal((better or point).precision))
        if better is None:
            return Completion(None, blame)
        point = better

        rounding = 1e-18 * max(1.0, blame.max() * 1e-3) ** 2
        if decrement < rounding:
            if is_valid(covariance):
                return Completion(xp.where(known, matrix, covariance * scale), blame)
        elif point.inner <= 0 or blame.max() > _SINGULAR:
            return Completion(None, blame)
    if max_iter and is_valid(covariance):  # the user asked for no more steps than these
        return Completion(xp.where(known, matrix, covariance * scale), blame)
    raise undecided(steps)


def undecided(steps: int) -> ConvergenceError:
    """Make the error of a search that found neither an answer nor a conflict."""
    return ConvergenceError(
        f"After {steps:,} steps, no valid matrix with the fixed entries was found, nor a proof "
        "that there is none. Raise max_iter, lower eps, or fix fewer entries."
    )
