"""The choices that the GPU path makes from counts of operations, each timed against its rival."""

from __future__ import annotations

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import fspd_xp
from fspd_xp import _limits
from fspd_xp._backend.cuda import cuda_backend


class Choice(NamedTuple):
    """Two ways to the same answer, from data that is already on the device."""

    ours: Callable[[], Any]
    rival: Callable[[], Any]


def screening(n: int, cupy: ModuleType, p: int) -> Choice:
    x = cupy.asarray(fspd_xp.simulate.sample("m1", n, p))

    def tune(screen_from: float) -> Any:
        with mock.patch.object(_limits, "SCREEN_FROM", screen_from):
            return fspd_xp.regularize(x, sparse=True)

    return Choice(lambda: tune(0), lambda: tune(np.inf))


def solvers(cupy: ModuleType, p: int) -> Choice:
    x = fspd_xp.simulate.sample("m1", 100, p)
    first_stage = fspd_xp.regularize(x, sparse=True, backend="cupy").matrix
    solve = functools.partial(fspd_xp.extreme_eigenvalues, first_stage)
    return Choice(lambda: solve(solver="lobpcg"), lambda: solve(solver="lanczos"))


def eigh(side: int, cupy: ModuleType, count: int) -> Choice:
    z = np.random.default_rng(0).standard_normal((count, side, side))
    stack = cupy.asarray(z + z.mT)
    return Choice(lambda: cuda_backend().eigh(stack), lambda: cupy.linalg.eigh(stack))


#: By name: what makes the choice at a size, and its full size.
CHOICES: dict[str, tuple[Callable[[ModuleType, int], Choice], int]] = {
    "screening on / off, n = 100": (functools.partial(screening, 100), 20_000),
    "screening on / off, n = 1,000": (functools.partial(screening, 1000), 10_000),
    "LOBPCG / Lanczos, small": (solvers, 1200),
    "LOBPCG / Lanczos, large": (solvers, 20_000),
    "our eigh / CuPy's, side 64": (functools.partial(eigh, 64), 1000),
    "our eigh / CuPy's, side 256": (functools.partial(eigh, 256), 200),
}
