"""Show what is installed, and check that every usable backend agrees with NumPy."""

from __future__ import annotations

import functools
import platform
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from importlib import metadata

import numpy as np

import fspd_xp
from fspd_xp._backend import memory, threads
from fspd_xp._backend.cuda import cuda_backend
from fspd_xp._methods import NAMED
from fspd_xp._result import Result
from fspd_xp.cli._commands import timed
from fspd_xp.cli._messages import explain

_PACKAGES = ("numpy", "scipy", "numba", "array-api-compat", "cupy", "cupy-cuda12x", "cupy-cuda13x")
#: The difference from NumPy that counts as a mismatch, relative to the largest entry.
_TOLERANCE = {np.dtype("float64"): 1e-7, np.dtype("float32"): 1e-3}


def _environment() -> list[str]:
    """Print the versions and the devices, and return the usable backends."""
    versions = [f"fspd-xp {fspd_xp.__version__}", f"Python {platform.python_version()}"]
    versions += [
        f"{name} {found.version}"
        for name in _PACKAGES
        for found in list(metadata.distributions(name=name))[:1]
    ]
    print(", ".join(versions))
    free = memory.describe(memory.available())
    print(f"CPU: {threads.usable_cores()} cores, {platform.machine()}, {free} free")
    try:
        print(f"GPU: {cuda_backend().describe()}")
    except (ImportError, RuntimeError) as error:
        print(f"GPU: none. {explain(error)}")
        return ["numpy"]
    return ["numpy", "cupy"]


def _cases(p: int) -> Iterator[tuple[str, Callable[..., Result]]]:
    x = fspd_xp.simulate.sample("m1", 100, p)
    fit = functools.partial(fspd_xp.fspd, precomputed=False, progress=False)
    for name in NAMED:
        yield name, functools.partial(fit, x, name)
    yield "soft, sparse", functools.partial(fit, x, sparse=True)
    yield "soft, float32", functools.partial(fit, x.astype(np.float32))
    gaps = np.where(np.random.default_rng(0).random(x.shape) < 0.05, np.nan, x)
    yield "soft, with gaps", functools.partial(fit, gaps, missing="pairwise")


def _fault(result: Result, reference: Result) -> str | None:
    """What is wrong with a result, judged on the host."""
    matrix, wanted = np.asarray(result), np.asarray(reference)
    tolerance = _TOLERANCE[wanted.dtype]
    gap = float(np.abs(matrix - wanted).max() / np.abs(wanted).max())
    if not gap <= tolerance:
        return f"differs from NumPy by {gap:.1e}"
    smallest = np.linalg.eigvalsh(matrix.astype(float))[0]
    if not smallest >= (result.eps or 0) * (1 - 10 * tolerance):
        return f"has the eigenvalue {smallest:.4g}, below its floor"
    return None


def doctor(args: Namespace) -> int:
    """Run each method on each usable backend; exit with 1 on a mismatch."""
    backends, failed = _environment(), False
    print(f"\nSeconds for 100 x {args.p:,} simulated data, after a warm-up:")
    print(f"{'':<18}" + "".join(f"{name:>9}" for name in backends))
    warnings.filterwarnings("ignore", "The repair ", fspd_xp.FSPDWarning)
    for name, fit in _cases(args.p):
        cells, faults, reference = "", [], fit(backend="numpy")
        for backend in backends:
            try:
                if backend != "numpy":
                    fit(backend=backend)
                result, seconds = timed(functools.partial(fit, backend=backend))
                cell, fault = f"{seconds:.3f}", _fault(result, reference)
            except Exception as error:  # the other methods may still work
                if args.traceback:
                    raise
                cell, fault = "-", f"failed: {explain(error)}"
            cells += f"{cell:>9}"
            faults += [f"MISMATCH: {backend} {fault}"] if fault else []
        print(f"{name:<18}{cells}  {'; '.join(faults) or 'ok'}", flush=True)
        failed |= bool(faults)
    return int(failed)
