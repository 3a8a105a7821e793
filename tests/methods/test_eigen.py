"""Cross-validated eigenvalue shrinkage."""

import tracemalloc

import numpy as np
import pytest
from sklearn.isotonic import IsotonicRegression

import fspd_xp
from fspd_xp import EigenShrinkage, FactorMatrix, simulate
from fspd_xp.simulate import sample
from tests import reference
from tests.support import assert_close, assert_promises, host


def by_dense_matrices(x, folds):
    p, along = x.shape[1], []
    for train, test in reference.splits_of(folds):
        axes = np.linalg.eigh(np.cov(x[train].T))[1][:, ::-1]
        along.append(((x[test] - x[train].mean(axis=0)) @ axes) ** 2 / (1 + 1 / train.sum()))
    values, rank = (
        np.concatenate(along).mean(axis=0),
        min(p - 1, len(x) - np.bincount(folds).max() - 1),
    )
    values[rank:] = values[rank:].mean()
    values = IsotonicRegression(increasing=False).fit_transform(np.arange(p), values)
    axes = np.linalg.eigh(np.cov(x.T))[1][:, ::-1]
    return axes * values @ axes.T


@pytest.mark.parametrize(("n", "p"), [(23, 60), (200, 15), (30, 28)])
def test_it_equals_the_dense_computation(on, n, p):
    x, folds = 100 * reference.returns(n, p) + 5, np.arange(n) % 4
    result = fspd_xp.fspd(on(x), "eigen", cv=folds, sparse=on.has_sparse)
    assert_close(np.asarray(result), by_dense_matrices(x, folds))
    assert isinstance(result.matrix, FactorMatrix) == on.has_sparse


def test_a_number_of_folds_means_at_least_ten():
    x, folds = reference.returns(40, 60), np.random.default_rng(3).permutation(40) % 10
    assert_close(fspd_xp.fspd(x, "eigen", seed=3).matrix, by_dense_matrices(x, folds))


def test_it_nears_the_truth_with_many_rows_and_beats_ledoit_wolf_with_few():
    truth = simulate.covariance("m2", 20)
    assert_close(fspd_xp.fspd(simulate.sample("m2", 20_000, 20), "eigen").matrix, truth, 0.04)
    x = reference.returns(260, 200) * 100
    ours, theirs = fspd_xp.fspd(x[:60], "eigen"), fspd_xp.baselines.ledoit_wolf(x[:60])
    losses = [reference.gaussian_losses(found.matrix, x[60:90]).mean() for found in (ours, theirs)]
    assert losses[0] < losses[1]


@pytest.mark.filterwarnings("ignore:The repair deserves")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_collinear_data_gets_the_floor(dtype):
    x = np.repeat(reference.returns(50, 3), 4, axis=1).astype(dtype)
    result = fspd_xp.fspd(x, EigenShrinkage())
    assert result.matrix.dtype == dtype
    assert_promises(result, np.ones((12, 12)))


def test_its_memory_follows_the_data():
    x = reference.returns(30, 30_000)
    fspd_xp.fspd(x[:, :50], "eigen", sparse=True)
    tracemalloc.start()
    fspd_xp.fspd(x, "eigen", sparse=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * x.nbytes


def test_gaps_must_be_filled():
    x = reference.returns(40, 9)
    x[3, 4] = np.nan
    with pytest.raises(ValueError, match='missing="fill"'):
        fspd_xp.fspd(x, "eigen", missing="pairwise")
    assert fspd_xp.fspd(x, "eigen", missing="fill").gaps_filled == 1


ROWS = sample("m1", 60, 10)


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"repair": "nearest"}], ids=str)
def test_eigen_can_keep_the_variances(on, options):
    x = ROWS * np.linspace(1, 4, 10)
    result = fspd_xp.fspd(on(x), "eigen", keep_diagonal=True, **options)
    assert_close(np.diag(host(result.matrix)), x.var(axis=0, ddof=1))
