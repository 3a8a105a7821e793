"""Time a GPU beside the CPU and a plain CuPy script, and write a report that can be pasted."""

from __future__ import annotations

import argparse
import functools
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

import fspd_xp
from bench.gpu.choices import CHOICES
from bench.gpu.jobs import JOBS
from bench.report import machine, markdown, timed
from fspd_xp._backend.cuda import cuda_backend

#: A job is called this often after its first call, or until the calls have taken these seconds.
_LATER_CALLS = 3
_LATER_SECONDS = 2
_JOB_NOTES = """
Times are in seconds, from data on the host. The run starts with no compiled kernel, so "first" is
what a new user waits for in the top row, and below it has only the kernels that a job adds. The
other times are medians of later calls. The size is p, n for tall data, or the number of matrices.
"""
_CHOICE_NOTES = "\nBelow 1 in the last column, the package has made the slower choice.\n"


class Report:
    """Markdown that is printed and saved as it grows, so that a run can be cut off at any time."""

    def __init__(self, path: Path, minutes: float) -> None:
        self.path = path
        self.deadline = time.monotonic() + 60 * minutes
        path.write_text("", "utf-8")

    def add(self, text: str) -> None:
        print(text, end="", flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(text)

    def add_row(self, name: str, size: int, measure: Callable[[], Sequence[str]]) -> None:
        try:
            cells = measure() if time.monotonic() < self.deadline else ["not run: out of time"]
        except Exception as error:  # the other rows are still worth the rented time
            cells = [f"failed: {' '.join(repr(error).split())[:200]}"]
        self.add("| " + " | ".join([name, f"{size:,}", *cells]) + " |\n")


def _first_and_later(work: Callable[[], Any], cupy: ModuleType) -> tuple[float, float]:
    wait = cupy.cuda.Device().synchronize
    first = timed(work, wait)[0]
    later: list[float] = []
    while len(later) < _LATER_CALLS and sum(later) < _LATER_SECONDS:
        later.append(timed(work, wait)[0])
    cupy.get_default_memory_pool().free_all_blocks()
    return first, float(np.median(later))


def _job_times(name: str, size: int, cupy: ModuleType) -> list[str]:
    job = JOBS[name][0](size)
    first, gpu = _first_and_later(lambda: job.ours("cupy"), cupy)
    _, cpu = _first_and_later(lambda: job.ours("numpy"), cupy)
    cells = [f"{first:.3g}", f"{gpu:.3g}", f"{cpu:.3g}", f"{cpu / gpu:.3g}×"]
    if job.plain is None or job.plain_bytes > cupy.cuda.Device().mem_info[0]:
        return [*cells, "-", "-"]
    _, script = _first_and_later(functools.partial(job.plain, cupy), cupy)
    return [*cells, f"{script:.3g}", f"{script / gpu:.3g}×"]


def _choice_times(name: str, size: int, cupy: ModuleType) -> list[str]:
    ours, rival = (_first_and_later(way, cupy)[1] for way in CHOICES[name][0](cupy, size))
    return [f"{ours:.3g}", f"{rival:.3g}", f"{rival / ours:.3g}×"]


def _counts_here(name: str, size: int) -> list[str]:
    warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    emulator = sys.modules["cuda_on_cpu"]
    job = JOBS[name][0](size)
    with emulator.measure() as first:
        job.ours("cupy")
    with emulator.measure() as second:
        job.ours("cupy")
    operations = second["launches"] + second["library_calls"]
    return [f"{count:,}" for count in (operations, second["syncs"], first["kernels_loaded"])]


def _counts(name: str, size: int) -> list[str]:
    """In a new process, which has loaded no kernel yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_counts_here, name, size).result()


def _write(args: argparse.Namespace, backend: Any) -> None:
    def scaled(size: int) -> int:
        return max(size // 100, 20) * 2 if args.quick else size

    report = Report(args.output, np.inf if args.counts else args.minutes)
    source = "chr22" if os.environ.get("FSPD_XP_DATA") else "simulated"
    report.add(
        f"fspd_xp {fspd_xp.__version__}, CuPy {backend.cupy.__version__}; {backend.describe()}; "
        f"{machine()}. The genotypes are {source}.\n"
    )
    jobs = {name: scaled(size) for name, (_, size) in JOBS.items() if name in (args.names or JOBS)}
    if args.counts:
        report.add(
            "\n" + markdown(["Job", "Size", "Operations", "Synchronisations", "Kernels"], [])
        )
        for name, size in jobs.items():
            report.add_row(name, size, functools.partial(_counts, name, size))
        return

    if "cuda_on_cpu" in sys.modules:
        report.add("\n**This GPU is emulated, so its times say nothing of a real one.**\n")
    header = ["Job", "Size", "GPU, first", "GPU", "CPU", "CPU / GPU", "Script", "Script / GPU"]
    report.add(f"{_JOB_NOTES}\n{markdown(header, [])}")
    for name, size in jobs.items():
        report.add_row(name, size, functools.partial(_job_times, name, size, backend.cupy))

    if not args.names or "choices" in args.names:
        report.deadline += 60 * args.minutes / 4  # slow jobs must not crowd these out
        header = ["Ours / rival", "Size", "Ours", "Rival", "Rival / ours"]
        report.add(f"{_CHOICE_NOTES}\n{markdown(header, [])}")
        for name, (_, full_size) in CHOICES.items():
            size = scaled(full_size)
            report.add_row(name, size, functools.partial(_choice_times, name, size, backend.cupy))


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench --backend cupy", description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join([*JOBS, "choices"]))
    parser.add_argument("--backend", choices=["cupy"], default="cupy")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--counts", action="store_true", help="count operations, on the emulator")
    parser.add_argument(
        "--minutes", type=float, default=4, help="start no job after so many (default: 4)"
    )
    parser.add_argument("--output", type=Path, default=Path("gpu_report.md"), metavar="FILE")
    args = parser.parse_args(arguments)
    if unknown := set(args.names) - {*JOBS, "choices"}:
        parser.error(f"unknown names: {', '.join(unknown)}")
    if args.counts and "cuda_on_cpu" not in sys.modules:
        parser.error("--counts needs the emulator cuda_on_cpu")

    with tempfile.TemporaryDirectory() as cache, warnings.catch_warnings():
        warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
        os.environ["CUPY_CACHE_DIR"] = os.environ["CUDA_CACHE_PATH"] = cache
        try:
            backend = cuda_backend()
        except (ImportError, RuntimeError) as error:
            parser.exit(1, f"{error}\n")
        _write(args, backend)
    print(f"\nThis report is also in {args.output}.")
