"""What the CuPy backend costs in transfers and synchronisations, and how it meets trouble."""

import sys

import numpy as np
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import FSPDWarning, Threshold, _limits, simulate
from fspd_xp._backend.cuda import cuda_backend
from fspd_xp._backend.kernels.cuda import CudaKernels
from tests import reference
from tests.support import assert_close

X = simulate.sample("m1", 30, 650)
pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


@pytest.mark.parametrize("backend", ["cupy", "auto"])
def test_the_backend_argument_moves_the_input(on_cupy, backend):
    import cupy

    assert isinstance(fspd_xp.fspd(X[:, :40], backend=backend).matrix, cupy.ndarray)
    sparse = fspd_xp.repair(scipy.sparse.eye_array(5, dtype=int), backend=backend).matrix
    assert isinstance(sparse.data, cupy.ndarray)
    there = on_cupy(X[:, :40])
    assert on_cupy.holds(fspd_xp.fspd(there, backend=backend).matrix)
    assert isinstance(fspd_xp.fspd(there, backend="numpy").matrix, np.ndarray)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("method", ["soft", "scad", "adaptive", "taper", "poet"])
def test_the_data_goes_up_once_and_only_small_tables_come_back(double, method, sparse):
    fspd_xp.fspd(X[:, :40], method, backend="cupy", sparse=True)  # the kernels' trials
    cuda_backend().kernels.lobpcg()
    double.reset()
    result = fspd_xp.fspd(X, method, backend="cupy", sparse=sparse)
    small = 8 * 5 * X.shape[1]  # a vector for each fold, or the table of bins
    assert [size for size in double.uploads if size > small] == [X.nbytes]
    *others, largest = sorted(double.downloads)
    assert max(others) <= small and largest <= 32 * 1600  # the sample of entries for the plot
    assert ("bin_folds" in double.launches) == (method != "taper")
    assert_close(np.asarray(result), fspd_xp.fspd(X, method).matrix)


def test_synchronisations_do_not_grow_with_the_grid(double):
    counts = []
    for size in (2, 2, 300):
        double.reset()
        fspd_xp.regularize(X[:, :80], Threshold(grid=np.linspace(0.2, 1, size)), backend="cupy")
        counts.append(double.syncs)
    assert counts[1] == counts[2] < 30


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_lobpcg_takes_a_launch_for_a_step_and_seldom_waits(double, on_cupy, form):
    matrix, costs = on_cupy(form(reference.indefinite(700, density=0.2))), []
    for tol in (1e-3, 1e-3, 1e-12):
        double.reset()
        ends = fspd_xp.extreme_eigenvalues(matrix, tol=tol)
        costs.append((ends.iterations, len(double.launches), double.syncs))
    iterations, launches, syncs = np.subtract(costs[2], costs[1])
    assert iterations > 50 and launches < 0.7 * iterations  # of both ends together
    assert syncs <= launches / 12 + 1


def test_tiles_follow_the_free_memory(double):
    launches = []
    for double.free in (8 << 30, 8 << 30, 40 << 20):
        double.launches.clear()
        fspd_xp.regularize(X, backend="cupy", sparse=True)
        launches.append(double.launches.count("bin_folds"))
    assert launches[1] == 1 < launches[2]


def test_running_out_of_memory_retries_with_smaller_tiles(double):
    double.largest_allocation = (
        8 * X.shape[1] ** 2 - 1
    )  # which also shows that no p × p array is held
    result = fspd_xp.fspd(X, Threshold(max_density=0.1), backend="cupy", sparse=True, verify=False)
    double.reset()
    assert_close(result.matrix, fspd_xp.fspd(X, Threshold(max_density=0.1)).matrix)


def test_a_result_too_large_for_the_device_is_refused(double):
    double.free = 20 << 20
    with pytest.raises(MemoryError, match="sparse=True"):
        fspd_xp.fspd(simulate.sample("m1", 20, 3000), backend="cupy")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("s * (s - t - t)", "s * (s - t)", "bin_folds disagrees"),
        ("(moment - excess", "(moment + excess", "bin_folds disagrees"),
        ("at % n_cols <= at / n_cols", "at % n_cols < at / n_cols", "survivors disagrees"),
        ("__syncthreads();", "__syncthreads()", "failed to compile"),
    ],
)
@pytest.mark.slow
def test_a_faulty_kernel_gives_a_warning_and_the_right_answer(double, old, new, message):
    double.edit_source = lambda source: source.replace(old, new)
    with pytest.warns(FSPDWarning, match="generic path") as caught:
        result = fspd_xp.fspd(X[:, :60], "adaptive", backend="cupy", sparse=True)
    assert message in str(caught[0].message)
    assert_close(result.matrix, fspd_xp.fspd(X[:, :60], "adaptive").matrix)


def test_a_grid_too_long_for_shared_memory_takes_the_generic_path(double):
    method = Threshold(grid=np.linspace(0, 1, 2000))
    result = fspd_xp.regularize(X[:, :40], method, backend="cupy")
    assert "bin_folds" not in double.launches
    assert_close(result.cv.loss, fspd_xp.regularize(X[:, :40], method).cv.loss)


def test_cholesky_tells_indefinite_from_misplaced(on_cupy):
    backend, indefinite = cuda_backend(), np.array([[1.0, 2], [2, 1]])
    assert backend.cholesky(backend.asarray(indefinite)) is None
    with pytest.raises(np.linalg.LinAlgError):
        backend.cholesky(np.eye(2))


def test_without_cupy_the_error_names_the_extra_and_auto_takes_the_cpu(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ImportError, match=r"CuPy is not installed.*cuda12"):
        cuda_backend()
    monkeypatch.delitem(sys.modules, "cupy")
    monkeypatch.setattr("fspd_xp._backend.cuda.gpu_works", lambda: False)
    assert isinstance(fspd_xp.fspd(X[:, :30], backend="auto").matrix, np.ndarray)


def test_an_old_cupy_is_refused_with_the_command_and_auto_says_why(on_cupy, monkeypatch):
    monkeypatch.setattr(sys.modules["cupy"], "__version__", "13.5.1", raising=False)
    with pytest.raises(ImportError, match=r'13\.5\.1 is too old.*pip install --upgrade "cupy-cuda'):
        fspd_xp.fspd(X[:, :30], backend="cupy")
    with pytest.warns(FSPDWarning, match="The CPU is used, since CuPy 13.5.1"):
        assert isinstance(fspd_xp.fspd(X[:, :30], backend="auto").matrix, np.ndarray)


def test_before_14_2_the_sparse_matrix_classes_serve(emulator, monkeypatch):
    import cupyx.scipy.sparse as module

    monkeypatch.delattr(module, "csr_array", raising=False)
    for method in ("soft", fspd_xp.POET(2)):
        result, wanted = (
            fspd_xp.fspd(X[:, :90], method, backend=name, sparse=True, blockwise=True)
            for name in ("cupy", "numpy")
        )
        assert isinstance(getattr(result.matrix, "residual", result.matrix), module.csr_matrix)
        assert_close(result, wanted)
        assert_close(result.solve(np.ones(90)), wanted.solve(np.ones(90)))


def test_managed_memory_adds_the_hosts(double, free_memory):
    free_memory(3e9)
    double.managed = True
    assert cuda_backend().memory.free() == double.free + 3e9


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("shape", [(50, 40), (2, 1000), (2000,)])
def test_a_large_upload_goes_in_pieces(double, monkeypatch, shape, order):
    monkeypatch.setattr(_limits, "UPLOAD_PIECE", 1000)
    values, backend = np.arange(2000.0).reshape(shape, order=order), cuda_backend()
    double.reset()
    assert np.array_equal(backend.asarray(values).get(), values)
    assert max(double.uploads) <= 1000 and sum(double.uploads) == values.nbytes


def test_a_density_is_counted_without_a_sort(double):
    fspd_xp.regularize(X[:, :90], Threshold(max_density=0.05), backend="cupy")
    assert "bin_sums" in double.launches


@pytest.mark.parametrize("method", ["soft", Threshold("hard", 0.7)], ids=str)
def test_the_sieve_takes_one_launch_at_any_size(double, monkeypatch, method):
    monkeypatch.setattr(CudaKernels, "screening_pays_up_to", lambda *_: 1)
    assert cuda_backend().kernels.sift_depth(5) == 0  # its trial
    double.free = 60 << 20  # which leaves room for small tiles only
    x = simulate.sample("m1", 60, 2500)
    fspd_xp.fspd(x, method, backend="cupy", sparse=True, verify=False)
    double.launches.clear()
    result = fspd_xp.fspd(x, method, backend="cupy", sparse=True, verify=False)
    assert double.launches.count("sift") <= 2  # one more may seek the largest entry
    assert "sift" in double.launches and not {"bin_folds", "survivors"} & set(double.launches)
    assert_close(result.matrix, fspd_xp.fspd(x, method, sparse=True).matrix)


@pytest.mark.parametrize(("card", "screens"), [((8, 0), False), ((8, 9), True), ((12, 0), True)])
def test_a_card_that_is_fast_in_float64_screens_only_short_lists(
    double, monkeypatch, card, screens
):
    properties = {"major": card[0], "minor": card[1]}
    monkeypatch.setattr("cupy.cuda.runtime.getDeviceProperties", lambda _: properties)
    x = simulate.sample("m1", 100, 2000)  # a tenth of whose pairs are listed
    result = fspd_xp.regularize(x, backend="cupy", sparse=True)
    assert result.cv.estimated.any() == screens
