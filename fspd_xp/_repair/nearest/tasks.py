"""The pieces of a nearest repair that are solved apart: here, or by a cluster's workers.

A worker gets its piece on the host, and moves it to its own device.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from fspd_xp._backend import Backend, DType
from fspd_xp._errors import Labels
from fspd_xp._matrix import Symmetric
from fspd_xp._matrix.convert import moved
from fspd_xp._parallel import threads
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.nearest.anchor import Anchor
from fspd_xp._repair.nearest.blocks import Blocks
from fspd_xp._repair.nearest.finish import Finish
from fspd_xp._repair.nearest.large import solve_large
from fspd_xp._repair.nearest.problem import Convergence, NearestProblem
from fspd_xp._repair.nearest.small import Solved, solve_blocks
from fspd_xp._repair.options import Stopping


class Solving(NamedTuple):
    """What all the pieces share."""

    runner: Runner
    stopping: Stopping
    dtype: DType  # of the answer


class Component(NamedTuple):
    """A large component, or several that share a search."""

    problem: NearestProblem
    anchor: Anchor | None
    labels: Labels

    def on(self, backend: Backend) -> Component:
        """From the host, on a worker's device."""
        problem = replace(
            self.problem,
            target=moved(self.problem.target, backend),
            inverse_weights=moved(self.problem.inverse_weights, backend),
            floor=backend.asarray(self.problem.floor),
        )
        anchor = self.anchor
        if anchor is not None:
            matrix = None if anchor.matrix is None else moved(anchor.matrix, backend)
            anchor = anchor._replace(diagonal=backend.asarray(anchor.diagonal), matrix=matrix)
        return Component(problem, anchor, self.labels)


def solve_batch(solving: Solving, blocks: Blocks) -> Solved:
    """Small components of one size."""
    runner, stopping, dtype = solving
    if runner.is_on_worker:
        blocks = Blocks._make(
            None if part is None else runner.backend.asarray(part) for part in blocks
        )
    return solve_blocks(runner.backend, blocks, stopping, dtype)


def solve_component(solving: Solving, component: Component) -> tuple[Symmetric, Convergence]:
    """The answer is where the component came from."""
    runner, stopping, dtype = solving
    problem, anchor, labels = component.on(runner.backend) if runner.is_on_worker else component
    with threads.favour_ours():
        finish = Finish(problem, anchor, dtype)
        answer, reached = solve_large(problem, finish, stopping, labels, runner)
    if runner.is_on_worker:
        answer = moved(answer, component.problem.target.backend)
    return answer, reached
