"""Errors and warnings name the cause and the way out."""

import numpy as np
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import POET, Band, FSPDWarning, Threshold, baselines, precision, simulate
from fspd_xp.simulate import sample
from tests.support import assert_close, assert_promises, caught, noise

X = simulate.sample("m1", 20, 8)


def with_cell(array, value, at=(3, 5)):
    changed = array.copy()
    changed[at] = value
    return changed


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (with_cell(X, np.nan), r'row 3, column 5.*missing="pairwise"'),
        (with_cell(X, -np.inf), "infinite value at row 3, column 5"),
        (X[:7], "at least 10 rows.*cv=3"),
        (X[:1], "has 1 row"),
        (X[0], "2-D.*reshape"),
        (X[None], "3-D"),
        (X[:, :0], "empty"),
        (X * 1j, "complex"),
        (X * 1e200, "units"),
    ],
)
def test_bad_arrays(on, x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fspd_xp.fspd(on(x))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ("data.csv", "text"),
        ([[1, 2], [3, "4"]], "row 1, column 1 is text"),
        ([[1, 2], [3]], "rectangular"),
        (None, "NoneType"),
        ({"a": [1, 2]}, "dict"),
        (np.zeros((3, 2), "datetime64[D]"), "datetime"),
    ],
)
def test_things_that_are_not_numbers(x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fspd_xp.fspd(x)


@pytest.mark.parametrize(
    ("name", "value"),
    [("eps", value) for value in (0, -1, np.nan, np.inf, "0.1", True)]
    + [("mu", value) for value in ("best", -1, np.nan, None, 1e-9)]
    + [("cv", value) for value in (1, 2.5, "five", np.arange(3), np.arange(20), np.zeros(20, int))]
    + [("method", "lasso"), ("method", 3), ("method", Threshold), ("missing", "zero")]
    + [("backend", "torch"), ("sparse", "yes"), ("seed", -1), ("seed", None), ("n_jobs", 0)]
    + [("verify", "maybe"), ("precomputed", 2), ("client", "local"), ("progress", "on")],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        fspd_xp.fspd(X, **{name: value})


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (Threshold, "rule", "firm"),
        (Threshold, "value", -1),
        (Threshold, "grid", []),
        (Threshold, "grid", [0.1, np.nan]),
        (Threshold, "max_density", 2),
        (Band, "width", "3"),
        (Band, "max_width", -1),
        (POET, "n_factors", -1),
        (POET, "residual", "poet"),
    ],
)
def test_bad_methods_are_named(kind, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        kind(**{name: value})


def test_requests_that_cannot_be_met():
    with pytest.raises(ValueError, match="n_factors"):
        fspd_xp.fspd(X, POET(9))
    with pytest.raises(ValueError, match="Raise max_density"):
        fspd_xp.fspd(X, Threshold(max_density=0.01))
    with pytest.raises(ValueError, match="below 1"):
        fspd_xp.fspd(X, keep_diagonal=True, eps=2)
    with pytest.raises(ValueError, match="needs the data"):
        fspd_xp.regularize(np.eye(4))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (X, "square"),
        (with_cell(np.eye(8), np.nan), "NaN at row 3, column 5"),
        (with_cell(np.eye(8), np.inf, (2, 2)), "infinite value at row 2, column 2"),
        (with_cell(np.eye(8), 0.3), r"not symmetric: entry \(3, 5\)"),
    ],
)
def test_bad_matrices(on, form, matrix, message):
    for function in (fspd_xp.repair, fspd_xp.extreme_eigenvalues, fspd_xp.nearest):
        with pytest.raises(ValueError, match=message):
            function(on(form(matrix)))


@pytest.mark.parametrize("method", ["soft", "adaptive", "band", "poet"])
def test_constant_columns_are_named(on_each_path, method):
    x = on_each_path(with_cell(X, 0.1, (slice(None), 5)))
    with pytest.warns(FSPDWarning, match="column 5"):
        assert_promises(fspd_xp.fspd(x, method), fspd_xp.regularize(x, method).matrix)
    with pytest.warns(FSPDWarning, match="column 5"):
        fspd_xp.fspd(x, method, standardize=True)


def test_a_dense_result_that_cannot_fit_is_refused_at_once():
    with pytest.raises(ValueError, match="sparse=True") as caught:
        fspd_xp.fspd(np.broadcast_to(X[:, :1], (20, 3_000_000)))
    assert isinstance(caught.value, MemoryError)


def test_too_many_non_zeros_are_counted_and_refused(free_memory):
    x = simulate.sample("m1", 20, 1500)
    free_memory(5e7)
    with pytest.raises(MemoryError, match=r"2,250,000 non-zeros.*max_density"):
        fspd_xp.fspd(x, "sample", sparse=True)


def test_sparse_output_needs_a_library_with_sparse_arrays():
    import array_api_strict

    with pytest.raises(ValueError, match='backend="numpy"'):
        fspd_xp.fspd(array_api_strict.asarray(X), sparse=True)
    assert fspd_xp.fspd(array_api_strict.asarray(X), sparse=True, backend="numpy").matrix.nnz


NARROW = simulate.sample("m1", 50, 6)


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_splits_as_a_list_and_with_dropped_rows():
    from sklearn.model_selection import PredefinedSplit

    folds, x = np.arange(50) % 3, NARROW.copy()
    x[4, 2], kept = np.nan, np.arange(50) != 4
    wanted = fspd_xp.fspd(NARROW[kept], cv=folds[kept]).cv.loss
    for cv in (PredefinedSplit(folds), list(PredefinedSplit(folds).split())):
        assert_close(fspd_xp.fspd(x, cv=cv, missing="drop").cv.loss, wanted)


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_complex_data_is_not_told_to_drop_its_imaginary_part():
    with pytest.raises((TypeError, ValueError), match="imag"):
        fspd_xp.fspd(NARROW * 1j)


COVARIANCE = np.cov(sample("m1", 60, 10).T)


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize(
    "estimate",
    [baselines.ledoit_wolf, baselines.condreg, lambda x: precision.concord(x, 0.5)],
)
def test_a_ready_matrix_in_the_place_of_data(estimate):
    assert "looks like a precomputed covariance matrix" in caught(estimate, COVARIANCE)[1][0]
    assert not caught(estimate, noise(10, 10))[1]
