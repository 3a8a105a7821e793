"""Give unknown entries the values that make det(X − floor) greatest, where no other must move."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, arange, cast, where_true, zeros
from fspd_xp._errors import ConvergenceError
from fspd_xp._matrix import Symmetric
from fspd_xp._repair.floor import SLACK
from fspd_xp._repair.nearest import completion
from fspd_xp._repair.nearest.problem import NearestProblem


def touched_by_unknowns(target: Symmetric, unknown: float) -> np.ndarray:
    """The variables that have an unknown entry."""
    marks = cast(target.values == unknown, target.backend.xp.float32)
    counts = target.with_values(marks, target.diagonal).off_diagonal.radius
    return where_true(target.backend, counts > 0)


def split_by_unknowns(
    target: Symmetric, unknown: float, component: np.ndarray, searched: Sequence[np.ndarray]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The components with unknown entries: those to complete at once, and those that can wait.

    A completion that is dear waits for the search, if its component is among the `searched`.
    """
    counts = np.bincount(component[touched_by_unknowns(target, unknown)])
    will_be_searched = {component[members[0]] for members in searched}
    at_once = []
    later = []
    for number in np.flatnonzero(counts):
        members = np.flatnonzero(component == number)
        if counts[number] > _limits.COMPLETE_FIRST_UP_TO and number in will_be_searched:
            later.append(members)
        else:
            at_once.append(members)
    return at_once, later


def _explained(excess: Symmetric, members: np.ndarray) -> Array | None:
    """Give what the other variables take from `members` in a Schur complement.

    The answer is None if the others' own block is not valid.
    """
    backend = excess.backend
    xp = backend.xp
    if members.size == excess.size:
        return zeros(backend, ())
    # The others' matrix keeps the full size, with the identity in the place of `members`.
    others = backend.asarray(~np.isin(np.arange(excess.size), members), xp.float64)
    rest = excess.rescaled(others, xp.where(others > 0, excess.diagonal, 1.0))
    factor = rest.disposable().factor()
    if factor is None:
        return None
    selection = arange(backend, 0, excess.size)[:, None] == backend.asarray(members)
    links = (excess @ cast(selection, xp.float64)) * others[:, None]
    explained = links.T @ factor.solve(xp.asarray(links, copy=True))
    return (explained + explained.T) / 2


def _completed(
    target: Symmetric, floor: Array, members: np.ndarray, unknown: float
) -> Array | None:
    """The unknown entries among `members`, as a block; None if no values make the matrix valid."""
    backend = target.backend
    backend.memory.require(
        8 * members.size * (completion.COPIES * members.size + 3 * target.size),
        f"Completing the unknown entries of {members.size:,} variables",
        "Give some of them a value and a small weight instead.",
    )
    excess = target.shifted(-floor * (1 - SLACK / 2))
    explained = _explained(excess, members)
    if explained is None:
        return None
    block = excess.submatrix(members).dense()
    known = block != unknown
    try:
        found = completion.complete(backend, block - explained, known).matrix
    except ConvergenceError:  # on the very edge, where the search does as well
        return None
    return None if found is None else backend.xp.where(known, 0.0, found + explained)


def with_completions(
    problem: NearestProblem, unknown: float, components: Iterable[np.ndarray]
) -> tuple[Symmetric, list[np.ndarray]]:
    """The target with each of the components completed that can be, and those that were."""
    matrix = problem.target
    completed = []
    for members in components:
        part = problem.target.submatrix(members)
        touched = touched_by_unknowns(part, unknown)
        block = _completed(part, problem.floor_of(members), touched, unknown)
        if block is not None:
            matrix = matrix.plus_block(members[touched], block)
            completed.append(members)
    return matrix, completed
