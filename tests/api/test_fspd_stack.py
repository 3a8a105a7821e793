"""`fspd_stack` against a loop over `fspd`, and "pooled" against its formula and OAS."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.covariance import oas
from sklearn.model_selection import ShuffleSplit

import fspd_xp
from fspd_xp import Threshold, _limits, fspd, fspd_stack
from fspd_xp._api.fspd_stack import each
from fspd_xp._methods import pooled
from tests.support import assert_close, autocorrelated, caught, data_file, host, noise

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")


def data_sets(k=6, n=21, p=24):
    """Each has units of its own."""
    x = fspd_xp.simulate.sample("m1", k * n, p).reshape(k, n, p)
    return (x * np.exp(noise(k, p) / 3)[:, None] + 5) * 10.0 ** np.arange(k)[:, None, None]


def assert_each_alone(result, sets, method="soft", tolerance=1e-8, **options):
    for k, x in enumerate(sets):
        alone = fspd(x, method, **options)
        assert_close(np.asarray(result)[k], alone.matrix, tolerance)
        assert np.array_equal(np.asarray(result)[k] == 0, alone.matrix == 0)
        assert repr(result.method[k])[:30] == repr(alone.method)[:30]
        found = [result.eps[k], result.alpha[k], result.correlations_kept[k]]
        wanted = [alone.eps, alone.alpha, alone.change.correlations_kept]
        assert found == pytest.approx(wanted, rel=100 * tolerance, nan_ok=True)
        assert result.distance[k] == pytest.approx(alone.change.distance, rel=1e4 * tolerance)


@pytest.mark.parametrize(
    "method",
    [
        "soft",
        "hard",
        "scad",
        "adaptive",
        "sample",
        Threshold("scad", adaptive=True),
        Threshold("hard", 0.4),
        Threshold(grid=[0.0, 0.3, 7.0, 1e3]),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "options",
    [{}, {"standardize": True, "cv": "contiguous:3"}, {"keep_diagonal": True, "seed": 3}],
    ids=str,
)
def test_a_batch_gives_what_each_data_set_gives_alone(on, monkeypatch, method, options):
    monkeypatch.setattr(each, "fspd", None)
    monkeypatch.setattr(_limits, "STACK_ENTRIES", 2500)
    result = fspd_stack(on(data_sets()), method, **options)
    assert on.holds(result.matrix)
    assert result.value.tolist() == [method.value for method in result.method]
    assert_each_alone(result, data_sets(), method, **options)


def test_float32_genotypes_with_their_ties_and_any_folds():
    x = np.random.default_rng(0).binomial(2, 0.4, (8, 30, 12))
    cv = ShuffleSplit(3, test_size=0.3, random_state=0)
    for method in ("hard", "soft"):
        assert_each_alone(fspd_stack(x, method, cv=cv), x, method, cv=cv)
    single = data_sets(3).astype(np.float32)
    result = fspd_stack(single)
    assert result.matrix.dtype == np.float32
    assert_each_alone(result, single, tolerance=1e-4)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("taper", {}),
        ("auto", {}),
        ("poet", {"robust": True}),
        ("soft", {"repair": "nearest"}),
        ("soft", {"weights": np.arange(1.0, 22)}),
    ],
    ids=str,
)
def test_other_methods_go_one_at_a_time(on_sparse, method, options):
    x = data_sets(2, p=8)
    assert_each_alone(fspd_stack(on_sparse(x), method, **options), x, method, 1e-6, **options)


def test_each_data_set_may_have_its_own_weights():
    x, weights = data_sets(3), np.exp(noise(3, 21))
    for given in (weights, list(weights)):
        assert_close(fspd_stack(x, weights=given).matrix[2], fspd(x[2], weights=weights[2]).matrix)


def test_odd_data_sets_among_plain_ones_and_one_warning_of_each_kind(on):
    x = data_sets(7)
    x[1, :, 3] = x[5, :, 0] = 2.0
    x[2, 4, 4] = np.nan
    x[4, 7, 2] = x[6, 1, 1] = 1e15
    result, messages = caught(fspd_stack, on(x), missing="pairwise", standardize=True)
    assert_each_alone(result, x, missing="pairwise", standardize=True)
    (constant,) = [text for text in messages if "constant" in text]
    (outliers,) = [text for text in messages if "outliers" in text]
    assert constant.startswith("In 2 of 7 data sets, first in x[1]")
    assert outliers.startswith("In 2 of 7 data sets, first in x[4]") and "row 7" in outliers


def test_rows_in_time_order_get_a_warning_whose_advice_works():
    x = np.stack([autocorrelated(noise(100, 10, seed)) for seed in range(20)])
    (message,) = caught(fspd_stack, x)[1]
    assert 'cv="contiguous"' in message
    assert not caught(fspd_stack, x, cv="contiguous")[1]


def test_lists_frames_and_leading_axes():
    x = data_sets()
    sets = [x[0], x[1, :15], x[2], x[3, :10]]
    frames = [pd.DataFrame(own).add_prefix("v") for own in sets]
    frames[1] = frames[1].iloc[:, ::-1]
    result = pickle.loads(pickle.dumps(fspd_stack(frames)))
    assert result.labels == tuple(frames[0]) and result.to_frame().shape == (96, 24)
    assert_each_alone(result, sets)

    grid = fspd_stack(x.reshape(2, 3, 21, 24))
    assert grid.value.shape == grid.method.shape == (2, 3) and "tuned value" in repr(grid)
    assert np.array_equal(grid.matrix.reshape(6, 24, 24), fspd_stack(x).matrix)


def spoiled(place, value):
    x = data_sets().reshape(2, 3, 21, 24)
    x[place] = value
    return x


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fspd(data_sets()), "fspd_stack"),
        (lambda: fspd_stack(noise(5, 4)), "call fspd"),
        (lambda: fspd_stack([noise(20, 4), noise(20, 3)]), r"x\[1\] has 3 columns"),
        (lambda: fspd_stack([noise(20, 4), noise(6, 4)]), r"x\[1\]: 5 folds"),
        (lambda: fspd_stack([noise(20, 4), noise(1, 4)], "sample"), r"x\[1\]: x has 1 row"),
        (lambda: fspd_stack(spoiled((1, 2, 3, 4), np.inf)), r"x\[1, 2\].*row 3, column 4"),
        (lambda: fspd_stack(spoiled((1, 0, 3, 4), np.nan), "pooled"), r"x\[1, 0\].*row 3"),
        (lambda: fspd_stack(spoiled((0, 1), 7.0), "pooled"), r"x\[0, 1\].*constant"),
        (lambda: fspd_stack(spoiled((..., 5), 7.0), "pooled"), "column 5 in fewer than two"),
        (lambda: fspd_stack(data_sets(1), "pooled"), "at least two"),
        (lambda: fspd_stack(data_sets(), "pooled", robust=True), "robust does not apply"),
        (lambda: fspd_stack(data_sets(), weights=np.ones((2, 21))), "weights must"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("method", ["soft", "pooled"])
def test_memory_follows_the_batch_and_the_result(method):
    x = noise(4000 * 200, 8).reshape(4000, 200, 8).astype(np.float32)
    tracemalloc.start()
    fspd_stack(x, method, n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2


def pooled_slowly(sets):
    """The formula, with every candidate's loss from a determinant and a solve."""
    own = [np.cov(x.T) for x in sets]
    shares = [(len(x) - 1) * s / np.trace(s) for x, s in zip(sets, own, strict=True)]

    def shrunk(k, s, gamma, w):
        mean = sum(shares) - shares[k]
        target = (1 - gamma) * mean + gamma * np.diag(np.diag(mean))
        return (1 - w) * s + w * np.trace(np.linalg.solve(target, s)) / len(s) * target

    def loss(estimate, x):
        return np.linalg.slogdet(estimate)[1] + np.trace(np.linalg.solve(estimate, np.cov(x.T)))

    def of_gamma(gamma):
        return sum(len(x) * loss(shrunk(k, own[k], gamma, 1), x) for k, x in enumerate(sets))

    def of_weight(w):
        total = 0
        for k, x in enumerate(sets):
            folds = np.arange(len(x)) * 3 // len(x)
            for test in folds == np.arange(3)[:, None]:
                margin = min(3, np.sum(~test) // 8)
                train = np.convolve(test, np.ones(2 * margin + 1), "same") == 0
                estimate = shrunk(k, np.cov(x[train].T), gamma, w)
                total -= multivariate_normal(x[train].mean(axis=0), estimate).logpdf(x[test]).sum()
        return total

    gamma = min(pooled.SMOOTHINGS, key=of_gamma)
    weight = min(pooled.WEIGHTS, key=of_weight)
    return weight, np.stack([shrunk(k, s, gamma, weight) for k, s in enumerate(own)])


def test_pooled_is_its_formula(on):
    mixing = noise(6, 6, 99)
    sets = [noise(n, 6, n) @ (mixing + noise(6, 6, n + 50) / 4) for n in (12, 30, 12, 17)]
    weight, wanted = pooled_slowly(sets)
    result = fspd_stack([on(x) for x in sets], "pooled")
    assert 0 < weight < 1 and np.all(result.value == weight)
    assert_close(result.matrix, wanted)
    assert np.all(np.linalg.eigvalsh(wanted)[:, 0] >= result.eps * (1 - 1e-9))


def test_pooled_takes_a_floor_and_keeps_variances():
    x = data_sets(4, 10, 30) / 10.0 ** np.arange(4)[:, None, None]
    for options in (
        {"keep_diagonal": True},
        {"keep_diagonal": True, "eps": 0.5, "standardize": True},
    ):
        kept = fspd_stack(x, "pooled", **options).matrix
        assert_close(np.diagonal(kept, 0, 1, 2), x.var(axis=1, ddof=1))
    assert np.linalg.eigvalsh(fspd_stack(x, "pooled", eps=0.5).matrix).min() >= 0.5


def test_a_noisy_channel_does_not_swamp_its_trial(on):
    x = np.random.default_rng(0).normal(size=(300, 40, 8))
    x[7, :, 0] *= 30
    x[7, :, 1] = 0
    result = fspd_stack(on(x), "pooled")
    variances = np.diagonal(host(result.matrix), 0, 1, 2)
    assert result.value[0] > 0.9
    assert_close(np.delete(variances[7], 1), np.delete(x[7].var(axis=0, ddof=1), 1))
    assert np.all(np.abs(np.log(np.delete(variances, 7, axis=0))) < 0.4)
    np.linalg.cholesky(host(result.matrix))


@pytest.mark.parametrize("make", [iter, lambda x: dict(enumerate(x))], ids=["iterator", "mapping"])
def test_other_collections_are_told_to_become_a_list(make):
    with pytest.raises(TypeError, match="Make a list"):
        fspd_stack(make(data_sets(3, 10, 4)))


def held_out_loss(estimates, truths):
    solved = np.linalg.solve(estimates, truths)
    return np.mean(np.linalg.slogdet(estimates)[1] + np.trace(solved, 0, 1, 2)) / truths.shape[-1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("k", "n", "p", "are_alike"),
    [
        (2, 40, 20, True),
        (2, 40, 20, False),
        (3, 10, 80, True),
        (3, 10, 80, False),
        (30, 30, 20, False),
    ],
)
def test_pooled_stays_sound_where_there_is_little_to_pool(k, n, p, are_alike, seed):
    rng = np.random.default_rng(seed)
    loadings = np.broadcast_to(rng.normal(size=(1 if are_alike else k, p, 3)), (k, p, 3))
    truths = loadings @ loadings.mT / 3 + np.eye(p)
    x = rng.normal(size=(k, n, p)) @ np.linalg.cholesky(truths).mT
    ours = fspd_stack(x.astype(np.float32), "pooled").matrix
    np.linalg.cholesky(ours)
    theirs = np.stack([oas(own)[0] for own in x])
    assert held_out_loss(ours, truths) < held_out_loss(theirs, truths) + 0.1


def test_pooled_on_eeg_trials():
    x = np.load(data_file("eeg_trials.npz"))["x"].astype(float)
    x /= x[:, :128].std(axis=(0, 1))
    deviations = x[:, 128:] - x[:, :128].mean(axis=1, keepdims=True)
    test = deviations.mT @ deviations / 128
    assert held_out_loss(fspd_stack(x[:, :128], "pooled").matrix, test) <= 0.26
