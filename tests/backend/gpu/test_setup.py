"""CuPy's settings belong to the process: its cache of kernels, and the precision of products."""

import os
import sys
import threading

import numpy as np
import pytest

import fspd_xp
from fspd_xp import simulate
from fspd_xp._backend import cuda, cuda_setup
from tests.support import HAS_CUPY, python, require, run

X = simulate.sample("m1", 20, 10)


def test_tf32_is_off_during_a_call_and_back_on_after_it(emulator):
    program = """
import cupy, fspd_xp, numpy as np
from fspd_xp._backend.cuda import cuda_backend
before = cupy._core.get_compute_type(np.float32)
with cuda_backend().scope():
    inside = cupy._core.get_compute_type(np.float32)
x = fspd_xp.simulate.sample("m1", 100, 300).astype(np.float32)
here, there = (np.asarray(fspd_xp.fspd(x, backend=name)) for name in ("numpy", "cupy"))
print(before != inside, before == cupy._core.get_compute_type(np.float32))
print(np.abs(here - there).max() < 1e-5)
"""
    printed = run(sys.executable, "-c", program, env=os.environ | {"CUPY_TF32": "1"})
    assert printed.split()[-3:] == ["True"] * 3


def test_tf32_stays_off_until_the_last_of_several_threads_ends(on_cupy, monkeypatch):
    import cupy

    tf32, backend = 7, cuda.cuda_backend()
    setting = [tf32]
    monkeypatch.setattr(cupy._core, "get_compute_type", lambda _: setting[-1])
    monkeypatch.setattr(cupy._core, "set_compute_type", lambda _, v: setting.append(v), False)
    has_entered, may_leave = threading.Event(), threading.Event()

    def first_call():
        with backend.scope():
            has_entered.set()
            may_leave.wait()

    thread = threading.Thread(target=first_call)
    thread.start()
    has_entered.wait()
    with backend.scope():
        may_leave.set()
        thread.join()
        assert setting[-1] != tf32
    assert setting[-1] == tf32


def test_the_wait_for_the_compiler_is_announced_once(double, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    for _ in range(2):
        fspd_xp.fspd(X, backend="cupy")
    assert capsys.readouterr().err.count("compiling") == 1
    for number in range(50):
        (tmp_path / f"{number}.cubin").touch()
    cuda._probed.cache_clear()
    fspd_xp.fspd(X, backend="cupy")
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("fault", ["another user's kernels", "no folder"])
def test_a_cache_that_cannot_be_used_is_left_aside(monkeypatch, tmp_path, fault):
    (tmp_path / "kernel.cubin").touch()
    folder = tmp_path / "kernel.cubin" / "below a file" if fault == "no folder" else tmp_path
    monkeypatch.setenv("CUPY_CACHE_DIR", str(folder))
    monkeypatch.setenv("CUPY_CACHE_IN_MEMORY", "0")
    monkeypatch.setattr(os, "access", lambda *_: False)  # root may read anything
    assert f"cannot keep them in {folder}" in cuda_setup.prepare_cache()
    assert os.environ["CUPY_CACHE_IN_MEMORY"] == "1"


def test_the_real_cupy_imports_where_its_cache_cannot_be_made():
    require(HAS_CUPY, "needs cupy-cuda13x, which installs without a GPU")
    program = (
        "import os; from fspd_xp._backend import cuda_setup; cuda_setup.import_cupy();"
        "print(os.environ['CUPY_CACHE_DIR'])"
    )
    settings = os.environ | {"CUPY_CACHE_DIR": f"{os.devnull}/cache"}
    assert python(program, env=settings).strip() == f"{os.devnull}/cache"


@pytest.mark.parametrize("shape", [(0,), (7,), (7, 1), (4, 5)])
def test_the_reductions_that_avoid_cub_agree_with_numpy(on_cupy, shape):
    backend = cuda.cuda_backend()
    values = np.random.default_rng(0).choice([0.0, 0.0, 1.5, -2], shape)
    for given in (values, values != 0, np.ones(shape, bool)):
        for name in ("all", "any", "count_nonzero", "sum"):
            for axis in (None, *range(len(shape))):
                found = getattr(backend.xp, name)(backend.asarray(given), axis=axis).get()
                wanted = np.asarray(getattr(np, name)(given, axis=axis))
                assert found.dtype == wanted.dtype and np.array_equal(found, wanted)
