"""Whether a Numba kernel repays the time that it takes to get ready.

That is nothing once it has run, an import if it is in Numba's cache, and otherwise a compilation.
Asking Numba would cost the import, so an empty file beside its cache says that a kernel is there.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import hashlib
import importlib
import importlib.util
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend.array import DType
from fspd_xp._backend.kernels.base import Need

_HERE = Path(__file__).parent
_ready: set[tuple[str, Any]] = set()
#: What the calls so far would have saved, so that a long loop of small ones gets the kernel too.
_forgone: dict[tuple[str, Any], float] = collections.defaultdict(float)


def compiles() -> bool:
    """Say whether Numba compiles at all.

    It does not under NUMBA_DISABLE_JIT, which coverage tools set. The generic path then runs.
    """
    from numba import config

    return not vars(config)["DISABLE_JIT"]


@functools.cache
def _marker(name: str, dtype: DType) -> str:
    """A file name that changes with whatever makes Numba compile anew."""
    spec = importlib.util.find_spec("numba")
    files = [_HERE / f"{name}.py", *([Path(spec.origin)] if spec and spec.origin else [])]
    stamp = repr([sys.version, *((str(f), f.stat().st_mtime) for f in files if f.exists())])
    return f"{name}-{np.dtype(dtype)}-{hashlib.sha256(stamp.encode()).hexdigest()[:12]}.ready"


def _is_cached(name: str, dtype: DType) -> bool:
    marker = _marker(name, dtype)
    with contextlib.suppress(OSError):
        if own := os.environ.get("NUMBA_CACHE_DIR"):
            return any(Path(own).glob(f"*/{marker}"))
        shared = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
        return (_HERE / "__pycache__" / marker).exists() or any(shared.glob(f"*/{marker}"))
    return False


def repays(need: Need) -> bool:
    """Whether to use the kernel, whose module is then imported. A compilation is announced."""
    if (key := (need.name, np.dtype(need.dtype))) in _ready:
        return True
    is_repeated = _forgone[key] > need.saves / 2
    _forgone[key] += need.saves
    gain = _forgone[key]
    cost = _limits.LOAD_SECONDS
    if not _is_cached(*key):
        cost += _limits.COMPILE_SECONDS[need.name]
    elif is_repeated:
        gain = max(gain, _limits.REPEATS_EXPECTED * need.saves)
    if gain < cost or not compiles():
        return False
    announce_compiling(need)
    # Now, so that its BLAS is known before threads are limited.
    importlib.import_module(f"{__package__}.{need.name}")
    return True


def announce_compiling(need: Need) -> None:
    """Explain the wait, if a kernel is not in the cache."""
    if (need.name, np.dtype(need.dtype)) not in _ready and not _is_cached(
        need.name, np.dtype(need.dtype)
    ):
        seconds = _limits.COMPILE_SECONDS[need.name]
        need.announce(
            f"Compiling a kernel, once, which takes about {seconds:.0f} s and saves more."
        )


def has_run(name: str, dtype: DType) -> None:
    """Note that a kernel is compiled."""
    if (key := (name, np.dtype(dtype))) not in _ready:
        _ready.add(key)
        functions = vars(sys.modules[f"{__package__}.{name}"]).values()
        folders = {getattr(getattr(f, "stats", None), "cache_path", None) for f in functions}
        for folder in filter(None, folders):
            with contextlib.suppress(OSError):
                Path(folder, _marker(*key)).touch()
