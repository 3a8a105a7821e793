"""`robust=True`, and the warning that points to it."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import scipy.stats

import fspd_xp
from fspd_xp import _limits, simulate
from fspd_xp.sklearn import FSPDCovariance
from tests import reference
from tests.support import assert_close, caught, data_file, noise

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")
CLEAN = simulate.sample("m1", 200, 300)


def with_wild_cells(x):
    rng = np.random.default_rng(1)
    wild = rng.uniform(10, 50, x.shape) * rng.choice([-1, 1], x.shape)
    return np.where(rng.random(x.shape) < 0.01, wild, x)


def correlations(result):
    matrix = np.asarray(result)
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def error(x, **options):
    truth = simulate.covariance("m1", x.shape[1])
    found = correlations(fspd_xp.fspd(x, "taper", repair="nearest", **options))
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def tamed(x):
    """The first step, by SciPy."""
    medians = np.nanmedian(x, axis=0)
    deviations = scipy.stats.median_abs_deviation(x, scale="normal", nan_policy="omit")
    u = (x - medians) / deviations
    return medians + deviations * np.interp(u, [-8, -4, 4, 8], [0, -4, 4, 0]), np.abs(u) > 4


@pytest.mark.slow
def test_the_errors_of_the_correlations():
    heavy = CLEAN / np.sqrt(np.random.default_rng(2).chisquare(3, (200, 1)))
    assert error(with_wild_cells(CLEAN), robust=True) < 0.10
    assert error(heavy, robust=True) < 0.11
    assert error(CLEAN, robust=True) < 1.03 * error(CLEAN)


@pytest.mark.parametrize(("n", "p"), [(500, 25), (500, 50), (2000, 50), (200, 100)])
def test_clean_data_with_few_dimensions_loses_nothing(n, p):
    x = simulate.sample("m1", n, p)
    assert error(x, robust=True) < 1.03 * error(x)


@pytest.mark.parametrize("p", [2, 30, 300])
def test_a_common_factor_does_not_shrink(p):
    rng = np.random.default_rng(0)
    x = 0.6**0.5 * rng.normal(size=(200, 1)) + 0.4**0.5 * rng.normal(size=(200, p))
    above = np.triu_indices(p, 1)
    robust = correlations(fspd_xp.regularize(x, "sample", robust=True))
    assert robust[above].mean() == pytest.approx(np.corrcoef(x.T)[above].mean(), rel=0.015)


def test_few_columns_get_only_the_first_step(on):
    x = with_wild_cells(CLEAN[:, :15]) * np.logspace(-3, 3, 15) + 100
    x[::7, ::2] = np.nan
    wanted, is_wild = tamed(x)
    result = fspd_xp.regularize(on(x), "sample", robust=True, missing="pairwise")
    assert_close(result, pd.DataFrame(wanted).cov().to_numpy())
    assert np.array_equal(result.wild_cells, is_wild.sum(axis=0))


def test_rows_are_divided_by_their_lengths_without_the_common_factors():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 3)) @ rng.normal(size=(3, 30)) * 3 + rng.normal(size=(300, 30))
    x /= np.sqrt(rng.chisquare(5, (300, 1)))
    medians = np.median(x, axis=0)
    deviations = scipy.stats.median_abs_deviation(x, scale="normal")
    u = (tamed(x)[0] - medians) / deviations
    left, values, _ = np.linalg.svd(u, full_matrices=False)
    evened = left * np.minimum(values, values[3])
    lengths = np.linalg.norm(evened, axis=1, keepdims=True)
    cosines = (evened @ evened.T / (lengths * lengths.T))[np.triu_indices(300, 1)]
    by_chance = scipy.special.polygamma(1, 0.5 / np.mean(cosines**2))
    factors = lengths ** (-0.75 * (1 - by_chance / np.var(np.log(lengths**2))))
    rows = factors * u * np.linalg.norm(u) / np.linalg.norm(factors * u)
    assert_close(fspd_xp.regularize(x, "sample", robust=True), np.cov((rows * deviations).T), 5e-3)


@pytest.mark.parametrize("method", ["soft", "auto"])
def test_every_backend_and_the_streamed_path_agree(on, monkeypatch, method):
    x = with_wild_cells(simulate.sample("m1", 1200, 24))
    x[::9, ::5] = np.nan
    x[:, 3] = 7
    weights = np.linspace(0, 2, 1200)
    options = {"robust": True, "missing": "pairwise", "weights": weights}
    wanted = caught(fspd_xp.fspd, x, method, **options)[0]
    assert wanted.wild_cells[3] == 0 and wanted.wild_cells.sum() > 200
    assert_close(caught(fspd_xp.fspd, x, **wanted.settings)[0], wanted)
    for limit in (np.inf, 0):
        monkeypatch.setattr(_limits, "STREAM_FROM", limit)
        result = caught(fspd_xp.fspd, on(x), method, **options)[0]
        assert_close(result, wanted, 1e-7)
        assert np.array_equal(result.wild_cells, wanted.wild_cells)


def test_rare_values_of_counts_and_genotypes_survive(on_sparse):
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(0.3, 0.15, (150, 30))
    x = np.c_[counts, rng.binomial(2, np.linspace(0.02, 0.98, 40), (150, 40))].astype(float)
    result = fspd_xp.regularize(on_sparse(scipy.sparse.csr_array(x)), "sample", robust=True)
    assert_close(result, np.cov(x.T))
    assert not result.wild_cells.any() and "outliers              none" in repr(result)


@pytest.mark.slow
def test_tall_sparse_data_is_never_made_dense():
    x = scipy.sparse.random_array((200_000, 200), density=0.01, format="csr", rng=0)
    tracemalloc.start()
    fspd_xp.fspd(x, fspd_xp.Band(2), robust=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 200_000 * 200 / 4


def test_the_report_the_estimator_and_a_ready_matrix():
    frame = pd.DataFrame(CLEAN[:, :10] + 5).add_prefix("v")
    frame.iloc[:6, 4] = 999
    model = FSPDCovariance(robust=True).fit(frame)
    assert "6 changed; most in column 'v4' (6)" in repr(model.result_)
    assert abs(model.location_[4] - 5) < 0.3
    assert caught(fspd_xp.fspd, frame)[0].wild_cells is None
    with pytest.raises(ValueError, match="precomputed matrix, and robust"):
        fspd_xp.fspd(np.eye(3), robust=True)
    with pytest.raises(ValueError, match="assume_centered=False"):
        FSPDCovariance(robust=True, assume_centered=True).fit(frame)


def wild_warnings(x, **options):
    return [text for text in caught(fspd_xp.fspd, x, **options)[1] if "robust=True" in text]


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_without_it_the_worst_cell_is_named(monkeypatch, streamed, whole_numbers):
    monkeypatch.setattr(_limits, "STREAM_FROM", 0 if streamed else np.inf)
    x = simulate.sample("m1", 1100, 12) + 5
    frame = pd.DataFrame(x.round() if whole_numbers else x).add_prefix("v").add_prefix("r", axis=0)
    frame["v1"] = 0.0
    frame.iloc[2, 0] = np.nan
    frame.iloc[700, 8] = 999
    (text,) = wild_warnings(frame, missing="drop")
    assert "999 at row 'r700', column 'v8'" in text
    assert not wild_warnings(frame, missing="drop", robust=True)


def test_counts_genotypes_and_returns_get_no_warning():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(1, 1.5, (100, 300))))
    for x in (counts, reference.linked_genotypes(100, 300), rng.binomial(2, 0.01, (300, 50))):
        assert not wild_warnings(x)
    prices = pd.read_csv(data_file("dow_jones_prices.csv"), index_col=0).dropna(axis=1)
    returns = prices.pct_change().iloc[1:]
    for days in (30, 60, 250, len(returns)):
        for start in range(0, len(returns) - days + 1, max(days, 120)):
            assert not wild_warnings(returns.iloc[start : start + days], method="sample")


def clustered(kind):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(300, 24))
    return {
        "dosages": np.abs(rng.binomial(2, 0.2, z.shape) - np.abs(0.02 * z)),
        "two clusters": z + 12 * (rng.random((300, 1)) < 0.3),
        "often zero": z * (rng.random(z.shape) > 0.47),
        "mostly zero": z * (rng.random(z.shape) > 0.85),
    }[kind]


@pytest.mark.parametrize("kind", ["dosages", "two clusters", "often zero", "mostly zero"])
def test_the_spread_does_not_collapse_and_still_sees_an_error(on, kind):
    x = clustered(kind)
    wanted = x.var(axis=0, ddof=1)
    x[7, 2] = 9999
    result, said = caught(fspd_xp.regularize, on(x), "sample", robust=True)
    assert not said
    assert np.diag(result) == pytest.approx(wanted, rel=0.35)
    assert "9999 at row 7, column 2" in " ".join(wild_warnings(x))


def with_carriers(carriers, rows=60):
    """Imputed dosages, with so many ones in each column."""
    is_carrier = np.arange(rows)[:, None] < np.asarray(carriers)
    return np.random.default_rng(0).permuted(is_carrier, axis=0) + 0.02 * noise(*is_carrier.shape)


@pytest.mark.parametrize("weights", [None, np.ones(60)], ids=["plain", "weighted"])
def test_rare_dosages_are_real_among_common_ones(on, weights):
    x = with_carriers([20, 20, 20, 20, 8, 6, 4, 0])
    x[:45, 7], x[45:47, 7] = np.nan, 1  # two carriers in a short history
    options = {"missing": "pairwise", "weights": weights}
    result, said = caught(fspd_xp.regularize, on(x), "sample", robust=True, **options)
    assert not [text for text in said if "robust" in text]
    assert np.diag(result) == pytest.approx(np.nanvar(x, axis=0, ddof=1))


def test_errors_are_still_erased_among_dosages():
    x = with_carriers([20, 20, 20, 20, 8, 0, 0])
    x[:45, 6] = np.nan
    wanted = np.nanvar(x, axis=0, ddof=1)
    x[:5, 0] = x[0, 4] = 9999
    x[:2, 5] = x[50, 6] = 1  # as far out as the dosages, but too few
    result = caught(fspd_xp.regularize, x, "sample", robust=True, missing="pairwise")[0]
    assert np.diag(result) == pytest.approx(wanted, rel=0.35)


def test_the_same_few_values_are_errors_among_normal_columns():
    x = with_carriers([20, 8, 0, 0, 0, 0, 0, 0])
    result, (text,) = caught(fspd_xp.regularize, x, "sample", robust=True)
    assert "most of the variance of column 1" in text
    assert np.diag(result)[1] < 2 * 0.02**2


@pytest.mark.parametrize("n", [400, 300_000])
def test_the_spread_is_that_of_the_rows_with_the_weight(n):
    x = noise(n, 8)
    x[-100:] *= 8
    weights = 0.95 ** np.arange(n)[::-1].clip(max=2000)
    result = fspd_xp.regularize(x, "sample", robust=True, weights=weights)
    assert np.diag(result) == pytest.approx(np.diag(np.cov(x.T, aweights=weights)), rel=0.1)


def test_it_names_the_columns_that_lose_most_of_their_variance():
    x = noise(500, 6)
    x[::25, 4] += 30
    (text,) = caught(fspd_xp.regularize, x, "sample", robust=True)[1]
    assert "most of the variance of column 4" in text


@pytest.mark.parametrize("missing", ["pairwise", "fill"])
def test_one_value_is_isolated_in_a_long_column_but_not_in_a_short_one(missing):
    x = noise(200, 6)
    x[:180, 4] = np.nan
    x[190, [1, 4]] = 50
    said = caught(fspd_xp.regularize, x, "sample", robust=True, missing=missing)[1]
    (text,) = [text for text in said if "robust=True" in text]
    assert "most of the variance of column 4." in text


def test_a_code_among_counts_is_named_though_they_stay():
    x = np.random.default_rng(0).binomial(2, 0.1, (200, 6)).astype(float)
    x[9, 1] = 9999
    for robust in (False, True):
        (text,) = caught(fspd_xp.regularize, x, "sample", robust=robust)[1]
        assert "9999 at row 9, column 1" in text and "NaN" in text


@pytest.mark.parametrize("row", [5, 1500, 2995])
def test_partial_fit_names_an_outlier_as_fit_does(on, row):
    x = noise(3000, 8)
    x[row, 3] = 9999
    model = FSPDCovariance("sample")
    for batch in np.split(x, 10):
        model = pickle.loads(pickle.dumps(model)) if on.name == "numpy" else model
        model.partial_fit(on(batch))
    (text,) = caught(getattr, model, "covariance_")[1]
    assert f"9999 at row {row}, column 3" in text


def test_the_row_that_stands_for_a_zero_mean_is_no_outlier():
    assert not caught(FSPDCovariance("sample", assume_centered=True).fit, noise(500, 5) + 3)[1]
