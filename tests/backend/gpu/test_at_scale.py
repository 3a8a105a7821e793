"""What the CPU can do at scale, the device does too."""

import sys
import types

import numpy as np
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import Band, _limits, simulate
from fspd_xp._backend.cuda import cuda_backend
from fspd_xp._matrix import cyclic_reduction
from tests import reference
from tests.support import assert_close, host

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


def definite_band(p, width, smallest):
    matrix = reference.band(reference.indefinite(p, density=0.9), width, False)
    return matrix + (smallest - np.linalg.eigvalsh(matrix)[0]) * np.eye(p)


@pytest.mark.parametrize("count", [1, 2, 3, 7, 8, 13])
@pytest.mark.parametrize("smallest", [1e-6, -1e-6])
def test_cyclic_reduction_is_cholesky(on, monkeypatch, count, smallest):
    monkeypatch.setattr(_limits, "REDUCE_BAND_TO", 0)
    side = 4
    size = count * side - 1
    matrix = definite_band(size, side, smallest)
    padded = np.eye(size + 1)
    padded[:size, :size] = matrix
    blocks = padded.reshape(count, side, count, side).transpose(0, 2, 1, 3)
    diagonal = on([blocks[k, k] for k in range(count)])
    left = on([blocks[k, k - 1] if k else np.zeros((side, side)) for k in range(count)])
    backend = fspd_xp._backend.backend_of(diagonal)
    rhs = np.random.default_rng(0).standard_normal((size, 2))
    with backend.scope():
        factor = cyclic_reduction.factor_blocks(backend, diagonal, left, size)
        assert (factor is None) == (smallest < 0)
        if factor is not None:
            assert factor.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-7)
            assert_close(matrix @ host(factor.solve(on(rhs))), rhs, 1e-7)


def test_a_long_band_is_proven_factored_and_solved_in_little_memory(emulator):
    x = simulate.sample("m1", 20, 40_000)
    here = fspd_xp.fspd(x, Band(2), sparse=True, verify=True)
    with emulator.measure() as seen:
        there = fspd_xp.fspd(x, Band(2), sparse=True, verify=True, backend="cupy")
        assert there.logdet() == pytest.approx(here.logdet(), rel=1e-7)
        assert_close(there.solve(x[0]), here.solve(x[0]), 1e-6)
    assert there.verified == "cholesky" and seen["peak_in_use"] < 200e6


def test_the_host_factors_what_is_no_band_and_too_large_to_be_dense(double, on_cupy):
    p = 3000
    order = np.random.default_rng(0).permutation(p)
    matrix = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(p, p)).tocsr()
    matrix = matrix[order][:, order]
    here = fspd_xp.repair(matrix)
    there = fspd_xp.repair(on_cupy(matrix))
    double.free = 30 << 20
    assert there.logdet() == pytest.approx(here.logdet())


def test_many_tiny_matrices_leave_room_for_the_solvers_workspace(emulator):
    z = np.random.default_rng(0).standard_normal((40_000, 2, 3))
    emulator.memory_size[0] = emulator.machine.reserved[0] + 120_000_000  # all at once take 330 MB
    with pytest.warns(fspd_xp.FSPDWarning):
        here, there = (fspd_xp.repair_stack(z.mT @ z, backend=name) for name in ("numpy", "cupy"))
    assert_close(there.matrix, here.matrix, 1e-9)


def test_syevd_is_not_called_where_it_fails(on_cupy, monkeypatch):
    monkeypatch.setattr(_limits, "SYEVD_UP_TO", 30)
    assert not cuda_backend().can_diagonalise(31)
    with pytest.raises(MemoryError, match=r'known to fail.*backend="numpy"'):
        fspd_xp.baselines.eigcon(on_cupy(reference.indefinite(31)), 0.01)


@pytest.mark.parametrize("side", [33, 64])
def test_the_kernel_for_stacks_matches_lapack(emulator, side):
    rng = np.random.default_rng(0)
    thin = rng.standard_normal((4, side, 5))
    graded = np.logspace(-100, 100, 4)[:, None, None] * (thin @ thin.mT)
    clustered = np.kron(np.eye(side), np.ones((3, 3)))[:side, :side]
    stack = np.concatenate([graded, [clustered, np.zeros((side, side))]])
    backend = cuda_backend()
    with emulator.measure() as seen:
        values, vectors = map(host, backend.eigh(backend.asarray(stack)))
    assert seen["kernel.small_eigh"]
    for matrix, own, axes in zip(stack, values, vectors, strict=True):
        norm = max(np.abs(matrix).sum(axis=1).max(), 1e-300)
        assert np.abs(own - np.linalg.eigvalsh(matrix)).max() <= 1e-13 * norm
        assert np.abs(matrix @ axes - axes * own).max() <= 1e-13 * norm
        assert np.abs(axes.T @ axes - np.eye(side)).max() <= 1e-13


@pytest.fixture
def torch_on_a_gpu(emulator, monkeypatch):
    """What a dense CUDA tensor offers, over CuPy's memory. It lists the streams it is given."""
    import cupy

    torch = types.SimpleNamespace(strided="strided", streams=[])

    class Tensor:
        layout = torch.strided
        is_cuda = True

        def __init__(self, array):
            self.array = array
            self.dtype = array.dtype
            self.device = types.SimpleNamespace(type="cuda", index=array.device.id)
            self.__dlpack_device__ = array.__dlpack_device__

        def __dlpack__(self, *, stream, **options):
            torch.streams.append(stream)
            return self.array.__dlpack__(stream=stream, **options)

        def is_floating_point(self):
            return True

        def detach(self):
            return self

        def to(self, device):
            assert device.index == self.device.index
            return self

    torch.Tensor = Tensor
    torch.from_dlpack = lambda array: Tensor(cupy.from_dlpack(array))
    monkeypatch.setitem(sys.modules, "torch", torch)
    return torch


def test_a_cuda_tensor_goes_through_our_kernels_on_its_own_device(
    emulator, torch_on_a_gpu, on_cupy
):
    x = simulate.sample("m1", 40, 200)
    tensor = torch_on_a_gpu.Tensor(on_cupy(x))
    with emulator.measure() as seen:
        result = fspd_xp.fspd(tensor)
    assert seen["kernel.bin_folds"] and not seen["foreign_copies"]
    assert torch_on_a_gpu.streams and None not in torch_on_a_gpu.streams
    assert isinstance(result.matrix, torch_on_a_gpu.Tensor) and on_cupy.holds(result.matrix.array)
    assert_close(result.matrix.array, fspd_xp.fspd(x).matrix)
