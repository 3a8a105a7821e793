"""Fixed entries, weights and unknown entries."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import ConvergenceError, FSPDWarning, _limits
from tests import reference
from tests.repair.nearest import optimum
from tests.support import assert_close, assert_promises, real_cupy

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")
P, RNG = 12, np.random.default_rng(0)
A = reference.indefinite(P, 1, 0.7)
NAMES = list("abcdefghijkl")


def mirrored(upper):
    return np.triu(upper) + np.triu(upper, 1).T


FIXED = mirrored(RNG.random((P, P)) < 0.2) & (np.abs(A) < 0.5)
WEIGHTS, VECTOR = mirrored(RNG.lognormal(0, 1, (P, P))), RNG.lognormal(0, 0.5, P)
UNKNOWN = mirrored(RNG.random((P, P)) < 0.2) & ~FIXED & ~np.eye(P, dtype=bool)
CASES = {
    "fixed": (A, {"fixed": FIXED}),
    "fixed and diagonal": (A, {"fixed": FIXED, "keep_diagonal": True}),
    "some variances": (A, {"fixed": FIXED | np.diag(np.arange(P) % 2 == 0)}),
    "weights": (A, {"weights": WEIGHTS}),
    "vector": (A, {"weights": VECTOR, "keep_diagonal": True}),
    "zero weights": (A, {"weights": WEIGHTS * ~UNKNOWN}),
    "unknown": (np.where(UNKNOWN, np.nan, A), {}),
    "all": (
        np.where(UNKNOWN, np.nan, A),
        {"fixed": FIXED, "weights": WEIGHTS, "keep_diagonal": True},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", CASES)
def test_against_a_semidefinite_solver(on, gap, form, name):
    if on.name == "cupy" and gap > 1e-3 and name != "fixed and diagonal" and not real_cupy():
        form = np.asarray  # the double starts a process for each launch of the sparse kernel
    a, options = CASES[name]
    result = fspd_xp.nearest(on(form(a)), eps=0.05, missing="free", **options)
    optimum.assert_near(result, optimum.nearest(a, 0.05, **options)[1], gap)
    assert_promises(result, a, np.sqrt(np.diag(a)) if "keep_diagonal" in options else None)
    held = options.get("fixed", a == 0)
    assert np.array_equal(np.asarray(result)[held], a[held])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fixed_entries_come_back_bit_for_bit_however_early_it_stops(gap, dtype):
    a = (A * np.outer(VECTOR, VECTOR)).astype(dtype)
    with pytest.warns(FSPDWarning, match="did not converge"):
        result = fspd_xp.nearest(a, fixed=np.triu(FIXED), keep_diagonal=True, max_iter=3)
    held = FIXED | np.eye(P, dtype=bool)
    assert np.array_equal(result.matrix[held], a[held])
    assert_promises(result, a, np.sqrt(np.diag(a)))


def stressed():
    """Two strong links, which are valid only if the third is strong too."""
    a = np.full((P, P), 0.1) + 0.9 * np.eye(P)
    a[2, 5] = a[5, 2] = a[5, 9] = a[9, 5] = 0.9
    return a


def test_fixed_entries_that_need_the_free_ones_to_move(on, gap):
    a = stressed()
    result = fspd_xp.nearest(on(a), fixed=a == 0.9, keep_diagonal=True)
    optimum.assert_near(result, optimum.nearest(a, 0.01, True, a == 0.9)[1], gap)
    assert np.asarray(result)[2, 9] > 0.6 and np.asarray(result)[2, 5] == 0.9


@pytest.mark.parametrize("by_search", [False, True])
@pytest.mark.parametrize("third", [0.0, -0.2])
def test_a_conflict_names_its_variables(low_rank, monkeypatch, by_search, third):
    a = stressed()
    a[2, 9] = a[9, 2] = third
    fixed = (a != 0.1) | (np.eye(P, k=1) > 0)
    if by_search:
        monkeypatch.setattr(_limits, "COMPLETE_FIXED_UP_TO", 8)
    with pytest.raises(ValueError, match="fixed entries of columns 'c', 'f', 'j', with"):
        fspd_xp.nearest(pd.DataFrame(a, NAMES, NAMES), fixed=fixed, keep_diagonal=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("one_is_free", [False, True])
def test_a_large_component_that_cannot_move(one_is_free):
    links = np.full(449, 0.3)
    links[200:202] = 0.9
    a = np.eye(450) + np.diag(links, 1) + np.diag(links, -1)
    fixed = a != 0
    fixed[0, 1] = fixed[1, 0] = not one_is_free
    with pytest.raises(ValueError, match="fixed entries of columns 200, 201, 202, with"):
        fspd_xp.nearest(a, fixed=fixed)


def test_a_fixed_variance_below_the_floor():
    with pytest.raises(ValueError, match="column 1,"):
        fspd_xp.nearest(np.diag([1, 1e-4, 1]), fixed=np.eye(3, dtype=bool))


@pytest.mark.parametrize("complete_up_to", [400, 2])
def test_stopping_before_any_valid_matrix_is_an_error(monkeypatch, complete_up_to):
    monkeypatch.setattr(_limits, "COMPLETE_FIXED_UP_TO", complete_up_to)
    a = stressed()
    with pytest.raises(ConvergenceError, match="Raise max_iter"):
        fspd_xp.nearest(a, fixed=a == 0.9, keep_diagonal=True, max_iter=1)
    assert fspd_xp.nearest(a, fixed=a == 0.9, keep_diagonal=True).converged


@pytest.mark.parametrize("search_first", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_unknown_entries_get_the_greatest_determinant(on, monkeypatch, form, search_first):
    if search_first:
        monkeypatch.setattr(_limits, "NEAREST_DENSE_UP_TO", 1)
        monkeypatch.setattr(_limits, "COMPLETE_FIRST_UP_TO", 1)
    a = 0.8 ** np.abs(np.subtract.outer(np.arange(P), np.arange(P))) + 0.1
    a[UNKNOWN & (np.arange(P) > 2) & (np.arange(P) > 2)[:, None]] = np.nan
    result = fspd_xp.nearest(on(form(a)), eps=0.02, missing="free")
    assert np.array_equal(np.asarray(result)[a == a], a[a == a])
    assert result.converged and result.change.distance == 0
    assert_close(result.matrix, optimum.completion(a, 0.02), 1e-5)


def test_frames_are_aligned_by_label():
    order = np.random.default_rng(1).permutation(NAMES)
    frame, fixed, weights = (pd.DataFrame(m, NAMES, NAMES) for m in (A, FIXED, WEIGHTS))
    for given, plain in (
        (weights.loc[order, order[::-1]], WEIGHTS),
        (pd.Series(VECTOR, NAMES)[order], VECTOR),
    ):
        result = fspd_xp.nearest(frame, fixed=fixed.loc[order, order], weights=given)
        assert_close(result.matrix, fspd_xp.nearest(A, fixed=FIXED, weights=plain).matrix, 1e-12)
    with pytest.raises(ValueError, match="only one of them has 'a'"):
        fspd_xp.nearest(frame, fixed=fixed.rename(index={"a": "z"}, columns={"a": "z"}))


@pytest.mark.parametrize(
    ("a", "options", "message"),
    [
        (A, {"fixed": FIXED[1:, 1:]}, "the matrix's shape"),
        (A, {"fixed": A}, "only True and False"),
        (A, {"weights": -VECTOR}, "not negative"),
        (A, {"weights": np.where(FIXED, np.inf, 1)}, "mark it in fixed"),
        (A, {"weights": np.triu(WEIGHTS)}, "same weight"),
        (A, {"gap": 0}, "gap"),
        (A, {"missing": "drop"}, "free"),
        (CASES["unknown"][0], {}, 'missing="free"'),
        (CASES["unknown"][0], {"missing": "free", "fixed": UNKNOWN}, "entry that is NaN"),
        (A * np.where(np.eye(P), np.nan, 1), {"missing": "free"}, "NaN"),
    ],
)
def test_bad_arguments(a, options, message):
    with pytest.raises(ValueError, match=message):
        fspd_xp.nearest(a, **options)


def test_from_the_command_line(tmp_path, monkeypatch, capsys):
    from fspd_xp.cli import main

    monkeypatch.chdir(tmp_path)
    a = CASES["all"][0]
    pd.DataFrame(a, NAMES, NAMES).to_csv("a.csv")
    pd.DataFrame(FIXED, NAMES, NAMES).iloc[::-1, ::-1].to_csv("fixed.csv")
    pd.Series(VECTOR, NAMES, name="trust")[::-1].to_csv("w.csv")
    line = "repair a.csv --nearest --missing free --fixed fixed.csv --weights w.csv --gap 0.1 -o "
    assert main(f"{line}out.npy".split()) == 0
    wanted = fspd_xp.nearest(a, missing="free", fixed=FIXED, weights=VECTOR)
    assert_close(np.load("out.npy"), wanted.matrix, 1e-7)
    for faulty, message in (
        (f"{line}fixed.csv", "never overwritten"),
        ("repair a.csv --fixed fixed.csv", "--fixed needs --nearest"),
        ("repair a.csv --nearest", "--missing free"),
    ):
        capsys.readouterr()
        assert main(faulty.split()) == 2 and message in capsys.readouterr().err
