import pytest

from tests import cupy_double
from tests.support import has_gpu


@pytest.fixture
def gpu(on_cupy):
    """The double's counters and knobs, with no kernel tried yet."""
    if has_gpu():
        pytest.skip("this test needs the double, and a real GPU has taken its place")
    from fspd_xp._backend import cuda

    cuda._probed.cache_clear()
    yield cupy_double.gpu
    cupy_double.gpu.reset()
    cuda._probed.cache_clear()
