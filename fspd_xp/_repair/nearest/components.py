"""Send each connected component below the floor to the solver that suits it, here or on a worker.

A worker gets its piece on the host, and moves it to its own device.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, DType, as_float64, eye, take_each
from fspd_xp._errors import Labels
from fspd_xp._linalg import admm
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import CsrMatrix, Symmetric
from fspd_xp._matrix.structured import moved
from fspd_xp._parallel import threads
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.floor import is_below
from fspd_xp._repair.nearest.anchor import Anchor, find_anchor
from fspd_xp._repair.nearest.blocks import Blocks
from fspd_xp._repair.nearest.finish import Finish
from fspd_xp._repair.nearest.large import solve_large
from fspd_xp._repair.nearest.problem import Convergence, NearestProblem
from fspd_xp._repair.nearest.small import NearestBlocks, solve_blocks
from fspd_xp._repair.nearest.unknown import split_by_unknowns, with_completions
from fspd_xp._repair.options import Stopping
from fspd_xp._repair.plan import equal_sized, smallest_eigenvalue


class NearestRun(NamedTuple):
    """The settings and resources that all components of one nearest repair share."""

    runner: Runner
    stopping: Stopping
    dtype: DType  # of the answer


class Component(NamedTuple):
    """A large component, or several that share a search."""

    problem: NearestProblem
    anchor: Anchor | None
    labels: Labels

    def on(self, backend: Backend) -> Component:
        """Move a component from the host to a worker's device."""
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


def solve_batch(solving: NearestRun, blocks: Blocks) -> NearestBlocks:
    """Find the nearest matrices of a stack of small components of one size."""
    runner, stopping, dtype = solving
    if runner.is_on_worker:
        blocks = Blocks._make(
            None if part is None else runner.backend.asarray(part) for part in blocks
        )
    return solve_blocks(runner.backend, blocks, stopping, dtype)


def solve_component(solving: NearestRun, component: Component) -> tuple[Symmetric, Convergence]:
    """Repair one large component. The answer is on the backend that the component came from."""
    runner, stopping, dtype = solving
    problem, anchor, labels = component.on(runner.backend) if runner.is_on_worker else component
    with threads.favour_ours():
        finish = Finish(problem, anchor, dtype)
        answer, reached = solve_large(problem, finish, stopping, labels, runner)
    if runner.is_on_worker:
        answer = moved(answer, component.problem.target.backend)
    return answer, reached


T = TypeVar("T")

#: Less than this would not repay a cluster's task: of large components, and of small ones.
_VARIABLES_IN_A_TASK = 1000
_ENTRIES_IN_A_TASK = 1 << 15


class Survey(NamedTuple):
    """The components that lie below the floor. Each is given by its variables, in rising order."""

    small: list[np.ndarray]  # batches of shape (components, size)
    large: list[np.ndarray]
    component: np.ndarray  # each variable's, whether below the floor or not
    smallest: float  # the least eigenvalue of the whole matrix
    solver: str

    def without(self, solved: Sequence[np.ndarray]) -> Survey:
        """Leave out the `solved` components. Each is known by its first variable."""
        firsts = [members[0] for members in solved]
        batches = (batch[~np.isin(batch[:, 0], firsts)] for batch in self.small)
        return self._replace(
            small=[batch for batch in batches if batch.size],
            large=[members for members in self.large if members[0] not in firsts],
        )

    def small_up_to(self, size: int) -> Survey:
        """The same components, of which any above this size count as large."""
        moved = [members for batch in self.small if batch.shape[1] > size for members in batch]
        small = [batch for batch in self.small if batch.shape[1] <= size]
        return self._replace(small=small, large=self.large + moved)


def survey(matrix: Symmetric, component: np.ndarray, eps: float, dense_up_to: int) -> Survey:
    """Find the smallest eigenvalue of each component."""
    backend = matrix.backend
    small = []
    large: list[np.ndarray] = []
    smallest = math.inf
    solver = "eigvalsh"
    for _, members in equal_sized(component, dense_up_to):
        size = members.shape[1]
        if size <= min(dense_up_to, _limits.EIGVALSH_UP_TO):
            values = backend.to_host(backend.eigvalsh(matrix.blocks(members))[:, 0])
            errors = np.zeros_like(values)
        else:
            found = [smallest_eigenvalue(Spectrum(matrix.submatrix(row)), eps) for row in members]
            values, errors = np.array([(each.value, each.error) for each in found]).T
            if found[0].solver != "eigvalsh":
                solver = found[0].basis
        smallest = min(smallest, float(values.min()))

        below_floor = members[is_below(values - errors, eps)]
        if size > dense_up_to:
            large.extend(below_floor)
        elif below_floor.size:
            small.append(below_floor)
    return Survey(small, large, component, smallest, solver)


@dataclass(frozen=True)
class Solver:
    """Finds the nearest matrix one connected component at a time, or a batch of small ones."""

    problem: NearestProblem
    stopping: Stopping
    dtype: DType  # of the answer
    labels: Labels | None
    runner: Runner
    anchor: Anchor | None = None

    def solve(self, below: Survey, unknown: float | None) -> tuple[Symmetric, Convergence]:
        """Complete the components that only lack entries, and search for the others."""
        problem = self.problem
        if unknown is None:
            return self._search(problem.target, below)
        cheap, dear = split_by_unknowns(problem.target, unknown, below.component, below.large)
        matrix, completed = with_completions(problem, unknown, cheap)
        matrix, reached = self._search(matrix, below.without(completed))

        # If the known entries hardly had to move, they may not have to at all.
        if dear and reached.distance < 1e-3 * problem.target.norm:
            filled, completed = with_completions(problem, unknown, dear)
            matrix = matrix.with_submatrices((each, filled.submatrix(each)) for each in completed)
            reached = reached._replace(distance=problem.distance(matrix))
        return matrix, reached

    def _search(self, matrix: Symmetric, below: Survey) -> tuple[Symmetric, Convergence]:
        if not (below.small or below.large):
            return matrix, Convergence()
        anchor = find_anchor(self.problem, self.labels, self.stopping.max_iter)
        if anchor is not None and not anchor.is_valid:
            # ADMM's answer needs a valid anchor, and only the smallest groups are sure of one.
            below = below.small_up_to(_limits.COMPLETE_FIXED_UP_TO)
        anchored = replace(self, anchor=anchor)
        matrix, of_small = anchored._solve_small(matrix, below.small)
        matrix, of_large = anchored._solve_large(matrix, below.large)
        return matrix, of_small.joined(of_large)

    def _blocks(self, members: np.ndarray) -> Blocks:
        backend = self.runner.backend
        side = members.shape[1]
        backend.memory.require(
            8 * (admm.COPIES + 8) * members.size * side,
            f"A component of {side:,}",
            "Drop tol, so that large components stop at gap.",
        )

        def diagonal_matrices(vector: Array) -> Array:
            return take_each(vector, backend.asarray(members))[:, :, None] * eye(backend, side)

        if self.anchor is None:
            anchors = None
        elif self.anchor.matrix is None:
            anchors = diagonal_matrices(self.anchor.diagonal)
        else:
            anchors = self.anchor.matrix.blocks(members)
        return Blocks(
            target=self.problem.target.blocks(members),
            inverse_weights=as_float64(self.problem.inverse_weights.blocks(members)),
            floor=diagonal_matrices(self.problem.floor),
            anchor=anchors,
        )

    def _results(
        self, function: Callable[[NearestRun, Any], T], tasks: Iterable[Any], count: int
    ) -> Iterator[T]:
        """Run the tasks, on a cluster if there is one, and yield their results with progress.

        On one machine they come in turn, as each has use for all the threads.
        """
        runner = self.runner
        solving = NearestRun(runner.for_jobs(), self.stopping, self.dtype)
        results = runner.each(function, [solving] * count, tasks, most=1)
        with contextlib.closing(results), runner.bar(results, count, "components") as shown:
            yield from shown

    def _solve_small(
        self, matrix: Symmetric, batches: Sequence[np.ndarray]
    ) -> tuple[Symmetric, Convergence]:
        """Put the answers for batches of small components into `matrix`."""
        if self.runner.cluster is not None:
            batches = [piece for batch in batches for piece in _pieces(batch)]
        results = list(self._results(solve_batch, map(self._blocks, batches), len(batches)))
        answers = [(batch, solved.matrices) for batch, solved in zip(batches, results, strict=True)]
        return matrix.with_blocks(answers), Convergence.of_all(each.together for each in results)

    def _component(self, members: np.ndarray) -> Component:
        backend = self.runner.backend
        return Component(
            problem=self.problem.part(members),
            anchor=None if self.anchor is None else self.anchor.part(members, backend),
            labels=tuple(self.labels[i] for i in members)
            if self.labels
            else tuple(members.tolist()),
        )

    def _solve_large(
        self, matrix: Symmetric, components: Sequence[np.ndarray]
    ) -> tuple[Symmetric, Convergence]:
        """Repair the large components, the largest first, so that workers finish together."""
        groups = sorted(self._groups(components), key=len, reverse=True)
        reached = []

        def answers() -> Iterator[tuple[np.ndarray, Symmetric]]:
            results = self._results(solve_component, map(self._component, groups), len(groups))
            for members, (answer, own) in zip(groups, results, strict=True):
                reached.append(own)
                yield members, answer

        return matrix.with_submatrices(answers()), Convergence.of_all(reached)

    def _groups(self, components: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """Sparse components of about one scale share a search, and so its overhead.

        For a cluster, they do only until they are worth a task.
        """
        target = self.problem.target
        if len(components) < 2 or not isinstance(target, CsrMatrix):
            return components
        scales = np.maximum(
            np.abs(target.host_diagonal), target.backend.to_host(self.problem.floor)
        )
        enough = math.inf if self.runner.cluster is None else _VARIABLES_IN_A_TASK
        groups: list[list[np.ndarray]] = []
        latest: dict[int, list[np.ndarray]] = {}
        for members in components:
            scale = round(math.log(np.median(scales[members]), 4))
            if scale not in latest or sum(map(len, latest[scale])) >= enough:
                latest[scale] = []
                groups.append(latest[scale])
            latest[scale].append(members)
        return [np.sort(np.concatenate(group)) for group in groups]


def _pieces(batch: np.ndarray) -> list[np.ndarray]:
    """A batch of small components, cut for the workers to share."""
    count, size = batch.shape
    step = max(1, _ENTRIES_IN_A_TASK // size**2)
    return [batch[start : start + step] for start in range(0, count, step)]
