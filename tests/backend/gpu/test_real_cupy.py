"""The real CuPy, which installs and imports without a GPU."""

import json
import os
import re
import sys
import unittest.mock
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import _limits, applications, baselines, precision, simulate
from fspd_xp._backend.cuda import cuda_backend
from tests import reference
from tests.cupy_double import arrays
from tests.support import HAS_CUPY, python, real_cupy, require, run


def lacking(names, version=None):
    """The names that the installed CuPy lacks, or an older one that `make gpu-tools` unpacked."""
    require(HAS_CUPY, "needs cupy-cuda13x, which installs without a GPU")
    settings = dict(os.environ)
    if version:
        folder = Path(sys.prefix, f"cupy-{version}")
        require(folder.is_dir(), "needs make gpu-tools")
        settings["PYTHONPATH"] = str(folder)
        names = {re.sub(r"(cs.|coo)_array", r"\1_matrix", name): names[name] for name in names}
    request = json.dumps({name: sorted(keywords) for name, keywords in names.items()})
    return json.loads(
        run(sys.executable, "-m", "tests.backend.gpu.real_names", input=request, env=settings)
    )


def use_everything(put):
    x, a = simulate.sample("m1", 30, 40), reference.indefinite(40, density=0.05)
    gaps = np.where(np.eye(30, 40), np.nan, x)
    for method in ("soft", "scad", "adaptive", "taper", fspd_xp.POET(2), "auto"):
        result = fspd_xp.fspd(x, method, backend="cupy", sparse=True, keep_diagonal=True)
        result.solve(result @ np.ones(40)), result.logdet(), np.asarray(result)
    fspd_xp.fspd(put(gaps), missing="pairwise"), fspd_xp.fspd(put(gaps[:, 25:]), missing="drop")
    fspd_xp.fspd(put(simulate.sample("m1", 20, 1100)), fspd_xp.Threshold(max_density=0.1))
    counts = scipy.sparse.random_array((1100, 30), density=0.1, format="csr", rng=0)
    with unittest.mock.patch.multiple(_limits, STREAM_FROM=0, SCREEN_FROM=0, SCREEN_UP_TO_SHARE=1):
        fspd_xp.fspd(put(counts), weights=np.arange(1100)), fspd_xp.fspd(put(counts[:60, :]))
        fspd_xp.fspd(put(simulate.sample("m1", 40, 150)))
    for matrix in (put(a), put(scipy.sparse.csr_array(a))):
        fspd_xp.nearest(matrix), fspd_xp.repair(matrix, blockwise=True, symmetrize="lower")
    fspd_xp.repair(put(scipy.sparse.csr_array(np.triu(a))), symmetrize="min")
    baselines.logdet(put(a), 0.1), baselines.condreg(put(x)), baselines.ledoit_wolf(put(x))
    precision.concord(put(x), 0.3), precision.symmetric_lasso(put(x), 0.3)
    applications.backtest(put(x[:, :5]), window=20, short_sales=False)
    cuda_backend().facts(), cuda_backend().memory.recover(), cuda_backend().synchronize()


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.slow
def test_every_name_and_keyword_used_on_the_double_exists(double, on_cupy):
    use_everything(on_cupy)
    assert len(arrays.used) > 100
    for version in (None, "14.0.1", "13.6.0"):
        assert lacking(arrays.used, version) == [], version


def test_that_check_notices_a_wrong_name_and_a_wrong_keyword():
    wrong = {"cupy.geomspace": [], "cupy.zeros": ["device"], "cupy.add": ["signature_of"]}
    assert lacking(wrong | {"cupy.sum": ["axis"]}) == list(wrong)


def test_without_a_gpu_cupy_fails_clearly_and_auto_takes_the_cpu():
    require(HAS_CUPY, "needs cupy-cuda13x, which installs without a GPU")
    if real_cupy():
        pytest.skip("there is a GPU")
    printed = python(
        "import fspd_xp\n"
        "x = fspd_xp.simulate.sample()\n"
        "print(type(fspd_xp.fspd(x, backend='auto').matrix).__module__)\n"
        "try: fspd_xp.fspd(x, backend='cupy')\n"
        "except RuntimeError as error: print(error)"
    )
    assert printed.startswith("numpy\nCuPy is installed, but there is no usable GPU")
