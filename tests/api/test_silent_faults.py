"""Inputs on which a wrong or a useless answer could come back without a word."""

import contextlib
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold, ShuffleSplit

import fspd_xp
from fspd_xp import Band, Threshold, _limits, baselines, precision
from fspd_xp._backend import HOST
from fspd_xp._linalg import lanczos
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp.simulate import sample
from fspd_xp.sklearn import FSPDCovariance
from tests.support import assert_close, caught, host, noise

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")

X = sample("m1", 60, 10)
S = np.cov(X.T)
INVALID = np.array([[1, 0.9, 0.1], [0.9, 1, 0.9], [0.1, 0.9, 1]])
STACKS = [fspd_xp.repair_stack, fspd_xp.nearest_stack]


@pytest.mark.parametrize("method", ["soft", "hard", "adaptive"])
@pytest.mark.parametrize("seed", range(3))
def test_screening_is_not_misled_by_a_few_large_variances(monkeypatch, method, seed):
    x = noise(50, 900, seed)
    large = np.random.default_rng(seed).choice(900, 2 + seed, replace=False)
    x[:, large] = 300 * (x[:, large] + 0.8 * noise(50, 1, seed + 9))
    exact = fspd_xp.regularize(x, method)
    monkeypatch.setattr(_limits, "SCREEN_FROM", 0)
    assert fspd_xp.regularize(x, method).method.value == pytest.approx(exact.method.value)


@pytest.mark.parametrize("diagonal", [[1.0], [1.0, 4.0], [0.0]])
def test_lanczos_stops_at_an_invariant_subspace(diagonal):
    values = np.resize(diagonal, 256)
    matrix = DenseMatrix(HOST, np.diag(values))
    for seed in range(40):
        with contextlib.closing(lanczos.converging_for(matrix, seed=seed)) as run:
            ends = next(run)
        assert (ends.smallest, ends.largest) == pytest.approx((values.min(), values.max()))
    nodes, weights = lanczos.quadrature(HOST, lambda v: values[:, None] * v, np.ones((256, 2)), 9)
    assert np.sum(weights * nodes**3, axis=1) == pytest.approx(np.mean(values**3))
    assert nodes.min() == pytest.approx(values.min())


@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"repair": "nearest"}], ids=str)
def test_eigen_can_keep_the_variances(on, options):
    x = X * np.linspace(1, 4, 10)
    result = fspd_xp.fspd(on(x), "eigen", keep_diagonal=True, **options)
    assert_close(np.diag(host(result.matrix)), x.var(axis=0, ddof=1))


def test_the_estimator_goes_by_labels_that_are_numbers():
    frame = pd.DataFrame(X, columns=np.arange(400, 500, 10))
    positions = pd.Series(frame.columns, frame.columns)[::-1]
    fitted = FSPDCovariance(Band(20), positions=positions).fit(frame)
    assert_close(fitted.covariance_, fspd_xp.fspd(X, Band(2)).matrix)
    assert fitted.score(frame.iloc[:, ::-1]) == fitted.score(frame)


@pytest.mark.parametrize(
    "estimate",
    [baselines.ledoit_wolf, baselines.condreg, lambda x: precision.concord(x, 0.5)],
)
def test_a_ready_matrix_in_the_place_of_data(estimate):
    assert "looks like a ready covariance matrix" in caught(estimate, S)[1][0]
    assert not caught(estimate, noise(10, 10))[1]


@pytest.mark.parametrize("method", ["soft", "taper", "poet", "eigen", "auto"])
def test_filling_names_a_pair_that_was_never_seen_together(method):
    x = noise(100, 1, seed=1) + noise(100, 5)
    x[:50, 0] = x[50:, 1] = np.nan
    result, said = caught(fspd_xp.fspd, x, method, missing="fill")
    assert sum("such as (0, 1)" in text for text in said) == 1
    assert result.thin_pairs == 1


def test_filling_says_how_much_it_weakens_the_correlations(on):
    x = noise(1000, 1, seed=1) + noise(1000, 6)  # correlations of a half
    x[noise(1000, 6, seed=2) > 0] = np.nan
    result, said = caught(fspd_xp.fspd, on(x), "sample", missing="fill")
    kept = np.mean(host(result.matrix)[np.triu_indices(6, 1)]) / np.nanvar(x) / 0.5
    assert float(said[0].split("about ")[1].split("%")[0]) == pytest.approx(100 * kept, abs=5)
    few = np.where(noise(1000, 6, seed=3) > 1.5, np.nan, noise(1000, 1) + noise(1000, 6, seed=4))
    assert not caught(fspd_xp.fspd, few, "sample", missing="fill")[1]


def test_rows_of_weight_zero_are_not_called_missing():
    report = repr(fspd_xp.fspd(X, weights=np.arange(60) >= 10))
    assert "10 rows dropped, for a weight of zero" in report
    assert "missing" not in report


# Stacks


@pytest.mark.parametrize("mend", STACKS)
def test_a_stack_reports_the_change_to_a_matrix_that_it_deferred(on, mend):
    stack = np.stack([np.eye(3), np.diag([1.0, 0.0, 2.0]), 1e-150 * INVALID])
    result = mend(on(stack))
    moved = np.linalg.norm(host(result.matrix) - stack, axis=(1, 2))
    assert result.distance == pytest.approx(moved, rel=1e-9, abs=0)
    assert moved[1] > 0


@pytest.mark.parametrize("mend", STACKS)
def test_a_matrix_of_zeros_takes_the_scale_of_the_others(mend):
    result, said = caught(mend, np.stack([1e-8 * np.eye(3), np.zeros((3, 3)), 3e-8 * np.eye(3)]))
    assert_close(result.matrix[1], 2e-10 * np.eye(3), 1e-6)
    assert "all zero, so their scale is made up in 1 (first in matrix 1)" in said[0]


@pytest.mark.parametrize("keep_diagonal", [False, True])
@pytest.mark.parametrize("pair", list(zip(STACKS, [fspd_xp.repair, fspd_xp.nearest], strict=True)))
def test_a_stack_warns_where_its_matrix_alone_would(pair, keep_diagonal):
    rng = np.random.default_rng(0)
    for _ in range(25):
        x = rng.standard_normal((rng.choice([3, 5, 30]), 8)) * rng.lognormal(0, rng.random() * 2, 8)
        matrix = np.corrcoef(x.T) if rng.random() < 0.3 else np.cov(x.T)
        matrix *= np.abs(np.subtract.outer(range(8), range(8))) < rng.choice([2, 8])
        in_stack = caught(pair[0], [matrix], keep_diagonal=keep_diagonal)[1]
        alone = caught(pair[1], matrix, keep_diagonal=keep_diagonal)[1]
        assert bool(in_stack) == bool(alone), (in_stack, alone)


@pytest.mark.parametrize("mend", STACKS)
@pytest.mark.parametrize("window", ["rolling", "ewm"])
def test_moving_covariances_come_back_as_the_frame_that_they_were(mend, window):
    returns = pd.DataFrame(X[:20, :4], pd.bdate_range("2021-01-04", periods=20), list("abcd"))
    moving = getattr(returns, window)(3).cov()
    result = pickle.loads(pickle.dumps(mend(moving)))
    frame = result.to_frame()
    pd.testing.assert_frame_equal(frame.isna(), moving.isna())
    pd.testing.assert_frame_equal(frame.dropna(), mend(moving.dropna()).to_frame())
    assert np.isnan(result.distance[0])
    assert "nan" not in repr(result)


def test_the_frame_of_an_array_has_a_level_for_the_matrix():
    frame = fspd_xp.repair_stack([np.eye(3), 2 * np.eye(3)]).to_frame()
    assert frame.index.names == ["matrix", None]
    assert_close(frame.loc[1].to_numpy(), 2 * np.eye(3))


# Settings

UNKNOWN = np.where(INVALID == 0.1, np.nan, INVALID)


@pytest.mark.parametrize(
    ("function", "x", "options"),
    [
        (fspd_xp.fspd, S, {"method": Threshold(value=0.05), "precomputed": False}),
        (fspd_xp.fspd, X, {"method": "eigen", "cv": KFold(4, shuffle=True)}),
        (fspd_xp.fspd, X, {"method": "eigen", "cv": ShuffleSplit(3, test_size=0.2)}),
        (fspd_xp.fspd, X, {"method": "eigen", "cv": KFold(3).split(X)}),
        (fspd_xp.regularize, S, {"method": Band(2), "standardize": True}),
        (fspd_xp.regularize, S, {"method": Band(2), "positions": np.arange(10) ** 1.2}),
        (fspd_xp.repair, np.tril(INVALID), {"eps": 0.2, "mu": "inf", "symmetrize": "lower"}),
        (fspd_xp.nearest, INVALID, {"keep_diagonal": True, "fixed": INVALID == 0.1, "tol": 1e-4}),
        (fspd_xp.nearest, UNKNOWN, {"missing": "free", "weights": [1, 2, 3], "eps": 0.3}),
        (baselines.condreg, X, {}),
        (baselines.eigcon, INVALID, {"threshold": 0.05, "eps": 0.2}),
        (baselines.logdet, INVALID, {"threshold": 0.05, "tau": 0.1}),
        (precision.concord, X[:, :4], {"rescale": True}),
        (precision.symmetric_lasso, X[:, :4], {"eps": 2.0}),
    ],
)
def test_settings_repeat_a_result(function, x, options):
    result = function(x, **options)
    assert_close(function(x, **result.settings).matrix, result.matrix, 1e-9)


def test_settings_do_not_follow_the_users_later_changes():
    frame = pd.DataFrame(X).add_prefix("site")
    weights = np.linspace(1, 2, 60)
    positions = pd.Series(np.arange(10.0) ** 1.3, frame.columns)
    result = fspd_xp.fspd(frame, Band(3), weights=weights, positions=positions)
    weights[:30] = 0.01
    positions[:] = 0
    again = fspd_xp.fspd(frame.iloc[:, ::-1], **result.settings)
    assert_close(again.matrix[::-1, ::-1], result.matrix)
