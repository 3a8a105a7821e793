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
from fspd_xp._matrix.block_cholesky import BlockCholesky
from fspd_xp._matrix.cyclic_reduction import CyclicCholesky
from tests import reference
from tests.support import assert_close, host

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


def definite_band(p, width, smallest):
    matrix = reference.band(reference.indefinite(p, density=0.9), width, False)
    return matrix + (smallest - np.linalg.eigvalsh(matrix)[0]) * np.eye(p)


@pytest.mark.parametrize("kind", [BlockCholesky, CyclicCholesky])
@pytest.mark.parametrize("count", [1, 2, 3, 7, 8, 11, 13])
@pytest.mark.parametrize("smallest", [1e-3, -1e-6])
def test_the_factors_of_a_band_match_dense_algebra(on, monkeypatch, kind, count, smallest):
    monkeypatch.setattr(_limits, "REDUCE_BAND_TO", 0)
    side = 4
    matrix = definite_band(count * side, side, smallest)

    def block_rows(dense):
        wide = np.pad(dense, ((0, 0), (0, side)))
        rows = [wide[at : at + side, at : at + 2 * side] for at in range(0, len(dense), side)]
        return np.array(rows)[..., : len(dense)]

    backend = fspd_xp._backend.backend_of(on([0.0]))
    vectors = np.random.default_rng(0).standard_normal((count, side, 2))
    flat = vectors.reshape(-1, 2)
    with backend.scope():
        factor = kind.of(backend, on(block_rows(matrix)))
        assert (factor is None) == (smallest < 0)
        if factor is not None:
            assert float(factor.logdet()) == pytest.approx(np.linalg.slogdet(matrix)[1])
            whitened = factor.forward(on(vectors))
            squares = np.sum(flat * np.linalg.solve(matrix, flat), axis=0)
            assert_close(np.sum(host(whitened) ** 2, axis=(0, 1)), squares)
            assert_close(matrix @ host(factor.backward(whitened)).reshape(-1, 2), flat)
            assert_close(factor.band_of_inverse(), block_rows(np.linalg.inv(matrix)))


@pytest.mark.parametrize("size", [5, 999, 1001, 2000, 15_938, 10**6])
@pytest.mark.parametrize("reach", [0, 16, 100, 700, 4000])
def test_a_devices_blocks_hold_the_band_and_leave_a_small_rest(size, reach):
    count, side = cyclic_reduction.blocks_for(size, reach)
    assert count * side >= size and min(reach, size) <= side <= max(3 * reach, 1000)
    while cyclic_reduction._is_reduced(count, side):
        count //= 2
    assert count * side <= max(1100, 2 * side)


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
