"""Time this checkout beside another one, such as a release: ``git worktree add OTHER COMMIT``.

The two take turns, each job in a new process, and medians are compared.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench.report import machine, markdown

_PROGRAM = """
import sys, time, numpy as np, fspd_xp
from bench import data
from fspd_xp import fspd, nearest, regularize, simulate

def trained_on(x):
    x = x[np.arange(len(x)) % 4 > 0].astype(float)
    return x[:, x.std(axis=0) > 0]

def with_missing(x):
    return np.where(np.random.default_rng(0).random(x.shape) < 0.02, np.nan, x)

def band(p):
    x = data.linked_genotypes(300, p)
    return regularize(x / x.std(axis=0, ddof=1), fspd_xp.Band(50), sparse=True).matrix

if {loads_kernels}:
    kept, fspd_xp._limits.LOAD_SECONDS = fspd_xp._limits.LOAD_SECONDS, -np.inf
    fspd(simulate.sample("m1", 100, {loads_kernels}), sparse=True)
    fspd_xp._limits.LOAD_SECONDS = kept
x = {data}
seconds = []
for _ in range({calls}):
    start = time.perf_counter()
    {call}
    seconds.append(time.perf_counter() - start)
peak = [line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line]
print(np.median(seconds[1:] or seconds), 1024 * int(peak[0]))
"""


class Job(NamedTuple):
    """With several `calls`, the first is a warm-up."""

    data: str
    call: str
    calls: int = 1
    turns: int = 3
    #: The p of a fit that first loads its kernel, and one that puts its kernel in the cache.
    loads_kernels: int = 0
    caches_kernels: int = 0
    empty_cache: bool = False


def _m1(p: int, n: int = 100) -> str:
    return f'simulate.sample("m1", {n}, {p})'


def _large(method: str) -> Job:
    return Job(_m1(20_000), f'fspd(x, "{method}", sparse=True)', 3, loads_kernels=3000)


_GENES = 'data.table("srbct_log_expression.csv")'
_STACK = "(z := np.random.default_rng(0).normal(size=(2000, 40, 64))).mT @ z / 40"
_AUTO = 'fspd(x, "auto", sparse=True, missing="pairwise")'
JOBS = {
    "warm": Job(_m1(1200), "fspd(x)", 12, 5, caches_kernels=1200),
    "warm-uncached": Job(_m1(1200), "fspd(x)", 12, 5, empty_cache=True),
    "loop": Job(_m1(1200), "fspd(x)", 200, 1, empty_cache=True),
    "fixed": Job(
        _m1(30_000), 'fspd(x, fspd_xp.Threshold("hard", 0.5), standardize=True, sparse=True)', 3
    ),
    "first": Job(_m1(1200), "fspd(x)", turns=7, empty_cache=True),
    **{method: _large(method) for method in ("soft", "hard", "adaptive", "poet")},
    "huge": Job(_m1(100_000), "fspd(x, sparse=True)", turns=1, loads_kernels=3000),
    "taper": Job(_m1(100_000), "fspd(x, fspd_xp.Taper(max_width=30), sparse=True)", turns=1),
    "stack": Job(_STACK, "fspd_xp.repair_stack(x, eps=0.01)", 2),
    "nearest-short": Job("band(20_000)", "nearest(x, eps=0.01, gap=0.02)", 2, 1),
    "nearest": Job("band(200_000)", "nearest(x, eps=0.01, gap=0.02)", turns=1),
    "auto": Job(_m1(1000), 'fspd(x, "auto")', 2),
    "auto-genes": Job(f"trained_on({_GENES})", _AUTO, 2, 1),
    "auto-genes-all": Job(_GENES, _AUTO, 2, 1),
    "auto-stocks": Job(
        'np.load(data.path("sp500_returns.npz"))["x"][:252].astype(float)', _AUTO, 2
    ),
    "auto-variants": Job("data.genotypes()[:, :4000].astype(float)", _AUTO, 2, 1),
    "auto-missing": Job("with_missing(trained_on(data.genotypes()[:, :2000]))", _AUTO, turns=1),
    "auto-chr22": Job("trained_on(data.genotypes())", _AUTO, turns=1),
    "auto-tall": Job(_m1(200, 200_000), _AUTO, turns=1),
}


def _measure(checkout: Path, job: Job) -> list[float]:
    """Its seconds, and the peak bytes of its process."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        if job.empty_cache:
            environment["NUMBA_CACHE_DIR"] = empty
        command = [sys.executable, "-W", "ignore", "-c", _PROGRAM.format(**job._asdict())]
        printed = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    return list(map(float, printed.split()))


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench against", description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("names", nargs="*", help=", ".join(JOBS))
    args = parser.parse_args(arguments)
    if unknown := set(args.names) - set(JOBS):
        parser.error(f"unknown names: {', '.join(unknown)}")
    if not (args.other / "fspd_xp").is_dir():
        parser.error(f"{args.other} is no checkout of fspd_xp")
    checkouts = (Path(__file__).parents[1], args.other.resolve())
    print(machine() + "\n")
    print(markdown(["Job", "Seconds", "The other's", "Ratio", "GB", "The other's"], []), end="")
    for name in args.names or JOBS:
        job = JOBS[name]
        if job.caches_kernels:
            for checkout in checkouts:
                _measure(checkout, Job("None", "pass", loads_kernels=job.caches_kernels))
        runs = [[_measure(checkout, job) for checkout in checkouts] for _ in range(job.turns)]
        (ours, our_peak), (theirs, their_peak) = np.median(runs, axis=0)
        figures = (ours, theirs, ours / theirs, our_peak / 1e9, their_peak / 1e9)
        print(f"| {name} | " + " | ".join(f"{figure:.3g}" for figure in figures) + " |", flush=True)
