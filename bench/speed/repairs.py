"""Repairs of precomputed matrices, beside SciPy on the CPU."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import eigsh

import fspd_xp
from bench import data
from bench.report import timed
from bench.speed.measure import Bench


def _by_arpack(a: Any) -> tuple[float, Any]:
    """Both ends, to the tolerance of the repair's own solver, and then a shrunk copy."""
    low, high = (eigsh(a, 1, which=end, tol=1e-10)[0][0] for end in ("SA", "LA"))
    return low, a * ((high + low) / (high - low))


def genotypes(bench: Bench) -> Iterator[tuple[str, ...]]:
    a = data.banded_correlation(1000 if bench.quick else None)
    there = bench.put(a)
    gap = abs(fspd_xp.repair(there).min_eigenvalue - _by_arpack(a)[0])
    ours, theirs = bench.medians(lambda: fspd_xp.repair(there), lambda: _by_arpack(a), rounds=11)
    measured = f"{ours:.2f} s and {theirs:.2f} s; eigenvalues {gap:.0e} apart"
    yield (
        "repair of banded chr22, against two `eigsh`",
        measured,
        f"{ours / theirs:.2f}× the time",
    )


def invalid(bench: Bench) -> Iterator[tuple[str, ...]]:
    p = bench.size(3250)
    a = np.load(data.path("invalid_correlation_3250.npz"))["matrix"][:p, :p]
    there = bench.put(a)
    fspd_xp.repair(there)
    ours, theirs = bench.medians(lambda: fspd_xp.repair(there), lambda: _by_arpack(a))
    name = f"repair of a dense {p:,}², against two `eigsh`"
    yield name, f"{ours:.2f} s and {theirs:.2f} s", f"{ours / theirs:.2f}× the time"


def blockwise(bench: Bench) -> Iterator[tuple[str, ...]]:
    count = bench.size(100_000)
    blocks = np.random.default_rng(0).uniform(-0.4, 0.4, (count, 4, 4))
    blocks = (blocks + blocks.mT) * (1 - np.eye(4)) + np.eye(4)
    a = scipy.sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
    there = bench.put(a)
    works = [lambda flag=flag: fspd_xp.repair(there, blockwise=flag) for flag in (True, False)]
    moved = [float(((work().matrix - there).data ** 2).sum()) ** 0.5 for work in works]
    ours, whole = bench.medians(*works, rounds=3)
    measured = f"{ours:.2f} s and {whole:.2f} s; moved {moved[0]:.1f} and {moved[1]:.1f}"
    yield (
        f"blockwise, {count:,} components, against global",
        measured,
        f"{ours / whole:.2f}× the time",
    )


def stacks(bench: Bench) -> Iterator[tuple[str, ...]]:
    rows = np.random.default_rng(0).normal(size=(bench.size(10_000), 20, 30))
    sample = rows @ rows.mT / 30
    there = bench.put(np.where(np.abs(sample) > 0.2, sample, 0) - 0.2 * np.eye(20))
    for name, count in (("repair", len(rows)), ("nearest", len(rows) // 20)):
        one = getattr(fspd_xp, name)
        together = getattr(fspd_xp, f"{name}_stack")
        first, result = timed(functools.partial(together, there[:count]), bench.device.synchronize)
        ours, loop = bench.medians(
            functools.partial(together, there[:count]),
            lambda one=one, count=count: [one(a) for a in there[:count]],
            rounds=1,
        )
        yield (
            f"`{name}_stack` of {count:,} matrices of 20², {np.mean(result.distance > 0):.0%} of "
            "them below the floor, against a loop",
            f"{ours:.2f} s (first call {first:.2f} s) and {loop:.1f} s",
            f"{loop / ours:.1f}× faster",
        )
