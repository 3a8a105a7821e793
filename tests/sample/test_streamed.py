"""Data that is read in chunks gives what data in memory does, without a copy."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.model_selection import ShuffleSplit, TimeSeriesSplit

import fspd_xp
from fspd_xp import POET, Band, Taper, Threshold, _limits, simulate
from fspd_xp.sklearn import FSPDCovariance
from tests import reference
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
RNG = np.random.default_rng(0)
X = simulate.sample("m1", 150, 12) * RNG.uniform(0.5, 2, 12) + 3
MISSING_WORDS = np.where(RNG.random(X.shape) < 0.02, np.nan, X)
MISSING_WORDS[:110, 4] = np.nan
WEIGHTS = RNG.uniform(0, 2, 150) * (RNG.random(150) < 0.9)
METHODS = ["soft", "adaptive", "taper", POET(2), "eigen"]


def same_as_held(stream, x, method, put=np.asarray, by_tiles=False, tolerance=1e-9, **options):
    held = fspd_xp.fspd(x, method, **options)
    stream(by_tiles)
    found = fspd_xp.fspd(put(x), method, **options)
    assert_close(found.matrix, held.matrix, tolerance)
    assert (found.rows_dropped, found.gaps_filled) == (held.rows_dropped, held.gaps_filled)
    if held.cv is not None:
        assert_close(found.cv.loss, held.cv.loss, tolerance)
    return found


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_method_on_every_backend(on, stream, method):
    assert on.holds(same_as_held(stream, X, method, on).matrix)


@pytest.mark.parametrize("missing", ["pairwise", "fill", "drop"])
def test_gaps_and_weights_on_every_backend(on, stream, missing):
    same_as_held(stream, MISSING_WORDS, POET(1), on, missing=missing, weights=WEIGHTS, cv=2)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["equal", "weighted"])
@pytest.mark.parametrize("missing", ["raise", "pairwise", "fill", "drop"])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_every_method_with_gaps_and_weights(stream, method, missing, weights):
    if (method, missing) == ("eigen", "pairwise"):
        method = "band"
    same_as_held(
        stream, X if missing == "raise" else MISSING_WORDS, method, missing=missing, weights=weights
    )


@pytest.mark.parametrize("missing", ["raise", "pairwise", "fill"])
@pytest.mark.parametrize("method", ["adaptive", "band", Threshold(value=0.2), POET(1)], ids=str)
def test_tiles_that_read_their_own_columns(stream, small_tiles, method, missing):
    x = simulate.sample("m1", 60, 70)
    x[::7, ::9] = 0 if missing == "raise" else np.nan
    same_as_held(stream, x, method, scipy.sparse.coo_array, True, missing=missing, cv=3)


@pytest.mark.parametrize(
    "options",
    [
        {"cv": TimeSeriesSplit(3)},
        {"cv": ShuffleSplit(3, random_state=0), "method": "eigen"},
        {"cv": [(RNG.integers(100, size=120), np.arange(100, 150))]},
        {"cv": np.arange(150) // 60},
        {"standardize": True},
        {"method": Taper(shape="gaspari-cohn"), "positions": RNG.random((12, 2)), "sparse": True},
    ],
    ids=lambda options: str(list(options)),
)
def test_options(stream, options):
    same_as_held(stream, X, **{"method": "adaptive"} | options)


def test_it_equals_the_obvious_computation(stream):
    stream()
    folds = np.arange(150) % 4
    _, loss, matrix = reference.first_stage(X, "adaptive_soft", reference.splits_of(folds))
    found = fspd_xp.regularize(X, "adaptive", cv=folds)
    assert_close(found.cv.loss, loss)
    assert_close(found.matrix, matrix)
    assert_close(
        fspd_xp.regularize(MISSING_WORDS, "sample", missing="pairwise"),
        reference.covariance(MISSING_WORDS),
    )


@pytest.mark.parametrize("streamed", [False, True])
def test_sparse_data_with_a_large_mean(on_sparse, stream, streamed):
    counts = RNG.poisson(0.3, (200, 9)) * 1.0
    shifted = counts + 1e9 * (np.arange(9) < 2)
    if streamed:
        stream()
    found = fspd_xp.regularize(on_sparse(scipy.sparse.csr_array(shifted)), "sample")
    assert_close(found.matrix, np.cov(counts.T), 1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.int16, bool])
def test_other_dtypes(stream, dtype):
    x = ((X > 3) if dtype is bool else 10 * X).astype(dtype)
    found = same_as_held(stream, x, "poet", tolerance=1e-4 if dtype == np.float32 else 1e-9)
    assert found.matrix.dtype == (np.float32 if dtype == np.float32 else np.float64)


@pytest.mark.parametrize("missing", ["raise", "pairwise"])
def test_auto_predicts_as_well(on, stream, missing):
    x = simulate.sample("m1", 2120, 16)
    x[:120:5, ::3] *= 1 if missing == "raise" else np.nan
    held = fspd_xp.fspd(x[:120], "auto", missing=missing, cv=3)
    stream()
    found = fspd_xp.fspd(on(x[:120]), "auto", missing=missing, cv=3)
    ours, theirs = (
        reference.gaussian_losses(np.asarray(r), x[120:]).mean() / 16 for r in (found, held)
    )
    assert ours <= theirs + 0.02
    assert_close(fspd_xp.fspd(x[:120], **found.settings).matrix, found.matrix)


def test_bad_cells_and_constant_columns_are_named(stream):
    stream()
    x = pd.DataFrame(X).add_prefix("v")
    with pytest.warns(fspd_xp.FSPDWarning, match="constant in column 'v3'"):
        fspd_xp.fspd(x.assign(v3=0.1), standardize=True)
    assert fspd_xp.fspd(x.assign(v3=np.arange(150) // 58), standardize=True).matrix[3, 3] > 0.5
    x.iloc[140, 2] = np.inf
    with pytest.raises(ValueError, match="infinite value at row 140, column 'v2'"):
        fspd_xp.fspd(x, missing="pairwise")


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("method", "missing"),
    [("adaptive", "pairwise"), ("poet", "fill"), ("eigen", "drop"), ("auto", "fill")],
)
@pytest.mark.slow
def test_the_added_memory_hardly_grows_with_the_rows(tmp_path, monkeypatch, method, missing):
    for name in ("STREAM_FROM", "STREAM_CHUNK"):
        monkeypatch.setattr(_limits, name, 1 << 15)
    x = simulate.sample("m1", 400_000, 12)
    x[::50, 3] = np.nan
    np.save(tmp_path / "x.npy", x)
    x = np.load(tmp_path / "x.npy", mmap_mode="r")
    _, few, many = (
        peak_of(lambda n=n: fspd_xp.fspd(x[:n], method, missing=missing, n_jobs=1))
        for n in (3000, 60_000, 400_000)  # at both sizes, a fold of "auto" scores 4,000 rows
    )
    assert many - few < 8 * 340_000  # less than one number for each row


def test_data_larger_than_the_free_memory(free_memory):
    x = simulate.sample("m1", 300_000, 20)
    free_memory(x.nbytes / 2)
    assert_close(FSPDCovariance(Band(19)).fit(x).covariance_, np.cov(x.T))


def test_host_data_larger_than_the_gpu(on_cupy, monkeypatch):
    from fspd_xp._backend import cuda_memory

    x = simulate.sample("m1", 60_000, 20)
    monkeypatch.setattr(_limits, "STREAM_CHUNK", 1 << 14)
    monkeypatch.setattr(cuda_memory, "_available", lambda *_: x.nbytes // 2)
    found = fspd_xp.fspd(x, backend="cupy", cv=2)
    assert not isinstance(found.matrix, np.ndarray)
    assert_close(found.matrix, fspd_xp.fspd(x, cv=2).matrix)
