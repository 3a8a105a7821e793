"""Tensors that really live on a GPU. Neither the double nor the emulator can make one."""

import numpy as np
import pytest

import fspd_xp
from fspd_xp import simulate
from tests import reference
from tests.support import EMULATED, assert_close, real_cupy

pytestmark = [pytest.mark.cupy, pytest.mark.filterwarnings("ignore:The repair deserves")]

X = simulate.sample("m1", 60, 300)


@pytest.fixture
def torch():
    if EMULATED or not real_cupy():
        pytest.skip("needs a GPU")
    module = pytest.importorskip("torch")
    if not module.cuda.is_available():
        pytest.skip("needs PyTorch built for CUDA")
    return module


@pytest.mark.parametrize("method", ["soft", "taper", "poet", "auto"])
def test_a_fit_stays_on_the_tensors_device(torch, method):
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    x = torch.tensor(X, device=device, requires_grad=True)
    result = fspd_xp.fspd(x, method)
    assert result.matrix.device == device
    assert_close(result.matrix.cpu().numpy(), fspd_xp.fspd(X, method).matrix, 1e-7)
    solved = result.solve(x[0])
    assert solved.device == device
    assert_close((result @ solved).detach().cpu().numpy(), X[0])


@pytest.mark.filterwarnings("ignore:Sparse")
def test_a_sparse_tensor_stays_sparse_on_its_device(torch):
    matrix = reference.indefinite(40)
    repaired = fspd_xp.repair(torch.tensor(matrix, device="cuda").to_sparse_csr()).matrix
    assert repaired.is_cuda and repaired.layout == torch.sparse_csr
    assert_close(repaired.to_dense().cpu().numpy(), fspd_xp.repair(matrix).matrix)


def test_work_that_is_still_queued_on_another_stream_is_waited_for(torch):
    with torch.cuda.stream(torch.cuda.Stream()):
        x = torch.zeros(X.shape, dtype=torch.float64, device="cuda")
        given = torch.tensor(X, device="cuda")
        torch.cuda._sleep(10**8)  # cycles, so that the copy below has not run yet
        x.copy_(given)
        matrix = fspd_xp.fspd(x).matrix.cpu().numpy()
    assert_close(matrix, fspd_xp.fspd(X).matrix)


def test_a_jax_array_stays_on_its_gpu():
    if EMULATED or not real_cupy():
        pytest.skip("needs a GPU")
    jax = pytest.importorskip("jax")
    if jax.default_backend() != "gpu":
        pytest.skip("needs JAX built for CUDA")
    x = jax.numpy.asarray(X.astype(np.float32))
    matrix = fspd_xp.fspd(x).matrix
    assert matrix.device == x.device
    assert_close(np.asarray(matrix), fspd_xp.fspd(X.astype(np.float32)).matrix, 1e-4)
