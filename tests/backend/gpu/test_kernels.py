"""The CUDA source: compiled by NVRTC, and run under the sanitizers."""

import importlib.metadata
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fspd_xp
from fspd_xp import Threshold, simulate
from fspd_xp._backend.cuda import cuda_backend
from fspd_xp._linalg import lanczos
from fspd_xp._matrix.masked import try_kernel
from fspd_xp._methods.threshold.sieve import try_kernels
from tests.cupy_double.kernels import KernelFault
from tests.support import HAS_CUPY, ROOT, assert_close, require

SOURCE = "".join(map(Path.read_text, sorted(ROOT.glob("fspd_xp/_backend/kernels/*.cu"))))
COMPILE = """
import sys
from cupy_backends.cuda.libs import nvrtc
from fspd_xp._backend.kernels.cuda import KERNELS

source = sys.stdin.read()
for architecture in (75, 80, 86, 89, 90, 100, 120):
    for real in ("float", "double"):
        program = nvrtc.createProgram(source, "kernels.cu", [], [])
        try:
            nvrtc.compileProgram(program, [f"-arch=sm_{architecture}", f"-DREAL={real}"])
        finally:
            print(nvrtc.getProgramLog(program), end="")
        binary = nvrtc.getCUBIN(program)
        assert all(name.encode() in binary for name in KERNELS)
"""

pytestmark = pytest.mark.slow


def nvrtc(source):
    names = [found.name or "" for found in importlib.metadata.distributions()]
    present = HAS_CUPY and any(name.startswith("nvidia-cuda-nvrtc") for name in names)
    require(present, "needs cupy-cuda13x and nvidia-cuda-nvrtc, which need no GPU")
    return subprocess.run(
        [sys.executable, "-c", COMPILE], input=source, capture_output=True, text=True
    )


def test_nvrtc_compiles_it_for_every_architecture_without_a_warning():
    done = nvrtc(SOURCE)
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr


def test_nvrtc_notices_what_only_a_host_compiler_has():
    done = nvrtc(SOURCE.replace("(long long)", "(int64_t)"))
    assert done.returncode and "int64_t" in done.stdout


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_sanitizers_find_nothing(double, sanitizer, dtype):
    double.sanitizer, x = sanitizer, simulate.sample("m1", 21, 97).astype(dtype)
    for method in ("soft", Threshold("scad", adaptive=True), Threshold(grid=[0.3, 0.07, 0.5])):
        double.launches.clear()
        result = fspd_xp.regularize(x, method, backend="cupy", sparse=True)
        assert {"bin_folds", "survivors"} == set(double.launches)
        tolerance = 1e-12 if dtype == np.float64 else 1e-5
        assert_close(result.cv.loss, fspd_xp.regularize(x, method).cv.loss, tolerance)
    x[::5, ::3] = np.nan
    here, there = (
        fspd_xp.regularize(x, "adaptive", cv=2, missing="pairwise", backend=name).cv.loss
        for name in ("numpy", "cupy")
    )
    assert "bin_entries" in double.launches
    assert_close(there, here, tolerance)


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_the_sanitizers_find_nothing_in_the_step_of_nearest(double, sanitizer):
    double.sanitizer = sanitizer
    try_kernel(cuda_backend())
    assert "masked_rows" in double.launches and not any(cuda_backend().kernels.problems.values())


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_the_sanitizers_find_nothing_in_screening(double, sanitizer):
    double.sanitizer = sanitizer
    try_kernels(cuda_backend(), np.float64)
    assert {"sift", "pair_products"} <= set(double.launches)
    assert not any(cuda_backend().kernels.problems.values())


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_the_sanitizers_find_nothing_in_the_eigensolvers(double, sanitizer):
    double.sanitizer = sanitizer
    backend = cuda_backend()
    assert backend.kernels.small_eigh()
    assert lanczos.try_kernel(backend, np.float64) and lanczos.try_kernel(backend, np.float32)
    assert {"small_eigh", "lanczos_step"} <= set(double.launches)


@pytest.mark.parametrize(
    ("sanitizer", "old", "new", "finding"),
    [
        ("thread", "held_out);\n        __syncthreads();", "held_out);", "data race"),
        ("address", "at < n_sums(); at", "at <= n_sums(); at", "AddressSanitizer"),
    ],
)
def test_the_sanitizers_find_a_planted_fault(double, sanitizer, old, new, finding):
    double.sanitizer, double.edit_source = sanitizer, lambda source: source.replace(old, new)
    with pytest.raises(KernelFault, match=finding):
        fspd_xp.regularize(simulate.sample("m1", 21, 97), backend="cupy")
