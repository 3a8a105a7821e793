"""Each job, and where one exists, the plain script that a capable user would write for it."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import fspd_xp
from bench import data
from bench.speed.plain import plain_fspd, plain_stack, plain_taper

_ROWS_OF_CHR22 = 378


class Job(NamedTuple):
    """`ours` takes a backend's name, and `plain` its module. Both start from data on the host."""

    ours: Callable[[str], Any]
    plain: Callable[[ModuleType], Any] | None = None
    plain_bytes: float = 0


def variants(p: int) -> np.ndarray:
    """The first chr22 variants, or simulated ones of the same shape."""
    if os.environ.get("FSPD_XP_DATA"):
        return data.genotypes()[:, :p].astype(float)
    return data.linked_genotypes(_ROWS_OF_CHR22, p)


def fit(p: int, method: str = "soft", model: str = "m1") -> Job:
    x = fspd_xp.simulate.sample(model, 100, p)
    folds = np.random.default_rng(0).permutation(100) % 5

    def ours(backend: str) -> Any:
        return fspd_xp.fspd(x, method, sparse=p > 2000, backend=backend)

    if method != "soft":
        return Job(ours)
    return Job(ours, lambda xp: plain_fspd(xp, xp.asarray(x), folds), 8 * 9 * p * p)


def fixed(p: int) -> Job:
    x = fspd_xp.simulate.sample("m1", 1000, p)
    method = fspd_xp.Threshold("hard", 0.5)
    return Job(lambda backend: fspd_xp.fspd(x, method, sparse=True, backend=backend))


def tall(n: int) -> Job:
    x = fspd_xp.simulate.sample("m1", n, 100)
    return Job(lambda backend: fspd_xp.fspd(x, backend=backend))


def pairwise(p: int) -> Job:
    x = fspd_xp.simulate.sample("m1", 100, p)
    x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
    return Job(lambda backend: fspd_xp.fspd(x, missing="pairwise", sparse=True, backend=backend))


def robust(p: int) -> Job:
    x = fspd_xp.simulate.sample("m1", 100, p)
    return Job(lambda backend: fspd_xp.fspd(x, robust=True, sparse=True, backend=backend))


def auto(p: int) -> Job:
    x = variants(p)
    return Job(lambda backend: fspd_xp.fspd(x, "auto", sparse=True, backend=backend))


def taper(p: int) -> Job:
    x = variants(p)
    method = fspd_xp.Taper(100, shape="gaspari-cohn")

    def ours(backend: str) -> Any:
        result = fspd_xp.fspd(x, method, sparse=True, standardize=True, backend=backend)
        return result.logdet(), result.solve(x[:20].T)

    return Job(ours, lambda xp: plain_taper(xp, xp.asarray(x), 100), 8 * 8 * p * p)


def nearest(p: int) -> Job:
    band = scipy.sparse.csr_array(np.triu(np.tril(np.corrcoef(variants(p).T), 50), -50))
    return Job(lambda backend: fspd_xp.nearest(band, eps=0.01, backend=backend))


def _singular_stack(count: int) -> np.ndarray:
    z = np.random.default_rng(0).standard_normal((count, 40, 64))
    return z.mT @ z / 40


def repair_stack(count: int) -> Job:
    stack = _singular_stack(count)

    def ours(backend: str) -> Any:
        return fspd_xp.repair_stack(stack, backend=backend)

    return Job(ours, lambda xp: plain_stack(xp, xp.asarray(stack)), 5 * stack.nbytes)


def nearest_stack(count: int) -> Job:
    stack = _singular_stack(count)
    stack[np.abs(stack) < 0.15] = 0
    return Job(lambda backend: fspd_xp.nearest_stack(stack, backend=backend))


#: By name: what makes a job of a size, and its full size.
JOBS: dict[str, tuple[Callable[[int], Job], int]] = {
    "default": (fit, 1200),
    "large": (fit, 20_000),
    "fixed": (fixed, 10_000),
    "tall": (tall, 200_000),
    "hard": (functools.partial(fit, method="hard"), 5000),
    "scad": (functools.partial(fit, method="scad"), 5000),
    "adaptive": (functools.partial(fit, method="adaptive"), 5000),
    "poet": (functools.partial(fit, method="poet", model="m2"), 5000),
    "pairwise": (pairwise, 3000),
    "robust": (robust, 5000),
    "auto": (auto, 2000),
    "taper": (taper, 6000),
    "nearest": (nearest, 4000),
    "repair_stack": (repair_stack, 2000),
    "nearest_stack": (nearest_stack, 200),
}
