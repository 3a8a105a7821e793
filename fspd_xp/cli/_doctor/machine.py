"""What a bug report needs to say of the machine and of what is installed."""

from __future__ import annotations

import contextlib
import os
import platform
from importlib import metadata
from typing import Any

from threadpoolctl import threadpool_info

import fspd_xp
from fspd_xp._backend import memory
from fspd_xp._backend.cuda import cuda_backend
from fspd_xp._parallel import threads
from fspd_xp.cli._messages import explain

_PACKAGES = ("numpy", "scipy", "numba", "array-api-compat", "cupy", "cupy-cuda12x", "cupy-cuda13x")
#: Named one by one, since a report is made to be shared and other settings may be private.
_SETTINGS = (
    "CUDA_VISIBLE_DEVICES",
    "CUPY_ACCELERATORS",
    "CUPY_GPU_MEMORY_LIMIT",
    "CUPY_TF32",
    "MKL_NUM_THREADS",
    "NUMBA_DISABLE_JIT",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
)


def facts() -> dict[str, Any]:
    """The versions and the devices. Without a usable GPU, `gpu` is None and `no_gpu` says why."""
    versions = {"fspd-xp": fspd_xp.__version__, "Python": platform.python_version()}
    for name in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    try:
        gpu = cuda_backend().facts()
        reason = None
    except (ImportError, RuntimeError) as error:
        gpu = None
        reason = explain(error)
    keys = ("internal_api", "version", "architecture", "num_threads")
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {
        "versions": versions,
        "platform": platform.platform(),
        "cpu": {
            "machine": platform.machine(),
            "cores": threads.usable_cores(),
            "free_bytes": memory.available(),
        },
        "blas": [{key: pool.get(key) for key in keys} for pool in pools],
        "gpu": gpu,
        "no_gpu": reason,
        "environment": {name: os.environ[name] for name in _SETTINGS if name in os.environ},
    }


def in_words(found: dict[str, Any]) -> str:
    """The main facts, in three lines."""
    cpu = found["cpu"]
    free = memory.describe(found["cpu"]["free_bytes"])
    return "\n".join(
        [
            ", ".join(f"{name} {version}" for name, version in found["versions"].items()),
            f"CPU: {cpu['cores']} cores, {cpu['machine']}, {free} free",
            f"GPU: {cuda_backend().describe() if found['gpu'] else 'none. ' + found['no_gpu']}",
        ]
    )
