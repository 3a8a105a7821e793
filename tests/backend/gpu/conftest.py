import sys

import pytest

from fspd_xp._backend import cuda
from tests import cupy_double
from tests.support import EMULATED, real_cupy


@pytest.fixture
def double(on_cupy):
    """The double's counters and knobs, with no kernel tried yet."""
    if real_cupy():
        pytest.skip("this test needs the double, and the real CuPy has taken its place")
    cuda._probed.cache_clear()
    yield cupy_double.gpu
    cupy_double.gpu.reset()
    cuda._probed.cache_clear()


@pytest.fixture
def emulator(on_cupy):
    """cuda_on_cpu, which counts what the real CuPy asks of a GPU. The pool starts empty."""
    if not EMULATED:
        pytest.skip("this test needs cuda_on_cpu")
    import cupy

    module = sys.modules["cuda_on_cpu"]
    sizes = list(module.memory_size)
    cupy.get_default_memory_pool().free_all_blocks()
    yield module
    module.memory_size[:] = sizes
