"""A matrix that has the fixed entries and lies above the floor, or the reason that none does.

An unfinished iterate is made valid by moving it toward this anchor, which changes no fixed entry
(Higham, Strabić and Šego 2016). A variable whose variance may grow is never an obstacle. The
others fall into groups that fixed non-zeros link, and each group needs a completion of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, cast, eye, where_true, wide
from fspd_xp._errors import name_columns
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import CsrMatrix, Symmetric, wrap
from fspd_xp._repair.nearest.completion import complete
from fspd_xp._repair.nearest.goal import Goal

#: Fixed entries may lie this share below the floor, as those of an earlier result can.
LENIENCE = 4e-7
_MOST_NAMED = 12


def _conflict(backend: Backend, block: Array, known: Array, blame: np.ndarray) -> np.ndarray:
    """A few variables of a block that already admit no completion."""
    xp = backend.xp

    def fails(members: np.ndarray) -> bool:
        index = backend.asarray(members)
        some = (xp.take(xp.take(a, index, axis=0), index, axis=1) for a in (block, known))
        return bool(members.size) and complete(backend, *some).matrix is None

    order, count = np.argsort(-blame, kind="stable"), 1
    while count < order.size and not fails(order[:count]):
        count *= 2
    members = order[:count]
    for variable in members[::-1] if members.size <= 64 else ():
        if fails(rest := members[members != variable]):
            members = rest
    return np.sort(members)


def _refusal(members: np.ndarray, labels: Sequence[Any] | None) -> ValueError:
    return ValueError(
        f"The fixed entries of {name_columns(members, labels, _MOST_NAMED)}, with the zeros among "
        "them, admit no matrix above the floor. Free one of them, or lower eps."
    )


class Anchor(NamedTuple):
    """Its diagonal, and its other entries in the target's form if it has any."""

    diagonal: Array
    matrix: Symmetric | None = None
    #: False if a group was too large to complete. Only the search itself can then find a matrix.
    valid: bool = True

    def part(self, members: np.ndarray, backend: Backend) -> Anchor:
        """The anchor of some whole components."""
        diagonal = backend.xp.take(self.diagonal, backend.asarray(members))
        return Anchor(diagonal, self.matrix and self.matrix.submatrix(members), self.valid)


def find_anchor(goal: Goal, labels: Sequence[Any] | None, max_iter: int | None) -> Anchor | None:
    """The anchor. None if every variance may grow, as then none is needed."""
    target, backend, xp = goal.target, goal.target.backend, goal.target.backend.xp
    if not xp.any(held := goal.give.diagonal == 0):
        return None
    floor, diagonal = goal.floor * (1 - LENIENCE), wide(target.diagonal)
    if (low := where_true(backend, held & (diagonal <= floor))).size:
        raise _refusal(low, labels)
    diagonal = xp.where(held, diagonal, floor + xp.maximum(xp.abs(diagonal), floor))
    if not target.total(
        lambda a, g: xp.where(g == 0, xp.abs(a), 0.0), target.values, goal.give.values
    ):
        return Anchor(diagonal)
    anchor = target.with_values(xp.where(goal.give.values == 0, wide(target.values), 0.0), diagonal)
    anchor, valid = _completed(anchor, goal, held, floor, labels, max_iter)
    # Give the other variables that have fixed entries as much variance as those take.
    pulled, least = ~held & (anchor.off_diagonal.radius > 0), None
    while valid and xp.any(pulled):
        least = least or slack_of(_among(anchor, held), floor)
        if slack_of(anchor, floor) >= least / 2:
            break
        anchor = anchor.rebuilt(1.0, xp.where(pulled, 4 * anchor.diagonal, anchor.diagonal))
    return Anchor(anchor.diagonal, anchor, valid)


def slack_of(anchor: Symmetric, floor: Array) -> float:
    """The smallest eigenvalue of the anchor less the floor, scaled to a unit diagonal."""
    xp, room = anchor.backend.xp, anchor.diagonal - floor
    end = Spectrum(anchor.rescaled(room**-0.5, xp.ones_like(room))).smallest(1e-12)
    return end.value - end.error


def _among(matrix: Symmetric, chosen: Array) -> Symmetric:
    return matrix.rescaled(cast(chosen, matrix.dtype), matrix.diagonal)


def _completed(
    anchor: Symmetric,
    goal: Goal,
    held: Array,
    floor: Array,
    labels: Sequence[Any] | None,
    max_iter: int | None,
) -> tuple[Symmetric, bool]:
    """Complete each group of held variables that is not valid with zeros in its free entries."""
    backend, xp, linked = anchor.backend, anchor.backend.xp, _among(anchor, held)
    graph = wrap(linked.csr()) if isinstance(linked, CsrMatrix) else linked  # without stored zeros
    component, filled, valid = graph.components(), [], True
    for number in np.flatnonzero(np.bincount(component) > 1):
        members = np.flatnonzero(component == number)
        slack = slack_of(graph.submatrix(members), xp.take(floor, backend.asarray(members)))
        if slack > 1e-3 or members.size > _limits.COMPLETE_FIXED_UP_TO:
            valid = valid and slack > 0
        else:
            filled.append((members, filled_in(goal, members, labels, max_iter)))
    for members, block in filled:
        anchor = anchor.plus_block(members, block)
    return anchor, valid


def filled_in(
    goal: Goal, members: np.ndarray, labels: Sequence[Any] | None, max_iter: int | None = None
) -> Array:
    """Values for the free entries among variables with held variances, or the error."""
    backend, xp = goal.target.backend, goal.target.backend.xp
    floor = xp.take(goal.floor, backend.asarray(members)) * (1 - LENIENCE)
    block = wide(goal.target.block(members)) - eye(backend, members.size) * floor
    known = goal.give.block(members) == 0
    found = complete(backend, block, known, max_iter)
    if found.matrix is None:
        raise _refusal(members[_conflict(backend, block, known, found.blame)], labels)
    return xp.where(known, 0.0, found.matrix)
