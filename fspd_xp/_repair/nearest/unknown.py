"""Give unknown entries the values that make det(X − floor) greatest, where no other must move."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from fspd_xp._backend import Array, arange, cast, where_true, zeros
from fspd_xp._errors import ConvergenceError
from fspd_xp._matrix import Symmetric
from fspd_xp._repair.floor import SLACK
from fspd_xp._repair.nearest import completion
from fspd_xp._repair.nearest.completion import complete
from fspd_xp._repair.nearest.goal import Goal


def touched_by_unknowns(target: Symmetric, unknown: float) -> np.ndarray:
    """The variables that have an unknown entry."""
    marks = cast(target.values == unknown, target.backend.xp.float32)
    counts = target.with_values(marks, target.diagonal).off_diagonal.radius
    return where_true(target.backend, counts > 0)


def completed(target: Symmetric, floor: Array, unknown: float) -> Array | None:
    """The unknown entries, as a block over the variables they touch; None if there are no such.

    The other variables only enter through a Schur complement, so they may be many.
    """
    backend, xp, members = target.backend, target.backend.xp, touched_by_unknowns(target, unknown)
    size = 8 * members.size * (completion.COPIES * members.size + 3 * target.size)
    what = f"Completing the unknown entries of {members.size:,} variables"
    backend.memory.require(size, what, "Give some of them a value and a small weight instead.")
    excess = target.shifted(-floor * (1 - SLACK / 2))
    block, explained = excess.block(members), zeros(backend, ())
    if members.size < target.size:
        others = backend.asarray(~np.isin(np.arange(target.size), members), xp.float64)
        rest = excess.rescaled(others, xp.where(others > 0, excess.diagonal, 1.0))
        if (factor := rest.disposable().factor()) is None:
            return None
        chosen = arange(backend, 0, target.size)[:, None] == backend.asarray(members)
        links = (excess @ cast(chosen, xp.float64)) * others[:, None]
        explained = links.T @ factor.solve(xp.asarray(links, copy=True))
        explained = (explained + explained.T) / 2
    known = block != unknown
    try:
        found = complete(backend, block - explained, known).matrix
    except ConvergenceError:  # on the very edge, where the search does as well
        return None
    return None if found is None else xp.where(known, 0.0, found + explained)


def with_completions(
    goal: Goal, unknown: float, groups: Iterable[np.ndarray]
) -> tuple[Symmetric, list[np.ndarray]]:
    """The target with each component of `groups` completed that can be, and those that were."""
    target, backend, done = goal.target, goal.target.backend, []
    for members in groups:
        part, floor = (
            goal.target.submatrix(members),
            backend.xp.take(goal.floor, backend.asarray(members)),
        )
        if (block := completed(part, floor, unknown)) is not None:
            target = target.plus_block(members[touched_by_unknowns(part, unknown)], block)
            done.append(members)
    return target, done
