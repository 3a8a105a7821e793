"""What many tests need: tools that may be missing, the public data, and fresh processes."""

import functools
import importlib.util
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

ROOT = Path(__file__).parent.parent
HAS_CUPY = "cupy" not in sys.modules and importlib.util.find_spec("cupy") is not None


#: Whether the real CuPy runs over cuda_on_cpu, which stands in for NVIDIA's libraries.
EMULATED = "cuda_on_cpu" in sys.modules


def require(present, reason):
    """Skip a check whose tool is missing. In CI that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def data_file(name):
    if not os.environ.get("FSPD_XP_DATA"):
        pytest.skip("FSPD_XP_DATA is not set; docs/data.md says where the files are")
    return Path(os.environ["FSPD_XP_DATA"]) / name


def run(*command, **options):
    """The output of a command, which must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, **{"cwd": ROOT} | options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def python(code, **options):
    return run(sys.executable, "-c", code, **options)


@functools.cache
def real_cupy():
    """Whether the real CuPy works here, on a GPU or emulated."""
    probe = "from fspd_xp._backend.cuda import gpu_works; print(gpu_works())"
    return HAS_CUPY and (EMULATED or python(probe).strip() == "True")


def host(array):
    """Any dense or sparse array, as a NumPy array."""
    if hasattr(array, "loadings"):
        array = array.toarray()
    if type(array).__module__.startswith("array_api_strict"):
        return np.from_dlpack(array.to_device(type(array.device)("CPU_DEVICE")))
    array = array.get() if hasattr(array, "get") and not hasattr(array, "loc") else array
    return array.toarray() if scipy.sparse.issparse(array) else np.asarray(array)


def assert_close(actual, wanted, tolerance=1e-8):
    """Equal to within a share of the largest entry."""
    wanted = host(wanted)
    np.testing.assert_allclose(host(actual), wanted, rtol=0, atol=tolerance * np.abs(wanted).max())


def assert_promises(result, first_stage, scale=None):
    """Symmetry, the first stage's zeros, the floor, and a Cholesky factor."""
    matrix, off = np.asarray(result), ~np.eye(result.matrix.shape[0], dtype=bool)
    assert np.array_equal(matrix, matrix.T)
    assert np.array_equal(matrix[off] == 0, host(first_stage)[off] == 0)
    working = matrix.astype(float) / (1 if scale is None else np.outer(scale, scale))
    assert np.linalg.eigvalsh(working)[0] >= result.eps * (1 - 1e-6)
    np.linalg.cholesky(matrix)


def caught(call, *args, **options):
    """What a call returns, and the text of each of its warnings."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return call(*args, **options), [str(each.message) for each in seen]


def noise(n, p, seed=0):
    return np.random.default_rng(seed).standard_normal((n, p))


def autocorrelated(x, rho=0.9):
    """Rows with the same covariance, each correlated with the one before."""
    x = x.copy()
    for t in range(1, len(x)):
        x[t] = rho * x[t - 1] + (1 - rho**2) ** 0.5 * x[t]
    return x
