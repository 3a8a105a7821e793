"""A matrix that has the fixed entries and lies above the floor, or the reason that none does.

An unfinished iterate is made valid by moving it toward this anchor, which changes no fixed entry
(Higham, Strabić and Šego 2016). A variable whose variance may grow is never an obstacle. The
others fall into groups that fixed non-zeros link, and each group needs a completion of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, as_float64, cast, eye, where_true
from fspd_xp._errors import Labels, name_columns
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import CsrMatrix, Symmetric, wrap
from fspd_xp._repair.nearest.completion import complete
from fspd_xp._repair.nearest.problem import NearestProblem

#: Fixed entries may lie this share below the floor, as those of an earlier result can.
LENIENCE = 4e-7
#: A group with this much slack needs no completion: zeros in its free entries will do.
_AMPLE_SLACK = 1e-3
_MOST_NAMED = 12
#: A conflict of up to so many variables is pruned one at a time.
_MOST_PRUNED = 64


class Anchor(NamedTuple):
    """A valid matrix with all the fixed entries, toward which an iterate can be moved.

    It holds its diagonal, and the whole matrix in the target's storage if it has other entries.
    """

    diagonal: Array
    matrix: Symmetric | None = None
    #: False if a group was too large to complete. Only the search itself can then find a matrix.
    is_valid: bool = True

    def part(self, members: np.ndarray, backend: Backend) -> Anchor:
        """The anchor of some whole components."""
        diagonal = backend.xp.take(self.diagonal, backend.asarray(members))
        matrix = None if self.matrix is None else self.matrix.submatrix(members)
        return Anchor(diagonal, matrix, self.is_valid)


def find_anchor(
    problem: NearestProblem, labels: Labels | None, max_iter: int | None
) -> Anchor | None:
    """Find the anchor. None if every variance may grow, as then none is needed."""
    target = problem.target
    xp = target.backend.xp
    is_fixed = problem.has_fixed_variance
    if not xp.any(is_fixed):
        return None
    floor = problem.floor * (1 - LENIENCE)
    diagonal = as_float64(target.diagonal)
    if (too_low := where_true(target.backend, is_fixed & (diagonal <= floor))).size:
        raise _refusal(too_low, labels)
    diagonal = xp.where(is_fixed, diagonal, floor + xp.maximum(xp.abs(diagonal), floor))

    def fixed_sizes(values: Array, inverse_weights: Array) -> Array:
        return xp.where(inverse_weights == 0, xp.abs(values), 0.0)

    if not target.total(fixed_sizes, target.values, problem.inverse_weights.values):
        return Anchor(diagonal)
    fixed_entries = xp.where(problem.inverse_weights.values == 0, as_float64(target.values), 0.0)
    matrix = target.with_values(fixed_entries, diagonal)
    matrix, is_valid = _with_groups_completed(matrix, problem, labels, max_iter)
    if is_valid:
        matrix = _with_variances_grown(matrix, is_fixed, floor)
    return Anchor(matrix.diagonal, matrix, is_valid)


def slack_of(anchor: Symmetric, floor: Array) -> float:
    """The smallest eigenvalue of the anchor less the floor, scaled to a unit diagonal."""
    room = anchor.diagonal - floor
    scaled = anchor.rescaled(room**-0.5, anchor.backend.xp.ones_like(room))
    smallest = Spectrum(scaled).smallest(1e-12)
    return smallest.value - smallest.error


def _links_among(matrix: Symmetric, chosen: Array) -> Symmetric:
    """The matrix without the off-diagonal entries of the variables that are not chosen."""
    return matrix.rescaled(cast(chosen, matrix.dtype), matrix.diagonal)


def _with_groups_completed(
    anchor: Symmetric, problem: NearestProblem, labels: Labels | None, max_iter: int | None
) -> tuple[Symmetric, bool]:
    """Complete each group that is not valid with zeros in its free entries."""
    graph = _links_among(anchor, problem.has_fixed_variance)
    if isinstance(graph, CsrMatrix):
        graph = wrap(graph.csr())  # without stored zeros, which would count as links
    group = graph.components()
    is_valid = True
    for number in np.flatnonzero(np.bincount(group) > 1):
        members = np.flatnonzero(group == number)
        slack = slack_of(graph.submatrix(members), problem.floor_of(members) * (1 - LENIENCE))
        if slack > _AMPLE_SLACK or members.size > _limits.COMPLETE_FIXED_UP_TO:
            is_valid = is_valid and slack > 0
        else:
            anchor = anchor.plus_block(members, free_entries(problem, members, labels, max_iter))
    return anchor, is_valid


def _with_variances_grown(anchor: Symmetric, is_fixed: Array, floor: Array) -> Symmetric:
    """Give the variables whose variances are free as much as their fixed entries take."""
    xp = anchor.backend.xp
    must_grow = ~is_fixed & (anchor.off_diagonal.radius > 0)
    if not xp.any(must_grow):
        return anchor
    attainable = slack_of(_links_among(anchor, is_fixed), floor)
    while slack_of(anchor, floor) < attainable / 2:
        anchor = anchor.rebuilt(1.0, xp.where(must_grow, 4 * anchor.diagonal, anchor.diagonal))
    return anchor


def free_entries(
    problem: NearestProblem, members: np.ndarray, labels: Labels | None, max_iter: int | None = None
) -> Array:
    """Valid values for the free entries among variables with fixed variances, or the error."""
    backend = problem.target.backend
    floor = problem.floor_of(members) * (1 - LENIENCE)
    block = (
        as_float64(problem.target.submatrix(members).dense()) - eye(backend, members.size) * floor
    )
    known = problem.inverse_weights.submatrix(members).dense() == 0
    found = complete(backend, block, known, max_iter)
    if found.matrix is None:
        raise _refusal(members[_conflict(backend, block, known, found.blame)], labels)
    return backend.xp.where(known, 0.0, found.matrix)


def _conflict(backend: Backend, block: Array, known: Array, blame: np.ndarray) -> np.ndarray:
    """A few variables of a block that already admit no completion."""
    xp = backend.xp

    def conflicts(members: np.ndarray) -> bool:
        if not members.size:
            return False
        index = backend.asarray(members)
        parts = (xp.take(xp.take(whole, index, axis=0), index, axis=1) for whole in (block, known))
        own_block, own_known = parts
        return complete(backend, own_block, own_known).matrix is None

    suspects = np.argsort(-blame, kind="stable")
    count = 1
    while count < suspects.size and not conflicts(suspects[:count]):
        count *= 2
    members = suspects[:count]
    if members.size <= _MOST_PRUNED:
        for variable in members[::-1]:
            if conflicts(others := members[members != variable]):
                members = others
    return np.sort(members)


def _refusal(members: np.ndarray, labels: Labels | None) -> ValueError:
    return ValueError(
        f"The fixed entries of {name_columns(members, labels, _MOST_NAMED)}, with the zeros among "
        "them, admit no matrix above the floor. Free one of them, or lower eps."
    )
