"""Tuning and thresholding, against loops over folds and candidates."""

import numpy as np
import pytest
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

import fspd_xp
from fspd_xp import POET, Band, Taper, Threshold, simulate
from tests import reference
from tests.support import assert_close

METHODS = {"band": Band(), "taper": Taper()} | {
    "adaptive_" * adaptive + rule: Threshold(rule, adaptive=adaptive)
    for rule in ("soft", "hard", "scad")
    for adaptive in (False, True)
}


def unequal(n, p, seed=0):
    scales = np.random.default_rng(seed).uniform(0.5, 2, p)
    return simulate.sample("m1", n, p, distribution="t", seed=seed) * scales + 3


def assert_agrees(result, expected):
    for found, wanted in zip((*result.cv, result.matrix), expected, strict=True):
        assert_close(found, wanted, 1e-10)
    assert np.array_equal(np.asarray(result) == 0, expected[2] == 0)


@pytest.mark.parametrize("name", METHODS)
def test_tiles_with_uneven_folds(on_each_path, small_tiles, name):
    x, folds = unequal(23, 75), np.arange(23) % 4
    expected = reference.first_stage(x, name, reference.splits_of(folds))
    for sparse in {False, on_each_path.has_sparse}:
        result = fspd_xp.regularize(on_each_path(x), METHODS[name], cv=folds, sparse=sparse)
        assert on_each_path.holds(result.matrix) and hasattr(result.matrix, "nnz") == sparse
        assert_agrees(result, expected)


@pytest.mark.parametrize("name", ["soft", "scad", "adaptive_soft", "taper"])
def test_many_rows(on_each_path, small_tiles, name):
    x, folds = unequal(301, 40), np.arange(301) % 5
    result = fspd_xp.regularize(on_each_path(x), METHODS[name], cv=folds)
    assert_agrees(result, reference.first_stage(x, name, reference.splits_of(folds)))


@pytest.mark.parametrize("name", ["soft", "hard", "adaptive_soft"])
def test_the_default_path_at_a_size_where_its_shortcuts_apply(name):
    x, folds = unequal(20, 1100, seed=1), np.arange(20) % 5
    result = fspd_xp.regularize(x, METHODS[name], cv=folds, sparse=True)
    grid, loss = result.cv
    if name != "adaptive_soft":
        assert grid[-1] == pytest.approx(np.abs(np.triu(np.cov(x.T), 1)).max(), rel=1e-12)
    some = np.unique([0, 30, np.argmin(loss)])
    expected = reference.first_stage(x, name, reference.splits_of(folds), grid[some])
    assert_close(loss[some], expected[1], 1e-10)
    assert_close(result.matrix, expected[2], 1e-10)


@pytest.mark.parametrize("name", ["soft", "adaptive_hard", "band"])
@pytest.mark.parametrize(
    "splitter", [KFold(3), TimeSeriesSplit(3), ShuffleSplit(4, test_size=0.3, random_state=0)]
)
def test_scikit_learn_splitters(on, name, splitter):
    x = unequal(32, 20)
    result = fspd_xp.regularize(on(x), METHODS[name], cv=splitter)
    assert_agrees(result, reference.first_stage(x, name, list(splitter.split(x))))


@pytest.mark.parametrize("rule", ["soft", "hard", "scad"])
def test_an_unsorted_uneven_grid(on_each_path, rule):
    x, folds, grid = unequal(30, 25), np.arange(30) % 3, np.array([0.9, 0.013, 0.0, 50, 0.4, 0.4])
    result = fspd_xp.regularize(on_each_path(x), Threshold(rule, grid=grid), cv=folds)
    assert_agrees(result, reference.first_stage(x, rule, reference.splits_of(folds), grid))


@pytest.mark.parametrize("name", ["band", "taper"])
def test_a_bound_on_the_width(on, small_tiles, name):
    x, folds = unequal(30, 110), np.arange(30) % 3
    result = fspd_xp.regularize(on(x), type(METHODS[name])(max_width=40), cv=folds)
    _, loss, estimate = reference.first_stage(x, name, reference.splits_of(folds), np.arange(41))
    assert_close(result.matrix, estimate, 1e-10)
    assert_close(np.diff(result.cv.loss), np.diff(loss))  # what lies beyond the bound is constant


def test_max_density_leaves_out_exactly_the_denser_candidates(on_each_path):
    x = on_each_path(data := unequal(40, 50))
    free = fspd_xp.regularize(x)
    s = np.cov(data.T)
    allowed = np.array(
        [np.mean(reference.apply_rule("soft", s, v) != 0) <= 0.1 for v in free.cv.grid]
    )
    bounded = fspd_xp.regularize(x, Threshold(max_density=0.1))
    assert bounded.density <= 0.1 < free.density
    assert_close(bounded.cv.loss, free.cv.loss[allowed], 1e-10)


def test_poet_is_components_plus_the_thresholded_rest(on_each_path):
    rng, folds = np.random.default_rng(0), np.arange(40) % 5
    x = unequal(40, 60) + 3 * rng.normal(size=(40, 2)) @ rng.normal(size=(2, 60))
    z, axes = x - x.mean(axis=0), np.linalg.eigh(np.cov(x.T))[1][:, -2:]
    common = z @ axes @ axes.T
    rest = reference.first_stage(z - common, "adaptive_soft", reference.splits_of(folds))[2]
    for sparse in {False, on_each_path.has_sparse}:
        result = fspd_xp.regularize(on_each_path(x), POET(2), cv=folds, sparse=sparse)
        assert_close(result.matrix, np.cov(common.T) + rest)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_poet_finds_the_number_of_factors(on, count):
    rng = np.random.default_rng(count)
    x = rng.normal(size=(80, 120)) + rng.normal(size=(80, count)) @ rng.normal(size=(count, 120))
    assert fspd_xp.fspd(on(x), "poet").method.n_factors == count


def test_standardize_works_on_correlations_and_returns_the_units(on):
    x = unequal(30, 40) * np.logspace(-9, 9, 40)
    scale = x.std(axis=0, ddof=1)
    result = np.asarray(fspd_xp.fspd(on(x), standardize=True))
    assert_close(result / np.outer(scale, scale), fspd_xp.fspd(x / scale, eps=0.01).matrix)


def test_fixed_values_need_no_folds_and_apply_to_a_ready_matrix(on):
    x = unequal(3, 12)
    s = np.cov(x.T)
    for given in (x, (s + s.T) / 2):
        assert_close(fspd_xp.regularize(on(given), "sample").matrix, s)
        assert_close(fspd_xp.regularize(on(given), Taper(5)).matrix, reference.band(s, 5, True))
        result = fspd_xp.regularize(on(given), Threshold("scad", 0.2))
        assert result.cv is None
        assert_close(result.matrix, reference.apply_rule("scad", s, 0.2))


def test_the_seed_draws_the_same_folds_on_every_backend(on):
    x = unequal(30, 20)
    assert_close(fspd_xp.regularize(on(x), seed=3).cv.loss, fspd_xp.regularize(x, seed=3).cv.loss)
    assert not np.allclose(fspd_xp.regularize(on(x)).cv.loss, fspd_xp.regularize(x, seed=3).cv.loss)


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_thresholds_one_rounding_apart(on_each_path):
    x, grid = simulate.sample("m1", 30, 40), [0.2, 0.1 + 0.2, 0.3, 0.4]
    folds = np.arange(30) % 3
    wanted = reference.first_stage(x, "soft", reference.splits_of(folds), grid)[1]
    assert_close(
        fspd_xp.regularize(on_each_path(x), Threshold(grid=grid), cv=folds).cv.loss, wanted
    )
