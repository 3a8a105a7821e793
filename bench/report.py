"""Timing and tables, shared by the benchmarks."""

from __future__ import annotations

import platform
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from fspd_xp._parallel.threads import usable_cores


def timed(work: Callable[[], Any], wait: Callable[[], None] = lambda: None) -> tuple[float, Any]:
    """Seconds and result of one call. `wait` synchronises a device."""
    wait()
    start = time.perf_counter()
    result = work()
    wait()
    return time.perf_counter() - start, result


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def machine() -> str:
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}"
    return f"{usable_cores()} cores, {platform.machine()}, {versions}"
