"""Repairs of ready matrices, beside SciPy and statsmodels on the CPU."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import eigsh

import fspd_xp
from bench import data
from bench.report import timed
from bench.speed.measure import Bench, judged


def genotypes(bench: Bench) -> Iterator[tuple[str, ...]]:
    a = data.banded_correlation(1000 if bench.quick else None)
    there = bench.put(a)

    def arpack() -> list[float]:  # the tolerance of the repair's own solver
        return [eigsh(a, 1, which=end, tol=1e-10)[0][0] for end in ("SA", "LA")]

    gap = abs(fspd_xp.repair(there).min_eigenvalue - arpack()[0])
    ours, theirs = bench.medians(lambda: fspd_xp.repair(there), arpack, rounds=11)
    measured = f"{ours:.2f} s and {theirs:.2f} s; eigenvalues {gap:.0e} apart"
    yield (
        "repair of banded chr22, against two `eigsh`",
        measured,
        *judged(ours / theirs, 1, "{:.2f}× the time"),
    )


def invalid(bench: Bench) -> Iterator[tuple[str, ...]]:
    from statsmodels.stats.correlation_tools import corr_clipped

    p = bench.size(3250)
    a = np.load(data.path("invalid_correlation_3250.npz"))["matrix"][:p, :p]
    there, eigvalsh = bench.put(a), bench.device.xp.linalg.eigvalsh
    fspd_xp.repair(there)
    ours, dense = bench.medians(lambda: fspd_xp.repair(there), lambda: eigvalsh(there), rounds=5)
    (clipped,) = bench.medians(lambda: corr_clipped(a, 0.01), rounds=1)
    measured = f"{ours:.2f} s and {dense:.2f} s; `corr_clipped` {clipped:.1f} s"
    yield (
        f"repair of a dense {p:,}², against `eigvalsh`",
        measured,
        *judged(dense / ours, 10, "{:.1f}× faster", at_least=True),
    )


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
        "",
    )


def nearest(bench: Bench) -> Iterator[tuple[str, ...]]:
    from statsmodels.stats.correlation_tools import corr_nearest

    a = np.loadtxt(data.path("invalid_correlation_94.csv"), delimiter=",")
    warnings.filterwarnings("ignore", module=__name__)  # corr_nearest runs to its own limit
    floor, there = 1e-10, bench.put(a)
    theirs, peer = timed(lambda: corr_nearest(a, floor, n_fact=1 if bench.quick else 100))
    found = fspd_xp.nearest(there, eps=floor, keep_diagonal=True)
    (ours,) = bench.medians(lambda: fspd_xp.nearest(there, eps=floor, keep_diagonal=True))
    moved = [np.linalg.norm(np.asarray(matrix) - a) for matrix in (found, peer)]
    measured = f"{ours:.3f} s and {theirs:.2f} s; moved {moved[0]:.7f} and {moved[1]:.7f}"
    yield (
        "nearest on 94², against `corr_nearest`",
        measured,
        *judged(theirs / ours, 10, "{:.0f}× faster", at_least=True),
    )

    a = data.banded_correlation(p := bench.size(2000))
    there, wait = bench.put(a), bench.device.synchronize
    fast, repaired = timed(lambda: fspd_xp.repair(there), wait)
    least = np.linalg.norm(np.asarray(repaired) - a)
    for max_iter in (2,) if bench.quick else (None, 500):
        slow, found = timed(lambda: fspd_xp.nearest(there, max_iter=max_iter), wait)  # noqa: B023
        moved = np.linalg.norm(np.asarray(found) - a)
        steps = f"{found.iterations} iterations, {'' if found.converged else 'not '}converged"
        measured = f"{slow:.0f} s and {fast:.2f} s; moved {moved:.2f} and {least:.2f}; {steps}"
        yield (
            f"nearest on {p:,} chr22 variants, against repair",
            measured,
            f"{moved / least:.2f}× the distance",
            "",
        )
