"""Get CuPy ready: its version, its cache of kernels, and the precision of its products."""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

_OLDEST_CUPY = (13, 6)
#: A first fit compiles about this many kernels.
_KERNELS_OF_A_FIT = 40
#: From CuPy's enumeration of compute types.
_FULL_PRECISION = 1
_TF32 = 7


class OldCupyError(ImportError):
    """The installed CuPy is too old for the backend."""


def _check_version(version: str) -> None:
    """Refuse a CuPy that is too old, with the command that replaces it."""
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_CUPY:
        from importlib.metadata import packages_distributions

        wheels = [name for name in packages_distributions().get("cupy", []) if "cuda" in name]
        oldest = ".".join(map(str, _OLDEST_CUPY))
        raise OldCupyError(
            f"CuPy {version} is too old: fspd_xp needs {oldest} or later. Run: pip install "
            f'--upgrade "{wheels[0] if wheels else "cupy-cuda12x"}>={oldest}"'
        )


@contextlib.contextmanager
def needs_gpu() -> Iterator[None]:
    """Say what to do about whatever CuPy raises where there is no driver, device or toolkit."""
    try:
        yield
    except OldCupyError:
        raise
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise ImportError(
                'CuPy is not installed. Install the extra for your CUDA version, "fspd-xp[cuda12]" '
                'or "fspd-xp[cuda13]", or use backend="numpy".'
            ) from error
        cause = " ".join(str(error).split())[:200]
        raise RuntimeError(
            f"CuPy is installed, but there is no usable GPU ({cause}). Check that nvidia-smi shows "
            "one, that the CUDA libraries are installed, and that Docker has --gpus all. "
            'backend="auto" takes the CPU instead.'
        ) from error


def _cache_folder() -> Path:
    return Path(os.path.expanduser(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")))


@contextlib.contextmanager
def _some_cache_folder() -> Iterator[None]:
    """Give CuPy a cache folder that it can make, while it is imported.

    From 14.2 on, its import fails without one.
    """
    given = os.environ.get("CUPY_CACHE_DIR")
    try:
        _cache_folder().mkdir(parents=True, exist_ok=True)
    except OSError:
        os.environ["CUPY_CACHE_DIR"] = os.sep  # `prepare_cache` sees that it is never used
    try:
        yield
    finally:
        os.environ.pop("CUPY_CACHE_DIR", None)
        os.environ.update({} if given is None else {"CUPY_CACHE_DIR": given})


def import_cupy() -> ModuleType:
    """Import a CuPy that is recent enough."""
    is_first = "cupy" not in sys.modules and importlib.util.find_spec("cupy")
    with _some_cache_folder() if is_first else contextlib.nullcontext():
        cupy = importlib.import_module("cupy")
    _check_version(cupy.__version__)
    return cupy


def _cached_kernels(folder: Path) -> int:
    """Count the files in CuPy's cache. OSError if one cannot be read, or none can be added."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
        probe.write(b"full disks fail here")
    files = list(folder.glob("*.cubin"))
    if not all(os.access(file, os.R_OK) for file in files):  # CuPy makes them for their owner only
        raise PermissionError("it holds another user's kernels")
    return len(files)


def prepare_cache() -> str | None:
    """Make sure that CuPy's cache cannot fail a call. Return what to say of the wait, if any.

    CuPy raises on a folder that it cannot use, so it is then told to keep its kernels in memory.
    """
    folder = _cache_folder()
    wait = "CuPy is compiling its kernels, which takes some seconds."
    try:
        count = _cached_kernels(folder)
    except OSError as error:
        os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
        return (
            f"{wait} It cannot keep them in {folder} ({error.strerror or error}), so each run "
            "will. Set CUPY_CACHE_DIR to a folder of your own."
        )
    if count >= _KERNELS_OF_A_FIT:
        return None
    return f"{wait} It keeps them in CUPY_CACHE_DIR for later runs."


_tf32_lock = threading.Lock()
_calls_without_tf32 = 0
_tf32_was_on = False


@contextlib.contextmanager
def without_tf32(cupy: ModuleType) -> Iterator[None]:
    """Switch off CUPY_TF32=1, which multiplies float32 with 11 bits. Our margins assume all 24.

    The setting belongs to the process, so only the last call to end may bring it back.
    """
    global _calls_without_tf32, _tf32_was_on
    with _tf32_lock:
        _calls_without_tf32 += 1
        if cupy._core.get_compute_type(np.float32) == _TF32:
            cupy._core.set_compute_type(np.float32, _FULL_PRECISION)
            _tf32_was_on = True
    try:
        yield
    finally:
        with _tf32_lock:
            _calls_without_tf32 -= 1
            if _tf32_was_on and not _calls_without_tf32:
                cupy._core.set_compute_type(np.float32, _TF32)
                _tf32_was_on = False
