"""What a user waits for besides the fit: starting and stopping."""

from __future__ import annotations

import compileall
import functools
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.report import timed
from bench.speed.measure import Bench
from fspd_xp import simulate


def startup(bench: Bench) -> Iterator[tuple[str, ...]]:
    compileall.compile_dir(Path(simulate.__file__).parent, quiet=2)  # as pip does on installing
    fit = "import sys, fspd_xp; fspd_xp.fspd(fspd_xp.simulate.sample('m1', 100, 400))"
    programs = (fit + "; assert 'numba' not in sys.modules", "import numpy, scipy.sparse")
    works = [
        functools.partial(subprocess.run, [sys.executable, "-c", p], check=True) for p in programs
    ]
    ours, theirs = bench.medians(*works, rounds=15)
    work = "a new process, p = 400, against importing NumPy and `scipy.sparse`"
    yield work, f"{ours:.2f} s and {theirs:.2f} s", f"{ours / theirs:.2f}× the time"


_FIRST_CALL = """
import sys, time, numpy as np, fspd_xp
from bench.speed.plain import plain_fspd
x, side = fspd_xp.simulate.sample("m1", 100, int(sys.argv[1])), sys.argv[2]
if side == "without":
    fspd_xp._limits.LOAD_SECONDS = np.inf
start = time.perf_counter()
if side == "script":
    plain_fspd(np, x, np.random.default_rng(0).permutation(100) % 5)
else:
    fspd_xp.fspd(x, sparse=x.shape[1] > 5000, progress=False)
print(time.perf_counter() - start, "numba" in sys.modules)
"""


def _first_call(p: int, side: str, cache: str | None = None) -> tuple[float, bool]:
    """The seconds in a new process, by default with an empty cache, and whether Numba ran."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache or empty}
        command = [sys.executable, "-W", "ignore", "-c", _FIRST_CALL, str(p), side]
        seconds, used = subprocess.check_output(command, env=environment, text=True).split()
    return float(seconds), used == "True"


def first_call(bench: Bench) -> Iterator[tuple[str, ...]]:
    p = bench.size(1200)
    rounds = range(1 if bench.quick else 7)
    ours, plain = np.median([[_first_call(p, s)[0] for s in ("ours", "script")] for _ in rounds], 0)
    work = f"soft, p = {p:,}, as the first call after an install"
    yield work, f"{ours:.2f} s and {plain:.2f} s", f"{plain / ours:.1f}× faster"
    with tempfile.TemporaryDirectory() as cache:
        for p in () if bench.quick else (40_000, 20_000, 10_000):
            runs = [
                _first_call(p, "without"),
                _first_call(p, "ours", None if p < 40_000 else cache),
            ]
            runs.append(_first_call(p, "ours", cache))
            yield (
                f"soft, p = {p:,}, in a new process: kernels off, an empty cache, a full one",
                ", ".join(f"{s:.1f} s" + " (kernel)" * used for s, used in runs),
                ", ".join(f"{s / runs[0][0]:.2f}×" for s, _ in runs[1:]) + " the time",
            )


def interrupt(bench: Bench) -> Iterator[tuple[str, ...]]:
    program = (
        "import signal, fspd_xp; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "x = fspd_xp.simulate.sample('m1', 100, 100_000)\n"
        f"for p in (1200, None): fspd_xp.fspd(x[:, :p], sparse=True, backend={bench.backend!r}); "
        "print(flush=True)"
    )
    waits = []
    for delay in (0.1,) if bench.quick else (1, 5, 15):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([sys.executable, "-c", program], **pipes) as child:
            child.stdout.readline()
            time.sleep(delay)
            child.send_signal(signal.SIGINT)
            waits.append(timed(child.wait)[0])
    yield (
        "Ctrl-C at p = 100,000, until the process ends",
        f"slowest of {len(waits)}",
        f"{max(waits):.2f} s",
    )
