"""What can be done with a result."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import POET, FSPDWarning, simulate
from fspd_xp._matrix import CsrMatrix
from tests.support import assert_close

X = simulate.sample("m1", 60, 450)


@pytest.mark.parametrize("method", ["soft", POET(3), POET(0)], ids=str)
def test_products_solves_and_determinants(on, method):
    b = np.random.default_rng(0).normal(size=(450, 3))
    for sparse in {False, on.has_sparse}:
        result = fspd_xp.fspd(on(X), method, sparse=sparse, standardize=True)
        dense = np.asarray(result)
        for operand, given in ((b, on(b)), (b[:, 0], b[:, 0].tolist())):
            assert_close(result @ given, dense @ operand)
            assert_close(result.solve(given), np.linalg.solve(dense, operand))
        assert not np.any(dense - result)
        assert_close(b.T @ result, b.T @ dense)
        assert on.holds(result.solve(b)) and on.holds(b[:, 0] @ result)
        assert result.logdet() == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-10)


@pytest.mark.parametrize("method", ["soft", POET(3)], ids=str)
def test_solve_iterates_where_a_factor_would_not_fit(on_sparse, method, monkeypatch):
    result = fspd_xp.fspd(on_sparse(X), method, sparse=True)
    b = np.c_[np.ones(450), np.zeros(450)]
    monkeypatch.setattr(CsrMatrix, "factor_cost", lambda *_: np.inf)
    monkeypatch.delattr(CsrMatrix, "factor")
    assert_close(result.solve(b), np.linalg.solve(np.asarray(result), b))


def test_a_determinant_that_would_not_fit_says_so(free_memory):
    result = fspd_xp.fspd(simulate.sample("m1", 100, 4000), sparse=True, verify=False)
    free_memory(2e7)
    with pytest.raises(MemoryError, match="memory"):
        result.logdet()


def test_bad_operands():
    result = fspd_xp.fspd(X)
    for operand, message in (
        (np.ones(3), "shape"),
        (np.full(450, np.nan), "NaN"),
        (["a"] * 450, "real"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            result.solve(operand)
    with pytest.raises(ValueError, match="not positive definite"):
        fspd_xp.regularize(X, "hard").logdet()


def test_it_is_frozen_pickles_and_explains_itself():
    result = fspd_xp.fspd(X, POET(1), sparse=True)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.alpha = 1
    assert np.array_equal(pickle.loads(pickle.dumps(result)), result)
    plain = fspd_xp.fspd(X)
    facts = (plain.method.value, ".6g"), (plain.min_eigenvalue, ".4g"), (plain.alpha, ".4g")
    assert all(format(*fact) in repr(plain) for fact in facts)
    assert plain.density == np.mean(plain.matrix != 0)
    assert plain.variance_growth == pytest.approx(np.median(np.diag(plain) / X.var(axis=0, ddof=1)))


def test_the_tuned_method_gives_the_same_estimate_without_tuning():
    for name in ("soft", "hard", "adaptive", "taper", "poet"):
        tuned = fspd_xp.fspd(X[:, :80], name)
        assert_close(fspd_xp.fspd(X[:, :80], tuned.method).matrix, tuned.matrix)


NARROW = simulate.sample("m1", 50, 6)


def test_an_operand_in_another_order_is_aligned_aloud():
    result = fspd_xp.fspd(pd.DataFrame(NARROW, columns=list("uvwxyz")))
    v = pd.Series(np.arange(6.0), list("uvwxyz"))
    with pytest.warns(FSPDWarning, match="another order"):
        assert_close(result.solve(v[::-1]), np.linalg.solve(result.matrix, v))


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_a_singular_residual_beside_factors(on_sparse):
    first = fspd_xp.regularize(on_sparse(NARROW), POET(2, "sample"), sparse=True)
    assert_close(first.solve(np.ones(6)), np.linalg.solve(np.cov(NARROW.T), np.ones(6)))
    assert first.logdet() == pytest.approx(np.linalg.slogdet(np.cov(NARROW.T))[1])


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_the_determinant_of_a_tree_needs_no_wide_factor(free_memory):
    child = np.arange(1, 20_000)
    links = scipy.sparse.coo_array(
        (np.full(child.size, 0.2), (child, (child - 1) // 2)), (20_000,) * 2
    )
    result = fspd_xp.repair(links + links.T + scipy.sparse.eye_array(20_000))
    pivots = np.ones(20_000)
    for node in child[::-1]:
        pivots[(node - 1) // 2] -= 0.04 / pivots[node]
    free_memory(3e7)
    assert result.logdet() == pytest.approx(np.log(pivots).sum())
