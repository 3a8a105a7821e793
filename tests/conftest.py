"""The `on` fixture runs a test on every backend. CuPy is real where it works, else a double."""

import os
import shutil
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse

from fspd_xp import _limits
from fspd_xp._backend import Backend, host, memory
from fspd_xp._backend.cuda import CudaBackend
from fspd_xp._backend.kernels import readiness
from fspd_xp._methods import FAMILIES, NAMED
from tests import absent, cupy_double
from tests.support import EMULATED, ROOT, real_cupy, require

os.environ["MPLBACKEND"] = "agg"
if not real_cupy():
    cupy_double.install()


def pytest_configure(config):
    config.pluginmanager.register(absent)


def pytest_report_header():
    real = "the real one, emulated on the CPU" if EMULATED else "the real one, on a GPU"
    return f"CuPy: {real if real_cupy() else 'the test double, as there is no GPU'}"


def pytest_collection_modifyitems(config, items):
    """Mark the tests that run on whichever CuPy is there, and skip the neighbours unless asked."""
    heavy = pytest.mark.skip(reason="it needs heavy libraries; make test-neighbours runs it")
    for item in items:
        if item.get_closest_marker("neighbours") and config.getoption("markexpr") != "neighbours":
            item.add_marker(heavy)
            continue
        fixtures = getattr(item, "fixturenames", ())
        values = item.callspec.params.items() if hasattr(item, "callspec") else ()
        chosen = any(name.startswith("on") and value == "cupy" for name, value in values)
        if (chosen or "on_cupy" in fixtures) and "double" not in fixtures:
            item.add_marker(pytest.mark.cupy)


@pytest.fixture(autouse=True)
def no_device_faults():
    """The package may catch the error of an invalid launch, but the emulator still lists it."""
    faults = sys.modules["cuda_on_cpu"].faults if EMULATED else []
    faults.clear()
    yield
    assert faults == []


@pytest.fixture(autouse=True)
def no_open_figures():
    """Matplotlib warns of too many, and the examples leave theirs open."""
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@dataclass
class Target:
    """Puts arrays on a backend, and on a device other than its first where it has one."""

    name: str

    @property
    def has_sparse(self):
        return self.name != "strict"

    def __call__(self, values):
        sparse = scipy.sparse.issparse(values)
        values = values.copy() if sparse else np.array(values)
        if self.name == "strict":
            import array_api_strict as xp

            return xp.asarray(values.toarray() if sparse else values, device=xp.Device("device1"))
        if self.name == "cupy":
            import cupy
            import cupyx.scipy.sparse

            csr = getattr(cupyx.scipy.sparse, "csr_array", cupyx.scipy.sparse.csr_matrix)
            with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1):
                return csr(values) if sparse else cupy.asarray(values)
        (values.data if sparse else values).flags.writeable = False
        return values

    def holds(self, array):
        if self.name in ("numpy", "fused"):
            return isinstance(array, np.ndarray) or scipy.sparse.issparse(array)
        return (array.data if hasattr(array, "nnz") else array).device == self([0.0]).device


def _target(name, monkeypatch):
    monkeypatch.setattr(_limits, "LOAD_SECONDS", -np.inf if name == "fused" else np.inf)
    monkeypatch.setattr(readiness, "_ready", set())
    if name == "cupy" and not real_cupy():
        require(shutil.which("g++"), "the CuPy double needs g++ to run the kernels")
        cupy_double.gpu.reset()
    return Target(name)


@pytest.fixture(params=["numpy", "strict", "cupy"])
def on(request, monkeypatch):
    return _target(request.param, monkeypatch)


@pytest.fixture(params=["numpy", "fused", "strict", "cupy"])
def on_each_path(request, monkeypatch):
    """As `on`, and also NumPy with the Numba kernel."""
    return _target(request.param, monkeypatch)


@pytest.fixture(params=["numpy", "cupy"])
def on_sparse(request, monkeypatch):
    """The backends that have sparse arrays."""
    return _target(request.param, monkeypatch)


@pytest.fixture
def on_cupy(monkeypatch):
    return _target("cupy", monkeypatch)


@pytest.fixture
def small_tiles(monkeypatch):
    """Several ragged tiles, and sparse assembly, on a small matrix."""
    for backend in (Backend, host.HostBackend, CudaBackend):
        monkeypatch.setattr(backend, "tile_side", lambda *_: 32)
    monkeypatch.setattr(_limits, "SPARSE_FROM", 0)


@pytest.fixture(scope="session")
def authors():
    """Results of the paper's authors' R code on one synthetic input."""
    return dict(np.load(ROOT / "tests" / "authors_values.npz"))


@pytest.fixture
def free_memory(monkeypatch):
    """Pretend that only so many bytes are free."""
    return lambda size: monkeypatch.setattr(memory, "available", lambda: int(size))


@pytest.fixture
def restored_registry():
    """Forget the families that a test registers."""
    families, named = list(FAMILIES), dict(NAMED)
    yield
    FAMILIES[:] = families
    NAMED.clear()
    NAMED.update(named)
