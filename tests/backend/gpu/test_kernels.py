"""The CUDA source: compiled by NVRTC, and run under the sanitizers."""

import importlib.metadata
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fspd_xp
from fspd_xp import Threshold, simulate
from fspd_xp._backend.cuda import cuda_backend
from fspd_xp._backend.kernels.trials import TRIALS
from tests.cupy_double.kernels import KernelFault
from tests.support import HAS_CUPY, ROOT, assert_close, require

KERNELS = ROOT / "fspd_xp/_backend/kernels"
SOURCE = "".join(map(Path.read_text, [KERNELS / "common.cuh", *sorted(KERNELS.glob("*.cu"))]))
COMPILE = """
import sys
from cupy_backends.cuda.libs import nvrtc
from fspd_xp._backend.kernels.trials import TRIALS

source = sys.stdin.read()
for real in ("float", "double"):
    program = nvrtc.createProgram(source, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*sys.argv[1:], "-ftz=true", f"-DREAL={real}"])
    finally:
        print(nvrtc.getProgramLog(program), end="")
    binary = nvrtc.getCUBIN(program)
    assert all(name.encode() in binary for name in TRIALS)
"""

pytestmark = pytest.mark.slow


def nvrtc(source, *options):
    names = [found.name or "" for found in importlib.metadata.distributions()]
    present = HAS_CUPY and any(name.startswith("nvidia-cuda-nvrtc") for name in names)
    require(present, "needs cupy-cuda13x and nvidia-cuda-nvrtc, which need no GPU")
    return subprocess.run(
        [sys.executable, "-c", COMPILE, *options], input=source, capture_output=True, text=True
    )


@pytest.mark.parametrize("architecture", [75, 80, 86, 89, 90, 100, 120])
def test_nvrtc_compiles_it_without_a_warning(architecture):
    done = nvrtc(SOURCE, f"-arch=sm_{architecture}")
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr


def test_nvrtc_notices_what_only_a_host_compiler_has():
    done = nvrtc(SOURCE.replace("(long long)", "(int64_t)"), "-arch=sm_90")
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
@pytest.mark.parametrize("kernel", TRIALS)
def test_the_sanitizers_find_nothing_in_a_kernels_trial(double, sanitizer, kernel):
    double.sanitizer = sanitizer
    assert cuda_backend().kernels.tried(kernel, np.float32 if kernel == "sift" else np.float64)
    assert kernel in double.launches


@pytest.mark.parametrize("architecture", [75, 80, 89, 90, 120])
def test_no_kernel_spills_and_two_blocks_fit_on_a_multiprocessor(architecture):
    """NVRTC passes on the report of ptxas."""
    report = nvrtc(SOURCE, f"-arch=sm_{architecture}", "--ptxas-options=-v").stdout
    found = re.findall(r"entry function '(\w+)'.*?(\d+) bytes spill st.*?(\d+) reg", report, re.S)
    assert {name for name, _, _ in found} >= set(TRIALS), report
    for name, spilled, registers in found:
        assert int(spilled) == 0, name
        assert 2 * 256 * int(registers) <= 65_536, name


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
