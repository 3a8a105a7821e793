"""Where the pieces of a pass over the matrix run: threads, one device, or a Dask cluster."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from fspd_xp import _limits
from fspd_xp._backend import DType
from fspd_xp._backend.base import Backend
from fspd_xp._backend.kernels.base import Need
from fspd_xp._errors import TooLargeError
from fspd_xp._parallel import threads, worker
from fspd_xp._parallel.cluster import Cluster

T = TypeVar("T")
Item = TypeVar("Item")
Argument = TypeVar("Argument")
_SMALLEST_SIDE = 32


class Region(Protocol):
    """The part of a p × p matrix that a pass covers, for data with `n_rows` rows."""

    @property
    def p(self) -> int: ...

    @property
    def n_rows(self) -> int: ...

    def strips(self, side: int) -> Sequence[Any]:
        """Cut the region into batches of tiles of this side."""


@dataclass(frozen=True)
class Runner:
    """The resources of one call."""

    backend: Backend
    n_jobs: int | None = None
    progress: bool | str = False
    cluster: Cluster | None = None
    is_on_worker: bool = False

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """The context of the whole call."""
        if notice := self.backend.first_call_notice():
            self.announce(notice)
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.backend.scope())
            if self.n_jobs is not None:
                stack.enter_context(threads.blas_limit(self.n_jobs))
            if self.cluster is not None:
                stack.callback(self.cluster.release)
            yield

    def map(
        self, function: Callable[[Item], T], items: Iterable[Item], most: int | None = None
    ) -> Generator[T, None, None]:
        """Apply `function` to each item on up to `most` threads, and yield the results in order."""
        n_threads = (self.n_jobs or threads.usable_cores()) if self.backend.threaded else 1
        return threads.ordered_map(function, items, min(n_threads, most or n_threads))

    def each(
        self,
        function: Callable[[Item, Argument], T],
        jobs: Sequence[Item],
        arguments: Iterable[Argument],
        most: int | None = None,
    ) -> Generator[T, None, None]:
        """As `map`, for pairs of a job and an argument, but on the cluster if there is one."""
        if self.cluster is None:
            pairs = zip(jobs, arguments, strict=True)
            return self.map(lambda pair: function(*pair), pairs, most or max(len(jobs), 1))
        self._announce_empty_cluster()
        return self.cluster.each(function, jobs, arguments)

    def for_jobs(self) -> Runner:
        """The runner for a job of `each` to hold. On a worker, it has one thread."""
        return self if self.cluster is None else Runner(self.backend, 1, is_on_worker=True)

    def _announce_empty_cluster(self) -> None:
        if self.cluster is not None and not self.cluster.has_workers():
            self.announce("waiting for the cluster's first worker.")

    def sweep(
        self,
        job: Callable[[Any], Any],
        region: Region,
        collect: Callable[[Iterable[Any]], T],
        label: str,
        depth: int,
    ) -> T:
        """Run `job` on each strip of the tiles of `region`, and `collect` its results, in order.

        `depth` is the number of tile-sized arrays that the job holds at once, which sets the size
        of the tiles. A device that runs out of memory starts again with smaller ones. For a
        cluster the job is pickled, so it is a `functools.partial` and never a closure.
        """
        self._announce_empty_cluster()
        side = (self.cluster or self.backend).tile_side(depth, region.n_rows, region.p)
        while True:
            batches = region.strips(side)
            results = self._spread(job, batches, region)
            try:
                with contextlib.closing(results), self.bar(results, len(batches), label) as shown:
                    return collect(shown)
            except TooLargeError:
                raise
            except MemoryError:
                if side <= _SMALLEST_SIDE or not (self.cluster or self.backend.memory).recover():
                    raise
            side = max(_SMALLEST_SIDE, side // 2)

    def _spread(
        self, job: Callable[[Any], Any], batches: Sequence[Any], region: Region
    ) -> Generator[Any, None, None]:
        if self.cluster is not None:
            yield from self.cluster.map(job, batches)
        elif self.backend.threaded and region.n_rows * region.p**2 < _limits.THREADS_FROM:
            with threads.blas_limit(1):
                yield from map(job, batches)
        else:
            yield from self.map(job, batches)

    def repays(self, kernel: str, dtype: DType, core_seconds: float, threaded: bool = True) -> bool:
        """Whether to use a kernel that saves this much time on one core.

        `threaded` says whether the work that it replaces gains from more cores.
        """
        if self.cluster is not None:  # its workers outlive the call, and may have GPUs
            return self.cluster.backend_name != "numpy" or core_seconds >= _limits.LOAD_SECONDS
        saves = core_seconds / (self.n_jobs or threads.usable_cores()) if threaded else core_seconds
        return self.backend.kernels.repays(Need(kernel, dtype, saves, self.announce))

    def announce(self, message: str) -> None:
        """Explain a wait that no progress bar shows."""
        if self.progress is not False and sys.stderr is not None:
            print(f"fspd_xp: {message}", file=sys.stderr)

    def bar(self, items: Iterable[T], total: int | None, label: str) -> Any:
        """A context that gives `items` back, behind a progress bar if one is wanted."""
        if self.is_on_worker:
            return contextlib.nullcontext(worker.until_cancelled(items))
        if not (_interactive() if self.progress == "auto" else self.progress):
            return contextlib.nullcontext(items)
        from tqdm.auto import tqdm

        delay = 1 if self.progress == "auto" else 0
        return tqdm(items, total=total, desc=label, delay=delay, leave=False, unit="step")


def _interactive() -> bool:
    """Whether output goes to a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
