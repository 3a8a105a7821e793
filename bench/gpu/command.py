"""Time a GPU beside the CPU and a plain CuPy script, and write a report that can be pasted."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fspd_xp
from bench.gpu.jobs import JOBS
from bench.report import machine, markdown, timed
from fspd_xp._backend.cuda import cuda_backend

_WARM_CALLS = 3
_NOTES = """
Times are in seconds, from data on the host. "Cold" is the first call in a new process with an empty
kernel cache, and the others are medians of later calls. The size is p, or the number of matrices.
"""


class Measured(NamedTuple):
    """Seconds, and where the emulator has counted them: operations, waits and kernels."""

    cold: float
    warm: float
    counts: tuple[int, ...] = ()


def _counted(work: Callable[[], Any]) -> tuple[int, ...]:
    emulator = sys.modules["cuda_on_cpu"]
    with emulator.measure() as first:
        work()
    with emulator.measure() as second:
        work()
    return second["launches"] + second["library_calls"], second["syncs"], first["kernels_loaded"]


def _measure(name: str, size: int, who: str, cache: str) -> Measured | None:
    """In a process of its own. None if the plain script does not exist, or does not fit."""
    os.environ["CUPY_CACHE_DIR"] = os.environ["CUDA_CACHE_PATH"] = cache
    warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    job = JOBS[name][0](size)
    if who == "numpy":
        cold, *warm = (timed(lambda: job.ours("numpy"))[0] for _ in range(1 + _WARM_CALLS))
        return Measured(cold, float(np.median(warm)))

    import cupy

    device = cupy.cuda.Device()
    if who == "plain" and (job.plain is None or job.plain_bytes > device.mem_info[0]):
        return None
    if who == "counts":
        return Measured(np.nan, np.nan, _counted(lambda: job.ours("cupy")))

    def work() -> Any:
        return job.plain(cupy) if who == "plain" and job.plain else job.ours("cupy")

    cold, *warm = (timed(work, device.synchronize)[0] for _ in range(1 + _WARM_CALLS))
    return Measured(cold, float(np.median(warm)))


def _in_a_new_process(name: str, size: int, who: str) -> Measured | None:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as cache, ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measure, name, size, who, cache).result()


def _times(name: str, size: int) -> list[str]:
    ours, cpu, plain = (_in_a_new_process(name, size, who) for who in ("cupy", "numpy", "plain"))
    assert ours and cpu
    cells = [
        f"{ours.cold:.3g}",
        f"{ours.warm:.3g}",
        f"{cpu.warm:.3g}",
        f"{cpu.warm / ours.warm:.3g}×",
    ]
    if plain is None:
        return [*cells, "-", "-", "-"]
    return [*cells, f"{plain.cold:.3g}", f"{plain.warm:.3g}", f"{plain.warm / ours.warm:.3g}×"]


def _counts(name: str, size: int) -> list[str]:
    measured = _in_a_new_process(name, size, "counts")
    assert measured
    return [f"{count:,}" for count in measured.counts]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench --backend cupy", description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(JOBS))
    parser.add_argument("--backend", choices=["cupy"], default="cupy")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--counts", action="store_true", help="count operations, on the emulator")
    parser.add_argument("--output", type=Path, default=Path("gpu_report.md"), metavar="FILE")
    args = parser.parse_args(arguments)
    if unknown := set(args.names) - set(JOBS):
        parser.error(f"unknown names: {', '.join(unknown)}")
    try:
        backend = cuda_backend()
    except (ImportError, RuntimeError) as error:
        parser.exit(1, f"{error}\n")
    is_emulated = "cuda_on_cpu" in sys.modules
    if args.counts and not is_emulated:
        parser.error("--counts needs the emulator cuda_on_cpu")

    source = "chr22" if os.environ.get("FSPD_XP_DATA") else "simulated"
    report = (
        f"fspd_xp {fspd_xp.__version__}, CuPy {backend.cupy.__version__}; {backend.describe()}; "
        f"{machine()}. The genotypes are {source}.\n"
    )
    if args.counts:
        columns = ["Operations", "Waits", "Kernels"]
    else:
        columns = ["GPU, cold", "GPU", "CPU", "CPU / GPU", "Script, cold", "Script", "Script / GPU"]
        report += _NOTES
        if is_emulated:
            report += "\n**This GPU is emulated, so its times say nothing of a real one.**\n"
    report += "\n" + markdown(["Job", "Size", *columns], [])
    print(report, end="", flush=True)

    for name in args.names or JOBS:
        size = max(JOBS[name][1] // 100, 20) * 2 if args.quick else JOBS[name][1]
        cells = _counts(name, size) if args.counts else _times(name, size)
        row = "| " + " | ".join([name, f"{size:,}", *cells]) + " |\n"
        print(row, end="", flush=True)
        report += row
        args.output.write_text(report, "utf-8")
    print(f"\nThis report is also in {args.output}.")
