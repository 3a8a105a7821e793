"""Send each connected component below the floor to the solver that suits its size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, eye, wide
from fspd_xp._linalg import admm
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import CsrMatrix, Symmetric
from fspd_xp._parallel import threads
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.blockwise import equal_sized
from fspd_xp._repair.floor import SLACK
from fspd_xp._repair.nearest.anchor import Anchor
from fspd_xp._repair.nearest.blocks import Blocks
from fspd_xp._repair.nearest.finish import Finish
from fspd_xp._repair.nearest.goal import Found, Goal
from fspd_xp._repair.nearest.large import solve_large
from fspd_xp._repair.nearest.small import solve_blocks
from fspd_xp._repair.options import Stopping
from fspd_xp._repair.plan import smallest_end


class Survey(NamedTuple):
    """The components that lie below the floor."""

    small: list[np.ndarray]  # batches (components, size) of variables
    large: list[np.ndarray]
    smallest: float  # the least eigenvalue of the whole matrix
    solver: str


def survey(matrix: Symmetric, component: np.ndarray, eps: float, dense_up_to: int) -> Survey:
    """Find the smallest eigenvalue of each component."""
    backend, small, large, smallest, solver = matrix.backend, [], [], math.inf, "eigvalsh"
    for _, members in equal_sized(component, dense_up_to):
        if members.shape[1] <= min(dense_up_to, _limits.EIGVALSH_UP_TO):
            lowest = safe = backend.to_host(backend.eigvalsh(matrix.blocks(members))[:, 0])
        else:
            ends = [smallest_end(Spectrum(matrix.submatrix(row)), eps) for row in members]
            lowest, safe = np.array([(end.value, end.value - end.error) for end in ends]).T
            solver = solver if ends[0].solver == "eigvalsh" else ends[0].solver
        smallest = min(smallest, float(lowest.min()))
        if (ill := members[safe < eps * (1 - SLACK)]).size:
            small += [ill] if members.shape[1] <= dense_up_to else []
            large += [] if members.shape[1] <= dense_up_to else list(ill)
    return Survey(small, large, smallest, solver)


@dataclass(frozen=True)
class Solver:
    """What the components of one matrix share."""

    goal: Goal
    anchor: Anchor | None
    stopping: Stopping
    dtype: Any  # of the answer
    labels: Sequence[Any] | None
    runner: Runner

    def _blocks(self, members: np.ndarray) -> Blocks:
        goal, anchor, backend, xp = (
            self.goal,
            self.anchor,
            self.runner.backend,
            self.runner.backend.xp,
        )
        side = members.shape[1]
        advice = "Drop tol, so that large components stop at gap."
        backend.memory.require(
            8 * (admm.COPIES + 8) * members.size * side, f"A component of {side:,}", advice
        )

        def diagonals(vector: Array) -> Array:
            taken = xp.take(vector, backend.asarray(members.ravel()))
            return xp.reshape(taken, (*members.shape, 1)) * eye(backend, side)

        held = anchor and (
            anchor.matrix.blocks(members) if anchor.matrix else diagonals(anchor.diagonal)
        )
        return Blocks(
            goal.target.blocks(members),
            wide(goal.give.blocks(members)),
            diagonals(goal.floor),
            held,
        )

    def small(self, matrix: Symmetric, batches: Sequence[np.ndarray]) -> tuple[Symmetric, Found]:
        """Put the answers for batches of small components into `matrix`."""
        blocks, account = [], Found()
        with self.runner.bar(batches, len(batches), "nearest matrix") as shown:
            for members in shown:
                answers, found = solve_blocks(
                    self.runner.backend, self._blocks(members), self.stopping, self.dtype
                )
                blocks.append((members, answers))
                account = account.beside(found)
        return matrix.with_blocks(blocks), account

    def large(self, matrix: Symmetric, components: Sequence[np.ndarray]) -> tuple[Symmetric, Found]:
        """The same for large ones. Sparse ones of one scale share a search, and its overhead."""
        backend, account, groups = self.runner.backend, Found(), {}  # type: ignore[var-annotated]
        sizes = np.maximum(
            np.abs(backend.to_host(self.goal.target.diagonal)), backend.to_host(self.goal.floor)
        )
        for members in components:
            scale = round(math.log(np.median(sizes[members]), 4))
            groups.setdefault(scale if isinstance(matrix, CsrMatrix) else members[0], []).append(
                members
            )
        for members in (np.sort(np.concatenate(group)) for group in groups.values()):
            goal, anchor = (
                self.goal.part(members),
                self.anchor and self.anchor.part(members, backend),
            )
            labels = [self.labels[i] for i in members] if self.labels else members.tolist()
            with threads.favour_ours():
                answer, found = solve_large(
                    goal, Finish(goal, anchor, self.dtype), self.stopping, labels, self.runner
                )
            matrix, account = matrix.with_submatrix(members, answer), account.beside(found)
        return matrix, account
