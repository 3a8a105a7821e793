"""After any batches, `partial_fit` gives what `fit` does."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from fspd_xp import POET, Band, FSPDWarning, Threshold, simulate
from fspd_xp.sklearn import FSPDCovariance
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
N = 1400
X = simulate.sample("m1", N, 12) * np.linspace(1, 3, 12) + np.random.default_rng(0).normal(
    size=(N, 1)
)
WEIGHTS = np.where(np.arange(N) % 17 == 3, 0, np.linspace(1, 40, N))
CUTS = [1, 2, 9, 400, 1100, 1101, 1102, 1300]
METHODS = [
    "soft",
    "hard",
    "scad",
    "adaptive",
    "band",
    "taper",
    "poet",
    POET(2, "soft"),
    "eigen",
    "auto",
]


def in_batches(x, weights=None, put=np.asarray, cuts=CUTS, **options):
    model = FSPDCovariance(**options)
    for rows in np.split(np.arange(len(x)), [cut for cut in cuts if cut < len(x)]):
        model.partial_fit(put(x[rows]), sample_weight=None if weights is None else weights[rows])
    return model


def assert_as_fit(x, weights=None, put=np.asarray, tolerance=1e-7, **options):
    model = in_batches(x, weights, put, **options)
    whole = FSPDCovariance(cv=np.arange(len(x)) % 5, **options).fit(x, sample_weight=weights)
    assert_close(model.covariance_, whole.covariance_, tolerance)
    assert_close(model.location_ + 1, whole.location_ + 1, 1e-6)
    assert model.result_.rows_dropped == whole.result_.rows_dropped
    assert model.covariance_.dtype == whole.covariance_.dtype


def with_gaps(x):
    """The first ones come after the sums have begun."""
    is_gap = np.random.default_rng(1).random(x.shape) < 0.05
    return np.where(is_gap & (np.arange(len(x)) > 1200)[:, None], np.nan, x)


@pytest.mark.parametrize("n", [60, N])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_each_method_with_a_large_mean(method, n):
    assert_as_fit(X[:n] + 1e8, method=method, tolerance=1e-6)


@pytest.mark.parametrize("missing", ["pairwise", "drop"])
@pytest.mark.parametrize("method", [m for m in METHODS if m != "eigen"], ids=str)
def test_with_weights_and_gaps(method, missing):
    if (method, missing) == ("auto", "pairwise"):  # fit has the rows, and so fills the gaps in
        method = "blend"
    assert_as_fit(with_gaps(X), WEIGHTS, method=method, missing=missing)


@pytest.mark.parametrize(
    "options",
    [
        {"standardize": True, "keep_diagonal": True},
        {"method": "taper", "positions": np.random.default_rng(0).random((12, 2))},
        {"method": "auto", "positions": np.random.default_rng(0).permutation(12)},
        {"method": Threshold(max_density=0.3), "repair": "nearest"},
        {"assume_centered": True},
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_other_options(options, weights):
    assert_as_fit(X + 0.1, weights, **options)


def test_batches_on_a_device_and_in_float32(on):
    assert_as_fit(with_gaps(X), put=on, missing="pairwise")
    assert_as_fit(X.astype(np.float32), put=on, tolerance=1e-5, method=Band(3))


def test_sparse_batches():
    assert_as_fit(np.where(X > 1, X, 0), put=scipy.sparse.csr_array)


@pytest.mark.parametrize("missing", ["pairwise", "drop"])
def test_columns_that_are_constant_or_empty(missing):
    x = X + 1e8
    x[:, 2] = 0.1
    x[:, 5] = np.nan
    x[:1200, 7] = 3
    x[::10, 9] = np.nan
    assert_as_fit(x, missing=missing, standardize=True, tolerance=1e-6)


def test_a_column_that_starts_late():
    x = X + 1e8
    x[:1200, 4] = np.nan
    assert_as_fit(x, missing="pairwise", tolerance=1e-6)
    with pytest.raises(ValueError, match=r"starts to vary in column 4.*pairwise"):
        in_batches(x, missing="drop")


def test_single_rows_in_one_buffer_and_weights_that_start_late():
    model = FSPDCovariance()
    buffer = np.empty((1, 12))
    weights = np.where(np.arange(N) < 1200, 1, WEIGHTS)
    for i in range(N):
        buffer[:] = X[i]
        model.partial_fit(buffer, sample_weight=None if i < 1200 else weights[i : i + 1])
        if i in (20, 1100):
            assert_close(model.covariance_, in_batches(X[: i + 1]).covariance_)
    assert_close(model.covariance_, in_batches(X, weights).covariance_)


def test_it_holds_rows_and_then_sums_and_pickles_in_mid_stream():
    x = simulate.sample("m1", 12_000, 60)
    model = FSPDCovariance()
    sizes = []
    for batch in np.split(x, [10, 3000, 6000, 9000]):
        state = pickle.dumps(model.partial_fit(batch))
        model = pickle.loads(state)
        sizes.append(len(state))
        names = [name for _, name, _ in pickletools.genops(state) if isinstance(name, str)]
        assert not any(name.startswith("fspd_xp._") for name in names)
    assert sizes[0] < 8 * 60 * 60 and sizes[-1] < 1.01 * sizes[1] < 8 * 7 * 60 * 60
    assert_close(model.covariance_, FSPDCovariance(cv=np.arange(12_000) % 5).fit(x).covariance_)


@pytest.mark.parametrize("n", [40, 1200])
def test_labels_are_matched_and_a_bad_batch_changes_nothing(n):
    frame = pd.DataFrame(X).add_prefix("v")
    model = FSPDCovariance().partial_fit(frame[:n])
    before = pickle.dumps(model)
    rest = frame[n:]
    for bad, weights, words in [
        (rest.rename(columns={"v3": "w"}), None, "cannot be matched"),
        (rest.assign(v2=np.inf), None, "infinite value"),
        (rest.assign(v2=np.nan), None, "missing value.*column 'v2'"),
        (rest.assign(v2="word"), None, "word"),
        (rest.iloc[:, :5], None, "cannot be matched"),
        (rest, -np.ones(len(rest)), "not negative"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.partial_fit(bad, sample_weight=weights)
        assert pickle.dumps(model) == before
    model.partial_fit(rest.iloc[:, ::-1])
    assert_close(model.covariance_, in_batches(X).covariance_)
    assert model.result_.labels == tuple(frame.columns)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"robust": True}, "medians of all the rows"),
        ({"missing": "fill"}, "reads the rows again"),
        ({"cv": "contiguous"}, "number of folds"),
    ],
)
def test_what_sums_cannot_give_is_refused_at_the_first_batch(options, words):
    model = FSPDCovariance(**options)
    with pytest.raises(ValueError, match=words):
        model.partial_fit(X[:5])
    assert not hasattr(model, "n_features_in_")


def test_nothing_is_lost_in_silence():
    with pytest.warns(FSPDWarning, match="without the rows of fit"):
        FSPDCovariance().fit(X).partial_fit(X)
    with pytest.warns(FSPDWarning, match="keeps them all"):
        FSPDCovariance("poet").partial_fit(X)
    with pytest.raises(ValueError, match="changed since the first batch"):
        in_batches(X).set_params(method="adaptive").get_precision()
    assert_close(in_batches(X).fit(X[:50]).covariance_, FSPDCovariance().fit(X[:50]).covariance_)
