"""Show what is installed, and check that every usable backend agrees with NumPy."""

from __future__ import annotations

import functools
import json
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import cuda_routines
from fspd_xp._backend.cuda import cuda_backend
from fspd_xp._backend.kernels.trials import TRIALS
from fspd_xp._errors import FSPDWarning
from fspd_xp._result import Result
from fspd_xp.cli._commands import timed
from fspd_xp.cli._doctor import machine
from fspd_xp.cli._doctor.cases import cases
from fspd_xp.cli._messages import explain

#: The difference from NumPy that counts as a mismatch, relative to the largest entry.
_TOLERANCE = {np.dtype("float64"): 1e-7, np.dtype("float32"): 1e-3}


class _Check(NamedTuple):
    kind: str  # "call", "kernel" or "routine"
    name: str
    seconds: dict[str, float]
    faults: list[str]


def _difference(found: np.ndarray, wanted: np.ndarray) -> str | None:
    gap = float(np.abs(found - wanted).max() / np.abs(wanted).max())
    return None if gap <= _TOLERANCE[wanted.dtype] else f"differs from NumPy by {gap:.1e}"


def _fault(result: Result, reference: Result) -> str | None:
    """Say what is wrong with a result, judged on the host. None if nothing is."""
    matrix = np.asarray(result)
    ours = result.change
    theirs = reference.change
    if ours and theirs and 0 < (theirs.least_distance or 0) < 0.9999 * theirs.distance:
        # The search stopped at its gap, within which any matrix is right.
        if not result.converged or abs(ours.distance / theirs.distance - 1) > 0.02:
            return f"moved by {ours.distance:.4g}, and NumPy by {theirs.distance:.4g}"
    elif difference := _difference(matrix, np.asarray(reference)):
        return difference
    scale = np.ones(1) if reference._steps.scale is None else reference._steps.scale
    smallest = np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0]
    if not smallest >= (result.eps or 0) * (1 - 10 * _TOLERANCE[matrix.dtype]):
        return f"has the eigenvalue {smallest:.4g}, below its floor"
    return None


def _faults_of(backend: str, check: Callable[[], str | None], traceback: bool) -> list[str]:
    try:
        fault = check()
    except Exception as error:  # the other checks may still pass
        if traceback:
            raise
        fault = f"failed: {explain(error)}"
    return [f"{backend} {fault}"] if fault else []


def _call(name: str, fit: Callable[..., Result], backends: list[str], traceback: bool) -> _Check:
    check = _Check("call", name, {}, [])
    reference = fit(backend="numpy")

    def run(backend: str) -> str | None:
        if backend != "numpy":
            fit(backend=backend)
        result, check.seconds[backend] = timed(functools.partial(fit, backend=backend))
        return _fault(result, reference)

    for backend in backends:
        check.faults.extend(_faults_of(backend, functools.partial(run, backend), traceback))
    return check


def _checks(p: int, has_gpu: bool, traceback: bool) -> Iterator[_Check]:
    for name, fit in cases(p):
        yield _call(name, fit, ["numpy", "cupy"] if has_gpu else ["numpy"], traceback)
    if not has_gpu:
        return
    backend = cuda_backend()
    for kernel in TRIALS:
        with backend.scope():
            backend.kernels.tried(kernel, np.float32 if kernel == "sift" else np.float64)
        problems = {text for (name, _), text in backend.kernels.problems.items() if name == kernel}
        faults = sorted(filter(None, problems))
        yield _Check("kernel", f"kernel {kernel}", {}, [f"cupy {text}" for text in faults])
    for name, trial in cuda_routines.trials(backend):
        compare = functools.partial(lambda trial: _difference(*trial()), trial)
        yield _Check("routine", name, {}, _faults_of("cupy", compare, traceback))


def _line(check: _Check, backends: list[str]) -> str:
    seconds = (f"{check.seconds[name]:.3f}" if name in check.seconds else "-" for name in backends)
    verdict = "; ".join(f"MISMATCH: {fault}" for fault in check.faults) or "ok"
    return f"{check.name:<44}{''.join(f'{cell:>9}' for cell in seconds)}  {verdict}"


def doctor(args: Namespace) -> int:
    """Run each feature on each usable backend; exit with 1 on a mismatch."""
    facts = machine.facts()
    checks = []
    backends = ["numpy", "cupy"] if facts["gpu"] else ["numpy"]
    if not args.json:
        print(machine.in_words(facts))
        print(f"\nSeconds for 100 x {args.p:,} simulated data, after a warm-up:")
        print(f"{'':<44}" + "".join(f"{name:>9}" for name in backends))
    warnings.simplefilter("ignore", FSPDWarning)  # a kernel's own line says if it fell back
    for check in _checks(args.p, len(backends) > 1, args.traceback):
        checks.append(check)
        if not args.json:
            print(_line(check, backends), flush=True)
    passed = not any(check.faults for check in checks)
    if args.json:
        report = {"p": args.p, "checks": [check._asdict() for check in checks], "ok": passed}
        print(json.dumps(facts | report))
    return int(not passed)
