"""The invariants, over every method."""

import numpy as np
import pytest

import fspd_xp
from fspd_xp import POET, simulate
from tests.support import assert_close, assert_promises, host

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")
NAMES = ["soft", "hard", "scad", "adaptive", "band", "taper", POET(2), "sample", "eigen", "blend"]
every_method = pytest.mark.parametrize("method", [*NAMES, "auto"], ids=str)


def random_data(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.integers(10, 40), rng.integers(41, 70)
    x = simulate.sample(["m1", "m2"][seed % 2], n, p, distribution="t", seed=seed)
    return x * rng.uniform(0.5, 2, p)


@every_method
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_symmetry_zeros_floor_and_dtype(on_each_path, method, dtype):
    for seed, options in enumerate(
        ({}, {"mu": "inf"}, {"keep_diagonal": True}, {"standardize": True})
    ):
        x = random_data(seed).astype(dtype)
        given, standardize = on_each_path(x), options.get("standardize", False)
        if method == "auto" and "mu" in options:  # which it chooses itself
            continue
        result = fspd_xp.fspd(given, method, **options)
        chosen = result.method if method == "auto" else method
        standardize = standardize or method == "auto"
        first = fspd_xp.regularize(given, chosen, standardize=standardize)
        scale = x.std(axis=0, ddof=1) if standardize or "keep_diagonal" in options else None
        assert_promises(result, first.matrix, scale)
        assert np.asarray(result).dtype == dtype and on_each_path.holds(result.matrix)
        assert np.array_equal(host(given), x)
        if "keep_diagonal" in options:
            np.testing.assert_allclose(
                np.diag(result), x.astype(float).var(axis=0, ddof=1), rtol=8 * np.finfo(dtype).eps
            )


@every_method
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sparse_output_equals_dense(on_sparse, method, dtype):
    x = on_sparse(random_data(1).astype(dtype))
    sparse, dense = (fspd_xp.fspd(x, method, sparse=flag) for flag in (True, False))
    assert sparse.matrix.dtype == dtype and sparse.density == dense.density
    assert_close(np.asarray(sparse), dense.matrix, 100 * np.finfo(dtype).eps)
    stored = getattr(sparse.matrix, "residual", sparse.matrix)
    assert on_sparse.holds(stored) and np.all(host(stored.data) != 0)


@every_method
@pytest.mark.parametrize("c", [1e-60, 3e-4, 7e5, 1e60])
def test_scaling_the_data_scales_the_result(on_each_path, method, c):
    x = random_data(2)
    assert_close(
        np.asarray(fspd_xp.fspd(on_each_path(c * x), method)) / c**2, fspd_xp.fspd(x, method).matrix
    )


@every_method
def test_a_large_offset_changes_only_the_rounding(on_each_path, method):
    x = (random_data(3) + 1e8) - 1e8  # exactly what the shifted data can hold
    assert_close(fspd_xp.fspd(on_each_path(x + 1e8), method).matrix, fspd_xp.fspd(x, method).matrix)


@every_method
def test_calls_repeat_exactly_and_threads_change_only_the_rounding(method):
    x = simulate.sample("m1", 30, 1100)
    one, again, other = (fspd_xp.fspd(x, method, n_jobs=count).matrix for count in (2, 2, 1))
    assert np.array_equal(one, again)
    assert_close(one, other)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64, bool])
def test_integers_and_booleans_become_float64(on, dtype):
    x = (np.random.default_rng(0).integers(0, 2, (30, 12)) * 120).astype(dtype)
    result = np.asarray(fspd_xp.fspd(on(x)))
    assert result.dtype == np.float64
    assert_close(result, fspd_xp.fspd(x.astype(float)).matrix)


@every_method
@pytest.mark.parametrize("p", [1, 2, 3])
def test_tiny_problems(on_each_path, method, p):
    method = "poet" if isinstance(method, POET) else method
    x = on_each_path(simulate.sample("m1", 12, p))
    result = fspd_xp.fspd(x, method)
    if method == "auto":
        first = fspd_xp.regularize(x, result.method, standardize=True)
        assert_promises(result, first.matrix, host(x).std(axis=0, ddof=1))
    else:
        assert_promises(result, fspd_xp.regularize(x, method).matrix)


def test_the_memory_layout_does_not_matter():
    x = random_data(4)
    for view in (
        np.asfortranarray(x),
        np.repeat(x, 2, axis=1)[:, ::2],
        x.astype(">f8"),
        x.tolist(),
    ):
        assert_close(fspd_xp.fspd(view).matrix, fspd_xp.fspd(x).matrix, 1e-12)
