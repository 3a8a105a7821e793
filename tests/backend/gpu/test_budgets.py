"""What the real CuPy spends in memory, operations and waits, as the emulator counts them."""

import functools
import gc

import numpy as np
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import POET, Band, Threshold, _limits, baselines, precision, simulate
from fspd_xp._backend import cuda_routines
from fspd_xp._backend.cuda import cuda_backend
from fspd_xp._errors import TooLargeError
from tests import reference
from tests.backend.gpu.test_real_cupy import use_everything
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")


def spent(emulator, x, *method, **options):
    fspd_xp.fspd(x[:, :40], backend="cupy", missing="pairwise", sparse=True)  # the kernels' trials
    gc.collect()
    with emulator.measure() as seen:
        fspd_xp.fspd(x, *method, backend="cupy", **options)
    return seen


def with_gaps(x):
    return np.where(np.random.default_rng(0).random(x.shape) < 0.05, np.nan, x)


@pytest.fixture
def consumer_card(emulator, monkeypatch):
    """A card that is slow in float64. On others, screening pays only for larger matrices."""
    monkeypatch.setitem(vars(cuda_backend().kernels), "float64_slowdown", 32)


def test_the_default_fit(emulator, consumer_card):
    n, p = 100, 5000
    seen = spent(emulator, simulate.sample("m1", n, p))
    assert seen["peak_in_use"] <= 1.4 * 8 * p * p
    assert seen["gemm_flops"] <= 2.4 * n * p * p


def float64_operations(emulator, monkeypatch, x):
    """Those of a fit's products: cuBLAS's, and the listed pairs'."""
    from fspd_xp._backend.kernels import cuda_launch

    counts, listed = [], cuda_launch.pair_products

    def pairs(stack, rows, cols):
        counts.append(2 * stack[0].size * rows.size)
        return listed(stack, rows, cols)

    monkeypatch.setattr(cuda_launch, "pair_products", pairs)
    return spent(emulator, x, sparse=True)["gemm_flops"] + sum(counts)


def test_screening_saves_most_of_the_float64_operations(emulator, consumer_card, monkeypatch):
    x = simulate.sample("m1", 100, 5000)
    screened = float64_operations(emulator, monkeypatch, x)
    monkeypatch.setattr(_limits, "SCREEN_FROM", np.inf)
    exact = spent(emulator, x, sparse=True)["gemm_flops"]
    print(f"float64 operations over n·p²: {screened / 25e8:.2f}, and {exact / 25e8:.2f} without")
    assert screened < exact / 5


def test_gaps_are_binned_by_a_kernel_in_little_memory(emulator):
    x = simulate.sample("m1", 100, 2500)
    whole = spent(emulator, x, sparse=True)
    gaps = spent(emulator, with_gaps(x), sparse=True, missing="pairwise")
    assert gaps["kernel.bin_entries"] and gaps["peak_in_use"] <= 4 * whole["peak_in_use"]


@pytest.mark.parametrize("method", [Band(9), POET(2, Band(9))], ids=str)
def test_a_sparse_result_is_made_dense_on_the_host(emulator, method):
    x = simulate.sample("m1", 50, 1000)
    result = fspd_xp.fspd(x, method, backend="cupy", sparse=True)
    with emulator.measure() as seen:
        dense = np.asarray(result)
    assert max(seen["peak_in_use"], seen["d2h_bytes"]) < dense.nbytes / 10
    assert_close(dense, fspd_xp.fspd(x, method).matrix)


def calls():
    x, a = simulate.sample("m1", 40, 640), reference.indefinite(640, density=0.02)
    fit = functools.partial(functools.partial, fspd_xp.fspd)
    for method in ("soft", "adaptive", "taper", "poet", "sample", Threshold("scad", 0.1)):
        yield str(method), fit(x, method)
    for option in ("sparse", "standardize", "keep_diagonal", "blockwise", "verify"):
        yield option, fit(x, **{option: True})
    yield "sparse poet", fit(x, POET(2), sparse=True, keep_diagonal=True, verify=True)
    yield "float32", fit(x.astype(np.float32), verify=True)
    yield "gaps", fit(with_gaps(x), missing="pairwise")
    yield "poet with gaps", fit(with_gaps(x), POET(2, Band(3)), missing="pairwise")
    yield "tall", fit(simulate.sample("m1", 4000, 100), "adaptive")
    yield "auto", fit(x[:, :260], "auto", cv=2)
    yield "eigen", fit(x, "eigen", sparse=True)
    yield "fill", fit(with_gaps(x), Band(4), missing="fill", sparse=True)
    yield (
        "positions",
        fit(x, Band(0.1), positions=np.random.default_rng(0).random((640, 2)), sparse=True),
    )
    yield "repair", functools.partial(fspd_xp.repair, a, keep_diagonal=True)
    yield "repair a triangle", functools.partial(fspd_xp.repair, np.triu(a), symmetrize="upper")
    yield "repair sparse", functools.partial(fspd_xp.repair, scipy.sparse.csr_array(a), verify=True)
    yield "nearest", functools.partial(fspd_xp.nearest, a[:250, :250], max_iter=12)
    yield "eigcon", functools.partial(baselines.eigcon, a[:250, :250], 0.01, max_iter=12)
    yield "ledoit_wolf", functools.partial(baselines.ledoit_wolf, x[:, :400])
    yield "condreg", functools.partial(baselines.condreg, x[:, :400], 10)
    yield "concord", functools.partial(precision.concord, x[:, :250], 0.5, max_iter=12)


@pytest.mark.parametrize("call", [pytest.param(call, id=name) for name, call in calls()])
def test_every_guard_bounds_the_peak(emulator, call):
    """On ever larger devices, the call is refused until it succeeds. It never just runs out."""
    import cupy

    wanted, size = call(backend="numpy"), 1.5e6
    fspd_xp.fspd(with_gaps(simulate.sample("m1", 30, 40)), backend="cupy", missing="pairwise")
    while True:
        gc.collect()
        cupy.get_default_memory_pool().free_all_blocks()
        emulator.memory_size[0] = int(emulator.machine.reserved[0] + size)
        try:
            result = call(backend="cupy")
            break
        except TooLargeError as error:
            assert error.__cause__ is None, f"ran out of {size:,.0f} bytes"
        size *= 1.25
    assert_close(result, wanted, 1e-3 if wanted.matrix.dtype == np.float32 else 1e-6)


def test_the_free_memory_of_another_librarys_pool(emulator):
    """As under RMM: the driver has little left, and CuPy's own pool is empty."""
    import cupy

    backend, pool, usual = cuda_backend(), cupy.cuda.MemoryPool(), cupy.cuda.get_allocator()
    emulator.memory_size[0] = emulator.machine.reserved[0] + 100_000_000
    pool.malloc(90_000_000)

    def allocate(size):
        if size > pool.free_bytes():
            raise MemoryError("std::bad_alloc")
        return pool.malloc(size)

    cupy.cuda.set_allocator(allocate)
    try:
        assert 80_000_000 < backend.memory.free() <= 90_000_000
        x = simulate.sample("m1", 30, 1500)
        assert_close(fspd_xp.fspd(x, Band(5), backend="cupy"), fspd_xp.fspd(x, Band(5)))
    finally:
        cupy.cuda.set_allocator(usual)


def routines(seen):
    libraries = ("cublas.", "cusolver.", "cusparse.", "thrust.")
    return {key for key in seen if key.startswith(libraries)}


def test_doctor_tries_every_routine_that_the_features_use(emulator, on_cupy):
    with emulator.measure() as used:
        use_everything(on_cupy)
    with emulator.measure() as tried:
        for _, trial in cuda_routines.trials(cuda_backend()):
            trial()
    assert routines(used) - routines(tried) == set()
