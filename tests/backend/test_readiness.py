"""When a Numba kernel is used, in a new process with a cache of its own."""

import os
import subprocess
import sys

import pytest

import fspd_xp
from fspd_xp import simulate
from tests.support import ROOT, python

pytestmark = pytest.mark.slow

FIT = """
import hashlib, sys, fspd_xp
from fspd_xp import _limits
_limits.SCREEN_FROM, _limits.SCREEN_UP_TO_SHARE = 0, 1
_limits.LOAD_SECONDS, _limits.COMPILE_SECONDS["sieve"] = {load}, {compiling}
matrix = fspd_xp.regularize(fspd_xp.simulate.sample("m1", 60, 700)).matrix
print("numba" in sys.modules, hashlib.sha256(matrix).hexdigest())
"""


def test_a_kernel_is_used_only_where_it_pays_and_changes_no_bit(tmp_path):
    def fit(load, compiling):
        done = subprocess.run(
            [sys.executable, "-c", FIT.format(load=load, compiling=compiling)],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
            cwd=ROOT,
            capture_output=True,
            text=True,
            check=True,
        )
        used, bits = done.stdout.split()
        return used == "True", "Compiling" in done.stderr, bits

    runs = [fit(0, 99), fit(0, 1e-9), fit(0, 99), fit(99, 1e-9)]
    too_dear, announced, cached, too_small = (run[:2] for run in runs)
    assert too_dear == too_small == (False, False)
    assert announced == (True, True) and cached == (True, False)
    assert len({run[2] for run in runs}) == 1


NEAREST = """
import fspd_xp
fspd_xp._limits.MASKED_FUSE_FROM = 1
x = fspd_xp.simulate.sample("m1", 30, 400)
fspd_xp.nearest(fspd_xp.regularize(x, fspd_xp.Band(8), sparse=True))
"""


def test_the_kernel_of_nearest_is_announced_once(tmp_path):
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "cwd": ROOT, "check": True}
    runs = [
        subprocess.run([sys.executable, "-c", NEAREST], capture_output=True, **options)
        for _ in "12"
    ]
    assert [b"Compiling" in run.stderr for run in runs] == [True, False]


REPEATED = """
import sys, fspd_xp
from fspd_xp import _limits
_limits.SCREEN_FROM, _limits.SCREEN_UP_TO_SHARE = 0, 1
_limits.LOAD_SECONDS, _limits.REPEATS_EXPECTED = {load}, 1e9
for _ in "12":
    fspd_xp.regularize(fspd_xp.simulate.sample("m1", 60, 700))
    print("numba" in sys.modules)
"""


def test_a_repeated_fit_loads_a_cached_kernel_and_compiles_none(tmp_path):
    def used(load):
        command = [sys.executable, "-c", REPEATED.format(load=load)]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(command, env=environment, cwd=ROOT, text=True).split()

    assert used(1) == ["False", "False"]
    assert used(-99) == ["True", "True"]
    assert used(1) == ["False", "True"]


def test_the_sieve_on_a_cpu_without_wide_vectors(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_CPU_NAME": "generic"}
    tests = ["tests/methods/test_screening.py", "-k", "fused", "-p", "no:cacheprovider"]
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", *tests], env=environment, cwd=ROOT, check=True
    )


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_without_numbas_compiler():
    code = "import fspd_xp as f; print(f.fspd(f.simulate.sample('m1', 30, 1100)).matrix.sum())"
    found = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert float(found) == pytest.approx(fspd_xp.fspd(simulate.sample("m1", 30, 1100)).matrix.sum())
