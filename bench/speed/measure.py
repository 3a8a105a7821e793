"""Times that take turns, the Gram time, and peak memory in a fresh process."""

from __future__ import annotations

import contextlib
import multiprocessing
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fspd_xp
from bench.report import timed
from fspd_xp import _limits
from fspd_xp._backend import choose_backend


class Fit(NamedTuple):
    """One large fit."""

    p: int
    seconds: float
    gram_times: float
    peak: float  # bytes of the whole process; on a GPU, of CuPy's pool
    added: float  # the part of the peak beyond the libraries and the input
    nonzeros: float


def warm_up(backend: str, method: Any = "soft", kernels: bool = True) -> None:
    """Import what a fit needs, and get its kernel ready. `first_call` times all that."""
    x = fspd_xp.simulate.sample("m1", 100, 3000 if kernels else 200)
    load = _limits.LOAD_SECONDS
    _limits.LOAD_SECONDS = -np.inf if kernels else load
    try:
        fspd_xp.fspd(x, method, sparse=True, backend=backend, progress=False)
    finally:
        _limits.LOAD_SECONDS = load


@dataclass
class Bench:
    """The settings of a run, and the curves that it has measured."""

    backend: str
    quick: bool
    curves: dict[str, list[Fit]] = field(default_factory=dict)

    @property
    def device(self) -> Any:
        return choose_backend(self.backend, np.zeros(1))[0]

    def size(self, full: int) -> int:
        return max(full // 200, 200) if self.quick else full

    def put(self, values: Any) -> Any:
        return choose_backend(self.backend, values)[1]

    def medians(self, *works: Callable[[], Any], rounds: int = 7) -> np.ndarray:
        """Median seconds. The works take turns, so a change in the machine's speed hits all."""
        wait = self.device.synchronize
        rounds = 1 if self.quick else rounds
        return np.median([[timed(work, wait)[0] for work in works] for _ in range(rounds)], axis=0)

    def product(self) -> tuple[Callable[[], Any], float]:
        """A large float64 matrix product, warmed up, and its operations."""
        a, b = self.put(np.ones((2, *[self.size(3000)] * 2)))
        a @ b
        return (lambda: a @ b), 2 * len(a) ** 3

    def fresh(self, n: int, p: int, method: Any, sparse: bool = True, rounds: int = 1) -> Fit:
        """Fit M1 in a new process, after a warm-up call."""
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(self._fit, n, p, method, sparse, rounds).result()

    def _fit(self, n: int, p: int, method: Any, sparse: bool, rounds: int) -> Fit:
        warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
        options = {"sparse": sparse, "backend": self.backend, "precomputed": False}
        warm_up(self.backend, method, kernels=not self.quick)
        x = self.put(fspd_xp.simulate.sample("m1", n, p))
        before = self.peak()
        density = []

        def fit() -> None:
            density.append(fspd_xp.fspd(x, method, **options).density)

        first = timed(fit, self.device.synchronize)[0]
        peak = self.peak()
        product, operations = self.product()
        if rounds > 1:
            seconds, unit = self.medians(fit, product, rounds=rounds)
        else:
            seconds = first
            (unit,) = self.medians(product)
        gram_time = n * p * p * unit / operations
        return Fit(p, seconds, seconds / gram_time, peak, peak - before, density[0] * p * p)

    def peak(self, reset: bool = False) -> float:
        """The most memory so far. `reset` forgets what has been freed."""
        if reset and self.backend == "numpy":
            with contextlib.suppress(OSError):
                Path("/proc/self/clear_refs").write_text("5")
        if self.backend == "cupy":
            return self.device.cupy.get_default_memory_pool().total_bytes()
        status = Path("/proc/self/status")  # getrusage would count the parent's memory
        if status.exists():
            return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
        return np.nan
