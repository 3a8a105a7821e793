"""Screening in float32 gives what the exact pass does, or hands over to it."""

import pickle

import numpy as np
import pytest
from sklearn.model_selection import KFold

import fspd_xp
from bench import data as public
from fspd_xp import POET, Threshold, _limits, simulate
from fspd_xp._backend.kernels.cuda import CudaKernels
from fspd_xp._methods.threshold import screening, sieve
from fspd_xp._methods.threshold.entries import Thresholded
from tests import reference
from tests.support import assert_close, data_file, host, noise

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
RNG = np.random.default_rng(0)
X = simulate.sample("m1", 62, 700)
KINDS = {
    "the model": X,
    "shuffled": X[:, RNG.permutation(700)],
    "heavy tails": X / np.sqrt(RNG.chisquare(3, (62, 1)) / 3),
    "outliers": X * np.where(RNG.random(X.shape) < 1e-3, 30, 1),
    "unlike scales": X * RNG.lognormal(0, 1.5, 700),
    "one giant": X * np.where(np.arange(700) == 5, 1e20, 1),
    "a large mean": X + 1e8,
    "a flat curve": RNG.normal(size=X.shape),
    "counts with ties": (X > 0.5) * 1.0 + (X > 1.2),
    "constant columns": X * (np.arange(700) % 90 > 0),
    "a common factor": X + RNG.normal(size=(62, 1)),
    "float32": X.astype(np.float32),
}


@pytest.fixture
def both(monkeypatch):
    """The screened result, after checking it against the exact pass."""

    def fit(x, method="soft", put=np.asarray, **options):
        monkeypatch.setattr(_limits, "SCREEN_FROM", np.inf)
        exact = fspd_xp.regularize(x, method, **options)
        monkeypatch.setattr(_limits, "SCREEN_FROM", 0)
        monkeypatch.setattr(_limits, "SCREEN_UP_TO_SHARE", 1)
        monkeypatch.setattr(CudaKernels, "screening_pays_up_to", lambda *_: 1)
        found = fspd_xp.regularize(put(x), method, **options)
        tolerance, sure = 1e-10 if x.dtype == np.float64 else 1e-4, ~found.cv.estimated
        ours, theirs = (
            np.argmin(np.abs(r.cv.grid - r.method._axis().chosen)) for r in (found, exact)
        )
        assert ours == theirs and sure[ours] and not exact.cv.estimated.any()
        assert_close(found.cv.loss[sure], exact.cv.loss[sure], tolerance)
        assert np.array_equal(host(found.matrix) == 0, host(exact.matrix) == 0)
        assert_close(found.matrix, exact.matrix, tolerance)
        return found, exact

    return fit


@pytest.mark.parametrize("method", ["soft", "scad", "adaptive"])
def test_on_every_path(on_each_path, both, method):
    found, exact = both(X[:, :330], method, on_each_path)
    assert 3 < found.cv.estimated.sum() < 60
    np.testing.assert_allclose(found.cv.loss, exact.cv.loss, rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("on_each_path", ["numpy", "fused"], indirect=True)
@pytest.mark.parametrize("method", ["soft", "hard", "adaptive"])
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_data(on_each_path, both, kind, method):
    both(KINDS[kind], method)


@pytest.mark.parametrize(
    "options",
    [
        {"method": POET(2)},
        {"method": Threshold("scad", grid=[0.9, 0.05, 0.31, 0.2, 0.27, 0.4])},
        {"method": Threshold(max_density=0.01), "sparse": True},
        {"standardize": True},
        {"weights": RNG.uniform(0.2, 2, 62)},
        {"weights": RNG.uniform(0.2, 2, 62), "method": "adaptive"},
        {"cv": KFold(4)},
        {"cv": 31, "method": "adaptive"},
        {"cv": np.repeat([0, 1, 2], [26, 20, 16])},
    ],
    ids=str,
)
@pytest.mark.parametrize("on_each_path", ["numpy", "fused"], indirect=True)
def test_options(on_each_path, both, options):
    both(X, **options)


@pytest.mark.parametrize("on_each_path", ["numpy", "fused"], indirect=True)
def test_an_entry_that_is_large_only_in_the_whole_sample(on_each_path, both):
    """Between two groups the columns move together, and within each they do not."""
    folds, x = np.arange(62) // 31, X.copy()
    x[:, [3, 400]] = x[:, [3, 400]] / 100 + 2 * folds[:, None]
    found, _ = both(x, cv=folds)
    assert found.cv.estimated.any() and found.matrix[3, 400] > 0.3


def test_a_pilot_that_aims_too_high_gets_a_second_try(both, monkeypatch):
    monkeypatch.setattr(screening, "_BELOW_BEST", (1.5, 0.8))
    assert both(X)[0].cv.estimated.any()
    monkeypatch.setattr(screening, "_BELOW_BEST", (1.5,))
    assert not both(X)[0].cv.estimated.any()


def test_a_list_too_long_to_keep_costs_only_a_pass(both, monkeypatch):
    monkeypatch.setattr(sieve, "_KEPT_PER_VARIABLE", 1)
    assert both(X)[0].cv.estimated.any()


def test_coarse_float32_products_are_noticed(both, monkeypatch):
    monkeypatch.setattr(sieve, "_ROUNDING", 2.0**-40)
    assert not both(X)[0].cv.estimated.any()


def test_the_curve_matches_the_obvious_one(both):
    folds, x = np.arange(62) % 5, X[:, :200]
    found, _ = both(x, cv=folds)
    _, loss, matrix = reference.first_stage(x, "soft", reference.splits_of(folds))
    assert found.cv.estimated.any()
    assert_close(found.cv.loss[~found.cv.estimated], loss[~found.cv.estimated])
    assert_close(found.matrix, matrix)


def test_the_marks_survive_a_pickle_and_show_in_the_plot(both):
    found = pickle.loads(pickle.dumps(both(X)[0]))
    grid, loss = found.cv
    solid, dashed, _ = fspd_xp.plot.cv_curve(found).lines
    assert list(solid.get_xdata()) == list(grid[~found.cv.estimated])
    assert dashed.get_label() == "estimated" and dashed.get_ydata()[0] == loss[0]


@pytest.mark.parametrize("method", ["soft", "adaptive"])
@pytest.mark.parametrize("name", ["genes", "chr22"])
def test_real_data(both, name, method):
    data_file("")
    both(
        np.asarray(
            public.genotypes() if name == "chr22" else public.table("srbct_log_expression.csv"),
            float,
        )[:, :1500],
        method,
    )


@pytest.mark.parametrize(
    "method",
    [Threshold("hard", 0.55), Threshold("soft", 0.6), Threshold("scad", 1.9, adaptive=True)],
    ids=str,
)
@pytest.mark.parametrize("kind", ["the model", "unlike scales", "counts with ties", "float32"])
def test_a_fixed_threshold_goes_through_the_sieve(on_each_path, monkeypatch, kind, method):
    if not on_each_path.has_sparse:
        pytest.skip("a dense result is built from tiles")
    options = {"standardize": kind != "unlike scales", "weights": np.linspace(1, 2, 62)}
    exact = fspd_xp.regularize(KINDS[kind], method, **options).matrix
    monkeypatch.setattr(_limits, "SCREEN_FROM", 0)
    monkeypatch.setattr(_limits, "SCREEN_FIXED_UP_TO_SHARE", 1)
    monkeypatch.setattr(Thresholded, "sparse", lambda *_: pytest.fail("a pass in float64"))
    found = host(fspd_xp.regularize(on_each_path(KINDS[kind]), method, **options).matrix)
    assert np.array_equal(found == 0, exact == 0) and np.count_nonzero(exact) > 1.5 * len(exact)
    assert_close(found, exact, 1e-12 if exact.dtype == np.float64 else 1e-6)


def test_the_sieve_finds_the_largest_entry_where_the_variances_are_alike(on, monkeypatch):
    x = simulate.sample("m1", 30, 1100)
    x[:, 1090] = x[:, 700] + 0.1 * x[:, 3]
    monkeypatch.setattr(_limits, "SCREEN_FROM", 0)
    result = fspd_xp.regularize(on(x), standardize=True)
    assert result.cv.grid[-1] == pytest.approx(np.abs(np.triu(np.corrcoef(x.T), 1)).max())


@pytest.mark.parametrize("method", ["soft", "hard", "adaptive"])
@pytest.mark.parametrize("seed", range(3))
def test_screening_is_not_misled_by_a_few_large_variances(monkeypatch, method, seed):
    x = noise(50, 900, seed)
    large = np.random.default_rng(seed).choice(900, 2 + seed, replace=False)
    x[:, large] = 300 * (x[:, large] + 0.8 * noise(50, 1, seed + 9))
    exact = fspd_xp.regularize(x, method)
    monkeypatch.setattr(_limits, "SCREEN_FROM", 0)
    assert fspd_xp.regularize(x, method).method.value == pytest.approx(exact.method.value)
