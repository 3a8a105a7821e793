"""`Gaussian` against dense algebra and SciPy, for every form of covariance."""

import pickle
import re
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, cg, eigsh
from scipy.stats import multivariate_normal

import fspd_xp
from fspd_xp import POET, Band, FactorMatrix, FSPDWarning, Gaussian, _limits
from fspd_xp._matrix import CsrMatrix
from tests.support import assert_close, caught, host, noise

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")
P = 120


def band(p, width=3):
    """Well conditioned, with unlike variances."""
    offsets = range(-width, width + 1)
    unit = scipy.sparse.diags_array([0.4 ** abs(k) for k in offsets], offsets=offsets, shape=(p, p))
    scale = scipy.sparse.diags_array(np.exp(noise(1, p, 1)[0]))
    matrix = scale @ unit @ scale
    return scipy.sparse.csr_array((matrix + matrix.T) / 2)


def scattered(p, links=4):
    rng = np.random.default_rng(2)
    off = scipy.sparse.csr_array(
        (rng.uniform(-1, 1, links * p), rng.integers(0, p, (2, links * p))), shape=(p, p)
    )
    off = off + off.T
    return scipy.sparse.csr_array(off + scipy.sparse.diags_array(abs(off).sum(axis=1) + 0.1))


def hub(p):
    """A ragged envelope, which goes to SuperLU."""
    matrix = band(p, 1).tolil()
    matrix[0, 5:] = matrix[5:, 0] = 1e-3
    return scipy.sparse.csr_array(matrix + scipy.sparse.eye_array(p))


SHUFFLE = np.random.default_rng(3).permutation(P)
PARTS = {
    "dense": scattered(P).toarray(),
    "band": band(P),
    "shuffled band": band(P)[SHUFFLE][:, SHUFFLE],
    "hub": hub(P),
    "by products": scattered(P),
}
MEAN = noise(1, P, 4)[0]


@pytest.fixture(params=[(form, k) for form in PARTS for k in (0, 3) if (form, k) != ("dense", 3)])
def case(request, on_sparse, monkeypatch):
    """A Gaussian that takes the paths of a large one, its dense covariance, and if it is exact."""
    form, k = request.param
    monkeypatch.setattr(_limits, "DENSE_FACTOR_UP_TO", 10)
    monkeypatch.setattr(_limits, "REDUCE_BAND_TO", 20)
    if form == "by products":
        monkeypatch.setattr(_limits, "KEPT_DENSE_FACTOR_UP_TO", 10)
    part, loadings = PARTS[form], noise(P, k, 5)
    given = FactorMatrix(on_sparse(loadings), on_sparse(part)) if k else on_sparse(part)
    return Gaussian(given, MEAN), host(part) + loadings @ loadings.T, form != "by products"


def with_missing_values():
    """Complete rows, two alike, a few missing, most missing, and all missing."""
    x = noise(8, P, 6) + MEAN
    x[[1, 6], 3:9] = x[2, [0, 50]] = x[3, 10:] = x[4, ::2] = x[4, 1] = x[7] = np.nan
    return x


def conditional(covariance, row):
    seen = ~np.isnan(row)
    slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return MEAN + slopes @ (row - MEAN)[seen], covariance - slopes @ covariance[seen]


def test_solves_and_roots(case, on_sparse):
    gaussian, covariance, _ = case
    b = noise(P, 2)
    assert_close(gaussian.solve(on_sparse(b)), np.linalg.solve(covariance, b))
    assert_close(gaussian.solve(b[:, 0]), np.linalg.solve(covariance, b[:, 0]))
    root = gaussian.colorize(on_sparse(np.eye(P)))
    assert on_sparse.holds(root)
    assert_close(host(root).T @ host(root), covariance)
    assert_close(gaussian.whiten(root), np.eye(P))
    stack = noise(6, P).reshape(2, 3, P)
    assert_close(gaussian.colorize(gaussian.whiten(stack)), stack)


def test_scores_on_the_values_that_rows_have(case, on_sparse):
    gaussian, covariance, is_exact = case
    x = with_missing_values()
    distances, densities = np.zeros((2, len(x)))
    for i, row in enumerate(x[:-1]):
        seen = ~np.isnan(row)
        own, deviation = covariance[np.ix_(seen, seen)], (row - MEAN)[seen]
        distances[i] = deviation @ np.linalg.solve(own, deviation)
        densities[i] = multivariate_normal(MEAN[seen], own).logpdf(row[seen])
    assert_close(gaussian.mahalanobis(on_sparse(x)), distances)

    found, messages = caught(gaussian.logpdf, on_sparse(x))
    logdet, _ = caught(gaussian.logdet)
    assert len(messages) == (not is_exact)
    error = 1e-8 if is_exact else 4 * float(re.search(r"error of (\S+)\. ", messages[0])[1])
    assert error < 2
    np.testing.assert_allclose(host(found), densities, atol=error)
    assert logdet == pytest.approx(np.linalg.slogdet(covariance)[1], abs=error)


def test_predictions_and_their_deviations(case, on_sparse):
    gaussian, covariance, _ = case
    x = with_missing_values()
    means, deviations = map(host, gaussian.predict(on_sparse(x), return_std=True))
    assert np.array_equal(means[~np.isnan(x)], x[~np.isnan(x)])
    assert not deviations[~np.isnan(x)].any()
    for row, mean, deviation in zip(x, means, deviations, strict=True):
        wanted, spread = conditional(covariance, row)
        assert_close(mean, wanted)
        np.testing.assert_allclose(deviation**2, np.diag(spread), atol=1e-8 * covariance.max())


def test_marginals_keep_their_storage_and_take_any_order(case):
    gaussian, covariance, _ = case
    for chosen in ([7, 2, 3, 100], SHUFFLE, np.arange(P) % 3 > 0, slice(10, 50)):
        marginal = gaussian.marginal(chosen)
        own = covariance[chosen][:, chosen]
        assert type(marginal.covariance) is type(gaussian.covariance)
        assert_close(marginal.covariance, own)
        assert_close(marginal.solve(MEAN[chosen]), np.linalg.solve(own, host(marginal.mean)))


@pytest.mark.parametrize("given", [None, [1.0, np.nan, np.nan, -2.0, np.nan, np.nan]])
def test_draws_have_the_conditional_moments(on, given):
    loadings = noise(6, 2)
    covariance = band(6).toarray() + loadings @ loadings.T
    gaussian = Gaussian(on(covariance), MEAN[:6])
    n = 40_000
    draws = gaussian.sample(n, seed=1, given=given)
    assert on.holds(draws)
    draws = host(draws)
    assert np.array_equal(draws, host(gaussian.sample(n, seed=1, given=given)))
    assert not np.array_equal(draws[:2], host(gaussian.sample(2, seed=2, given=given)))

    row = np.full(6, np.nan) if given is None else np.array(given)
    seen = ~np.isnan(row)
    slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    mean = MEAN[:6] + slopes @ (row - MEAN[:6])[seen]
    spread = (covariance - slopes @ covariance[seen])[np.ix_(~seen, ~seen)]
    white = np.linalg.solve(np.linalg.cholesky(spread), (draws - mean)[:, ~seen].T)
    assert np.all(draws[:, seen] == row[seen])
    assert np.abs(white.mean(axis=1)).max() < 4 / n**0.5
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 4 * (2 / n) ** 0.5


def test_a_generic_backend_and_float32(on):
    covariance = PARTS["dense"]
    x = with_missing_values()
    gaussian = Gaussian(on(covariance.astype(np.float32)), MEAN)
    for name in ("mahalanobis", "logpdf", "predict"):
        found = getattr(gaussian, name)(on(x.astype(np.float32)))
        assert on.holds(found) and host(found).dtype == np.float32
        assert_close(found, getattr(Gaussian(covariance, MEAN), name)(x), 1e-5)


def test_it_factors_once_and_pickles_without_the_factor(monkeypatch):
    calls = []
    factor = CsrMatrix.factor
    monkeypatch.setattr(CsrMatrix, "factor", lambda self: calls.append(self.size) or factor(self))
    gaussian = Gaussian(FactorMatrix(noise(900, 2), band(900)))
    before = pickle.dumps(gaussian)
    assert not calls
    x = gaussian.whiten(gaussian.sample(3))
    gaussian.logpdf(x)
    x[:, 200:] = np.nan
    gaussian.predict(x)
    gaussian.sample(2, given=x[0])
    assert calls == [900, 200]
    assert pickle.dumps(gaussian) == before and b"fspd_xp._" not in before
    assert_close(pickle.loads(before).logpdf(x), gaussian.logpdf(x))


@pytest.mark.parametrize("make", [band, scattered])
def test_a_large_covariance_is_never_dense(make):
    p = 6000
    matrix = FactorMatrix(noise(p, 2), make(p))
    x = noise(3, p)
    x[0, :5] = x[1, 40:] = np.nan
    tracemalloc.start()
    gaussian = Gaussian(matrix)
    caught(gaussian.logpdf, gaussian.whiten(gaussian.sample(2)))
    gaussian.predict(x, return_std=True)
    ends = fspd_xp.extreme_eigenvalues(matrix, tol=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * p * p / 8
    assert ends.largest == pytest.approx(eigsh(matrix, 1, which="LA")[0][0])


def test_a_device_finds_a_band_in_another_order(on_cupy, monkeypatch):
    order = np.random.default_rng(0).permutation(2500)
    matrix = band(2500)[order][:, order]
    monkeypatch.setattr(CsrMatrix, "dense", None)
    logdet, messages = caught(Gaussian(on_cupy(matrix)).logdet)
    assert not messages and logdet == pytest.approx(np.linalg.slogdet(matrix.toarray())[1])


@pytest.mark.parametrize("solver", ["auto", "lobpcg", "lanczos"])
def test_extreme_eigenvalues_with_loadings(on_sparse, solver):
    part, loadings = scattered(700) - 3 * scipy.sparse.eye_array(700), noise(700, 3) / 4
    matrix = FactorMatrix(on_sparse(loadings), on_sparse(scipy.sparse.csr_array(part)))
    ends = fspd_xp.extreme_eigenvalues(matrix, solver=solver)
    wanted = np.linalg.eigvalsh(host(matrix))
    assert (ends.smallest, ends.largest) == pytest.approx(wanted[[0, -1]], abs=1e-7)
    assert ends.solver == solver.replace("auto", "lobpcg")


def test_the_advice_on_a_factor_matrix_that_cannot_be_dense_works(free_memory):
    m = FactorMatrix(noise(3000, 2), scipy.sparse.csr_array(-0.1 * band(3000, 0) + band(3000, 1)))
    free_memory(5e7)
    with pytest.raises(MemoryError, match="repair the residual alone") as refusal:
        fspd_xp.repair(m)
    advice = re.search(r"alone: (.*) is positive", str(refusal.value))[1]
    assert np.isfinite(Gaussian(eval(advice, vars(fspd_xp) | {"m": m})).logdet())


NAMES = list("uvwxyz")
FRAME = pd.DataFrame(fspd_xp.simulate.sample("m1", 50, 6) + np.arange(6), columns=NAMES)


def test_frames_are_aligned_and_give_frames():
    result = fspd_xp.fspd(FRAME)
    gaussian, plain = Gaussian(result), Gaussian(result.matrix, FRAME.mean().to_numpy())
    x = FRAME.iloc[10:14, ::-1]
    gappy = x.mask(np.eye(4, 6, dtype=bool))
    for name, given in (("whiten", x), ("colorize", x), ("predict", gappy)):
        found = getattr(gaussian, name)(given)
        assert found.index.equals(x.index) and found.columns.equals(x.columns)
        assert_close(found[NAMES], getattr(plain, name)(given[NAMES].to_numpy()))
        assert_close(getattr(gaussian, name)(given.iloc[0]), found.iloc[0])
        assert_close(getattr(gaussian, name)(pl.from_pandas(given)).select(NAMES), found[NAMES])
    densities = gaussian.logpdf(gappy)
    assert densities.index.equals(x.index)
    assert_close(densities, plain.logpdf(gappy[NAMES].to_numpy()))
    assert_close(gaussian.solve(x.T).loc[NAMES], np.linalg.solve(result.matrix, x[NAMES].T))
    assert list(gaussian.sample(2, given=gappy.iloc[0]).columns) == NAMES
    assert_close(gaussian.marginal(["z", "u"]).mean, FRAME.mean()[["z", "u"]])
    assert pickle.loads(pickle.dumps(gaussian.marginal([1, -1]))).labels == ("v", "z")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: g.whiten(np.ones((6, 2))), "variables last"),
        (lambda g: g.solve(np.ones((2, 6))), r"\(6, k\)"),
        (lambda g: g.whiten(np.full(6, np.nan)), "NaN"),
        (lambda g: g.logpdf(np.full(6, np.inf)), "infinite"),
        (lambda g: g.logpdf(FRAME.rename(columns={"u": "a"})), "'a'"),
        (lambda g: g.marginal(["a"]), "'a' is not among"),
        (lambda g: g.marginal([6]), "no variable 6"),
        (lambda g: g.marginal([1, 1]), "none twice"),
        (lambda g: g.marginal([True, False]), "6 entries"),
        (lambda g: g.sample(2, given=FRAME), "one row"),
        (lambda g: Gaussian(np.eye(2), np.eye(2)), "one row"),
        (lambda g: Gaussian([[1, 2], [2, 1]]).sample(1), "not positive definite"),
        (
            lambda g: Gaussian(scattered(3000) - scipy.sparse.eye_array(3000)).solve(np.ones(3000)),
            "not positive definite",
        ),
        (lambda g: Gaussian(FactorMatrix(np.ones((3, 1)), band(4))), r"shape \(4, k\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(Gaussian(fspd_xp.fspd(FRAME)))


@pytest.mark.parametrize("method", ["soft", POET(2, Band(1)), "auto"], ids=str)
@pytest.mark.parametrize("sparse", [False, True])
def test_a_result_has_a_location_and_correlations(on_sparse, method, sparse):
    x = FRAME.to_numpy() * np.arange(1, 7)
    x[:, 2] = 7.0
    with pytest.warns(FSPDWarning, match="constant"):
        result = fspd_xp.fspd(on_sparse(x), method, sparse=sparse)
    assert on_sparse.holds(result.location)
    assert_close(result.location, x.mean(axis=0))
    assert fspd_xp.repair(result).location is None

    correlation = result.correlation()
    roots = np.sqrt(np.diag(result))
    assert type(correlation.matrix) is type(result.matrix)
    assert_close(np.asarray(correlation), np.asarray(result) / np.outer(roots, roots), 1e-14)
    assert np.linalg.eigvalsh(correlation)[0] >= correlation.eps * (1 - 1e-6) > 0


@pytest.mark.parametrize("sparse", [False, True])
def test_scipy_takes_a_result_as_an_operator(sparse):
    result = fspd_xp.fspd(FRAME, POET(1), sparse=sparse)
    dense, b = np.asarray(result), np.arange(6.0)
    assert (result.shape, result.ndim, result.dtype) == ((6, 6), 2, np.float64)
    assert_close(aslinearoperator(result).T @ b, dense @ b)
    assert_close(cg(result, b, rtol=1e-12)[0], np.linalg.solve(dense, b))
    assert_close(eigsh(result, 1)[0], np.linalg.eigvalsh(dense)[-1:])
    assert_close(scipy.sparse.eye_array(6, format="csr") @ result, dense)
    assert np.mean(result) == pytest.approx(dense.mean())
