"""Run replications on all cores, and compare their means with the paper's."""

from __future__ import annotations

import functools
import multiprocessing
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from tqdm import tqdm

import fspd_xp
from fspd_xp._parallel.threads import blas_limit, usable_cores


def ignore_advice() -> None:
    """Hide the advice on inflated variances. A solver that stops short is still reported."""
    warnings.filterwarnings("ignore", "The repair deserves", fspd_xp.FSPDWarning)


def _on_one_thread(function: Callable, arguments: tuple) -> Any:
    import scipy.linalg  # noqa: F401 (loaded first, so that its BLAS is limited too)

    ignore_advice()
    with blas_limit(1):
        return function(*arguments)


def replicate(function: Callable, cases: Sequence[tuple], count: int) -> dict[tuple, np.ndarray]:
    """``function(*case, seed)`` for the seeds from 0, stacked for each case."""
    tasks = [(*case, seed) for case in cases for seed in range(count)]
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        running = pool.map(functools.partial(_on_one_thread, function), tasks)
        results = list(tqdm(running, total=len(tasks), leave=False, disable=None))
    return {case: np.array(results[i * count : (i + 1) * count]) for i, case in enumerate(cases)}


def beside(values: np.ndarray, mean: float, error: float, digits: int) -> str:
    """Our mean and the paper's, marked if they are over three combined standard errors apart.

    An error that the paper prints as zero counts as half of its last digit.
    """
    ours = values.std(ddof=1) / np.sqrt(len(values))
    far = abs(values.mean() - mean) > 3 * np.hypot(ours, max(error, 0.5 * 10.0**-digits))
    text = f"{values.mean():.{digits}f} ({ours:.{digits}f}) / {mean:.{digits}f}"
    return f"**{text}** †" if far else text
