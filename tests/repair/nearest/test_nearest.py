"""The nearest matrix with the same zeros, by each solver."""

import itertools
import math
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import fspd_xp
from fspd_xp import POET, Band, FSPDWarning, Taper, simulate
from fspd_xp._backend import backend_of
from fspd_xp._matrix.structured import wrap
from fspd_xp._repair.nearest import large
from fspd_xp._repair.nearest.filters import lagging_variables
from tests import reference
from tests.repair.nearest import optimum
from tests.support import assert_close, assert_promises, caught, data_file, host

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")
forms = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
diagonals = pytest.mark.parametrize("keep_diagonal", [False, True])


def scaled(a, scale):
    return a * np.outer(scale, scale)


def assert_proven(result, a, keep_diagonal=False, gap=0.01):
    a, change = scipy.sparse.csr_array(a).toarray(), result.change
    assert change.distance == pytest.approx(np.linalg.norm(np.asarray(result) - a), rel=1e-5)
    assert result.converged and change.distance <= (1 + gap) * change.least_distance
    assert_promises(result, a, np.sqrt(np.diag(a)) if keep_diagonal else None)
    assert not keep_diagonal or np.array_equal(np.diag(result), np.diag(a))


@forms
@diagonals
@pytest.mark.parametrize("density", [0.15, 1])
def test_small_components_match_a_semidefinite_solver(on, form, keep_diagonal, density):
    a = reference.indefinite(14, 3, density)
    wanted, least = optimum.nearest(a, 0.2, keep_diagonal)
    result = fspd_xp.nearest(on(form(a)), eps=0.2, keep_diagonal=keep_diagonal)
    floor = np.diag(np.diag(a) if keep_diagonal else np.ones(14))
    assert result.iterations and on.holds(result.matrix)
    assert result.min_eigenvalue == pytest.approx(scipy.linalg.eigvalsh(a, floor)[0])
    assert math.isnan(result.alpha) and math.isnan(result.mu)
    assert_close(result.matrix, wanted, 1e-6)
    assert_proven(result, a, keep_diagonal, 1e-5)
    optimum.assert_near(result, least, 1e-5)


@forms
@diagonals
def test_the_low_rank_search_proves_a_true_bound(on, low_rank, form, keep_diagonal):
    a = reference.indefinite(16, 4, 0.4)
    result = fspd_xp.nearest(on(form(a)), eps=0.2, keep_diagonal=keep_diagonal)
    assert on.holds(result.matrix)
    assert_proven(result, a, keep_diagonal)
    optimum.assert_near(result, optimum.nearest(a, 0.2, keep_diagonal)[1], 0.01)


@pytest.mark.parametrize("wanted", [0.2, 1e-4])
def test_it_stops_at_the_gap_that_is_asked_for(low_rank, wanted):
    a = reference.indefinite(40)
    result = fspd_xp.nearest(a, gap=wanted)
    assert_proven(result, a, gap=wanted)
    assert result.change.distance > (1 + wanted / 10) * result.change.least_distance


def test_a_given_tol_reaches_large_components(low_rank):
    a = reference.indefinite(14)
    assert_close(fspd_xp.nearest(a, eps=0.2, tol=1e-8).matrix, optimum.nearest(a, 0.2)[0], 1e-6)


@diagonals
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_long_band_with_unlike_variances(keep_diagonal, dtype):
    scale = np.random.default_rng(0).lognormal(0, 0.3, 700)
    a = scaled(reference.linked_band(700, 12).toarray(), scale).astype(dtype)
    result = fspd_xp.nearest(scipy.sparse.csr_array(a), keep_diagonal=keep_diagonal)
    assert result.matrix.dtype == dtype
    assert_proven(result, a, keep_diagonal)
    closed = fspd_xp.repair(a, keep_diagonal=keep_diagonal)
    assert result.change.distance < closed.change.distance


@diagonals
def test_the_low_rank_search_with_variances_six_orders_apart(low_rank, keep_diagonal):
    scale = np.random.default_rng(0).permutation(np.logspace(-1.5, 1.5, 100))
    a = scaled(reference.linked_band(100, 8).toarray(), scale)
    assert_proven(fspd_xp.nearest(a, keep_diagonal=keep_diagonal), a, keep_diagonal)


@pytest.mark.parametrize("orders", [1, 3, 9])
def test_thirty_variables_of_unlike_scales_converge(on, orders):
    a = scaled(reference.indefinite(30, 2, 0.3), np.logspace(-orders, orders, 30))
    assert_proven(fspd_xp.nearest(on(a), keep_diagonal=True), a, True, 1e-4)


def test_the_barrier_method_alone_matches_a_semidefinite_solver(monkeypatch):
    monkeypatch.setattr("fspd_xp._repair.nearest.small._HANDOVER", 1)
    a = reference.indefinite(12, 5, 0.6)
    for keep_diagonal in (False, True):
        result = fspd_xp.nearest(a, eps=0.2, keep_diagonal=keep_diagonal)
        optimum.assert_near(result, optimum.nearest(a, 0.2, keep_diagonal)[1], 1e-5)


@pytest.mark.parametrize("c", [1e-60, 1e60])
def test_the_units_do_not_matter(gap, c):
    a = reference.indefinite(30)
    result = fspd_xp.nearest(a * c)
    assert_proven(result, a * c, gap=gap)
    assert result.change.distance / c == pytest.approx(fspd_xp.nearest(a).change.distance, rel=gap)


@pytest.mark.parametrize("max_iter", [1, 4])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_promises_hold_however_early_it_stops(on, gap, max_iter, dtype):
    a = reference.indefinite(40).astype(dtype)
    with pytest.warns(FSPDWarning, match="did not converge"):
        result = fspd_xp.nearest(on(a), max_iter=max_iter)
    assert not result.converged and np.asarray(result).dtype == dtype
    closed = fspd_xp.repair(a).matrix
    # After one step the answer is the closed form itself, as its own backend rounds it.
    assert np.linalg.norm(np.asarray(result) - a) <= np.linalg.norm(closed - a) * (1 + 1e-12)
    assert_promises(result, a)


def test_healthy_components_are_left_alone(gap):
    healthy = simulate.covariance("m2", 40)
    result = fspd_xp.nearest(healthy)
    assert np.array_equal(result.matrix, healthy) and result.mu is None
    assert result.change.distance == result.change.least_distance == 0
    both = scipy.sparse.block_diag([healthy, reference.indefinite(20), healthy]).toarray()
    result = fspd_xp.nearest(both)
    assert np.array_equal(result.matrix[:40, :40], healthy)
    assert_proven(result, both, gap=gap)


@pytest.mark.slow
def test_a_chain_is_held_in_memory_that_follows_its_length():
    p = 30_000
    chain = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(p, p)).tocsr()
    fspd_xp.nearest(chain[:400, :400])
    tracemalloc.start()
    result = fspd_xp.nearest(chain, keep_diagonal=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Far from the ends, the least change takes each link from 1 to (1 − ε) / 2.
    assert result.change.distance == pytest.approx(0.505 * math.sqrt(2 * p), rel=0.011)
    assert result.converged and peak < 4000 * p


@pytest.mark.parametrize("method", ["hard", "adaptive", Band(4), Taper(8), POET(2)], ids=str)
@pytest.mark.parametrize("options", [{}, {"keep_diagonal": True}, {"standardize": True}], ids=str)
def test_as_the_repair_of_a_fit(on, method, options):
    x = simulate.sample("m1", 25, 30) * np.linspace(1, 2, 30)
    first = fspd_xp.regularize(x, method, standardize="standardize" in options)
    result = fspd_xp.fspd(on(x), method, repair="nearest", **options)
    assert_promises(result, first.matrix, x.std(axis=0, ddof=1) if options else None)
    if "standardize" not in options:
        assert result.change.distance <= fspd_xp.fspd(x, method, **options).change.distance


def test_the_estimator_class_and_the_progress_bar(low_rank, capsys):
    from fspd_xp.sklearn import FSPDCovariance

    x = simulate.sample("m1", 25, 40)
    wanted = fspd_xp.nearest(fspd_xp.regularize(x, Band(4)), progress=True)
    assert "nearest matrix" in capsys.readouterr().err
    assert_close(FSPDCovariance(Band(4), repair="nearest").fit(x).covariance_, wanted.matrix)


def test_real_linkage():
    from bench.data import banded_correlation

    data_file("chr22_genotypes.npz")
    result = fspd_xp.nearest(a := banded_correlation(2000))
    # A dense solver came to 24.09 in 500 iterations.
    assert 23.8 < result.change.least_distance < 24.09
    assert_proven(result, a)


def test_too_little_memory_is_refused(low_rank, free_memory):
    a = reference.linked_band(2500, 50)
    free_memory(2e7)
    with pytest.raises(MemoryError, match="nearest matrix"):
        fspd_xp.nearest(a)


@pytest.mark.slow
def test_long_matrices_end_sooner_by_lifting_the_few_variables_that_lag(monkeypatch):
    for name in ("_ROUND", "_SHORT_ROUND"):  # to see the first step at which each can end
        monkeypatch.setattr(large, name, 4)
    steps = {large._NEARLY_VALID: 0, 0: 0}
    for seed, keep_diagonal, limit in itertools.product(range(4), (False, True), steps):
        x = simulate.sample("m1", 40, 12_000, seed=seed)
        a = fspd_xp.regularize(x / x.std(axis=0, ddof=1), Band(3), sparse=True).matrix
        monkeypatch.setattr(large, "_NEARLY_VALID", limit)
        result = fspd_xp.nearest(a, eps=0.01, gap=0.02, keep_diagonal=keep_diagonal)
        steps[limit] += result.iterations
        assert np.linalg.norm((result.matrix - a).data) <= 1.02 * result.change.least_distance
        assert not keep_diagonal or np.array_equal(result.matrix.diagonal(), a.diagonal())
        band = np.array([np.pad(result.matrix.diagonal(k), (0, k)) for k in range(4)])
        band[0] -= 0.01 * (1 - 1e-9)
        scipy.linalg.cholesky_banded(band, lower=True)
    assert steps[max(steps)] < steps[0]


def test_the_lagging_variables_are_those_of_the_negative_eigenvectors(on_sparse):
    links = np.full(199, 0.4)
    links[[50, 140]] = 0.9
    a = scipy.sparse.diags_array([links, np.ones(200), links], offsets=[-1, 0, 1]).tocsr()
    values, vectors = np.linalg.eigh(a.toarray())
    weight = np.sum(vectors[:, values < 0] ** 2, axis=1)
    there = on_sparse(a)
    with (backend := backend_of(there)).scope():
        floor, metric = (backend.asarray(np.full(200, v)) for v in (0.0, 1.0))
        lags = host(lagging_variables(wrap(there), floor, metric, 1.05 * values[-1], 0.1))
    assert np.sum(values < 0) == 2 and lags[weight > 0.01].all() and not lags[weight < 1e-9].any()


@pytest.mark.parametrize("seed", range(30))
def test_a_small_singular_matrix_of_unlike_units(seed):
    scales = np.repeat([100, 1, 0.01], 2)
    a = np.cov(np.random.default_rng(seed).normal(size=(5, 6)).T) * np.outer(scales, scales)
    result, _ = caught(fspd_xp.nearest, a, keep_diagonal=True, eps=1e-6)
    closed_form, _ = caught(fspd_xp.repair, a, keep_diagonal=True, eps=1e-6)
    np.linalg.cholesky(result.matrix)
    assert np.array_equal(np.diag(result.matrix), np.diag(a))
    assert result.change.distance <= 1.01 * closed_form.change.distance
    assert result.iterations < 1000  # the barrier stops where rounding leaves it no gain


@pytest.mark.parametrize("orders", [1, 2])
def test_it_converges_with_fixed_variances_far_apart(orders):
    band = fspd_xp.regularize(simulate.sample("m1", 30, 350), Band(5)).matrix
    scales = 10 ** np.random.default_rng(orders).uniform(-orders, orders, 350)
    result, _ = caught(fspd_xp.nearest, band * np.outer(scales, scales), keep_diagonal=True)
    assert result.converged
    assert result.change.distance <= 1.01 * result.change.least_distance


def test_a_larger_max_iter_goes_on_where_the_search_seems_stuck(monkeypatch):
    monkeypatch.setattr(large._Search, "is_stuck", lambda _: True)
    band = fspd_xp.regularize(simulate.sample("m1", 30, 350), Band(5)).matrix
    stopped, said = caught(fspd_xp.nearest, band)
    assert not stopped.converged and any("max_iter" in text for text in said)
    assert caught(fspd_xp.nearest, band, max_iter=1000)[0].converged
