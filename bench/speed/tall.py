"""Data with far more rows than columns, and the memory that a fit adds to it."""

from __future__ import annotations

import functools
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

import fspd_xp
from bench.report import timed
from bench.speed.measure import Bench
from fspd_xp import simulate

_METHODS = ("soft", "hard", "scad", "adaptive", "band", "taper", "poet", "eigen", "auto")


def dense_rows(bench: Bench) -> Iterator[tuple[str, ...]]:
    n = bench.size(20_000)
    p = bench.size(2000)
    fit = bench.fresh(n, p, "soft", sparse=False, rounds=3)
    measured = f"{fit.seconds:.2f} s; adds {fit.added / 1e6:.0f} MB"
    yield f"soft, n = {n:,}, p = {p:,}", measured, f"{fit.gram_times:.1f} Gram times"


def _every_method(bench: Bench, work: str, x: Any, missing: str) -> tuple[str, ...]:
    """The host's memory is that of arrays, as `tracemalloc` counts it."""
    costs = {}
    for method in _METHODS[:1] if bench.quick else _METHODS:
        if (method, missing) != ("eigen", "pairwise"):
            tracemalloc.start()
            fit = functools.partial(fspd_xp.fspd, x, method, missing=missing, backend=bench.backend)
            seconds = timed(fit, bench.device.synchronize)[0]
            costs[method] = tracemalloc.get_traced_memory()[1] / (8 * np.prod(x.shape)), seconds
            tracemalloc.stop()
    shown = {
        "soft": costs["soft"],
        "any other named method": np.max([costs[m] for m in costs if m != "auto"], axis=0),
    }
    shown |= {"auto": costs["auto"]} if "auto" in costs else {}
    return (
        f"{x.shape[0]:,} × {x.shape[1]:,} {work}: {', '.join(shown)}",
        ", ".join(f"{seconds:.1f} s" for _, seconds in shown.values()),
        "adds " + ", ".join(f"{copies:.2f}" for copies, _ in shown.values()) + " dense copies",
    )


def counts(bench: Bench) -> Iterator[tuple[str, ...]]:
    rng = np.random.default_rng(0)
    shape = (bench.size(400_000), 400)
    x = scipy.sparse.random_array(
        shape,
        density=0.02,
        format="csr",
        rng=rng,
        data_sampler=lambda size: 1 + rng.poisson(2, size),
    )
    yield _every_method(bench, "counts, 2% dense", x, "raise")


def missing_values(bench: Bench) -> Iterator[tuple[str, ...]]:
    x = simulate.sample("m1", bench.size(200_000), 200)
    x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
    x[: len(x) // 2, :5] = np.nan
    for missing in ("pairwise", "fill"):
        yield _every_method(bench, f"with missing values, {missing}", x, missing)
