"""The closed-form repair."""

import dataclasses

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import fspd_xp
from fspd_xp import FSPDWarning, simulate
from fspd_xp._linalg import spectrum
from tests import reference
from tests.support import assert_close, assert_promises, host

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


@pytest.mark.parametrize("mu", ["sf", "spectral", "frobenius", "inf", 7.5])
@pytest.mark.parametrize("p", [12, 650])
def test_matches_the_formulas(on, mu, p):
    a = reference.indefinite(p, density=6 / p)
    for given in (a, scipy.sparse.csr_array(a)):
        result = fspd_xp.repair(on(given), eps=0.05, mu=mu)
        assert hasattr(result.matrix, "nnz") == (given is not a and on.has_sparse)
        assert_close(result.matrix, reference.repair(a, 0.05, mu))
        assert_promises(result, a)
        assert result.min_eigenvalue == pytest.approx(np.linalg.eigvalsh(a)[0], abs=1e-9)


@pytest.mark.parametrize("mu", ["sf", "spectral", "inf"])
@pytest.mark.parametrize("seed", range(10))
def test_theorem_1_the_spectral_distance_is_eps_less_the_smallest_eigenvalue(mu, seed):
    a = reference.indefinite(20 + seed, seed)
    moved = np.linalg.norm(fspd_xp.repair(a, eps=0.02, mu=mu).matrix - a, 2)
    assert moved == pytest.approx(0.02 - np.linalg.eigvalsh(a)[0], rel=1e-9)


def test_the_frobenius_target_minimises_the_frobenius_distance():
    a = np.diag([-0.5, 0.2, 1, 3])
    best = scipy.optimize.minimize_scalar(
        lambda mu: np.linalg.norm(reference.repair(a, 0.01, mu) - a), bounds=(0.1, 9)
    )
    assert fspd_xp.repair(a, eps=0.01, mu="frobenius").mu == pytest.approx(best.x, abs=1e-4)


def test_a_healthy_matrix_comes_back_as_an_equal_copy():
    a = simulate.covariance("m2", 40)
    for options in ({}, {"keep_diagonal": True}, {"blockwise": True}):
        result = fspd_xp.repair(a, **options)
        assert np.array_equal(result.matrix, a) and not np.shares_memory(result.matrix, a)
        assert (result.alpha, result.mu) == (1, None)


def test_a_second_repair_changes_nothing():
    once = fspd_xp.repair(reference.indefinite(30), eps=0.01)
    assert np.array_equal(fspd_xp.repair(once, eps=0.01).matrix, once.matrix)


def test_the_default_floor_follows_the_median_positive_variance():
    assert fspd_xp.repair(np.diag([-5.0, 0, 2, 4, 900])).eps == pytest.approx(0.04)


def test_keep_diagonal_shrinks_the_correlations(on):
    scale = np.logspace(-3, 3, 15)
    a = reference.indefinite(15) * np.outer(scale, scale)
    outer = np.sqrt(np.outer(np.diag(a), np.diag(a)))
    result = np.asarray(fspd_xp.repair(on(a), keep_diagonal=True))
    assert np.array_equal(np.diag(result), np.diag(a))
    assert_close(result / outer, reference.repair(a / outer, 0.01, 1.0))


def test_a_floor_above_the_target_shifts_the_diagonal_and_warns():
    a = 1e-4 * reference.indefinite(10)
    with pytest.warns(FSPDWarning, match="diagonal was shifted"):
        result = fspd_xp.repair(a, eps=0.01)
    assert_close(result.matrix, reference.repair(a, 0.01, "inf"))


def test_verify_says_how_the_floor_was_established():
    small, large = (reference.indefinite(p, density=4 / p) for p in (700, 2100))
    assert fspd_xp.repair(small).verified == "cholesky"
    assert fspd_xp.repair(small, verify=False).verified == "lobpcg"
    assert fspd_xp.repair(large).verified == "lobpcg"
    assert fspd_xp.repair(large, verify=True).verified == "cholesky"


def test_verification_catches_an_eigensolver_that_is_wrong(on, monkeypatch):
    honest = spectrum.Spectrum._by_lobpcg

    def lies(*arguments):
        found = honest(*arguments)
        return dataclasses.replace(found, value=found.value + 0.05 * arguments[0].matrix.norm)

    monkeypatch.setattr(spectrum.Spectrum, "_by_lobpcg", lies)
    a = reference.indefinite(650, density=0.01)
    assert_promises(fspd_xp.repair(on(a)), a)


def test_precomputed_tells_a_matrix_from_square_data(on):
    a, x = reference.indefinite(20), simulate.sample("m1", 20, 20)
    assert_close(fspd_xp.fspd(on(a)).matrix, fspd_xp.repair(a).matrix)
    assert fspd_xp.fspd(on(x)).cv is not None
    assert fspd_xp.fspd(on(a), precomputed=False).cv is not None
    with pytest.raises(ValueError, match="matrix or data"):
        fspd_xp.fspd(on(a + 1e-4 * x))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_symmetrize(on, form):
    a = reference.indefinite(15)
    b = a + np.triu(reference.indefinite(15, seed=1), 1)
    smaller = np.where(np.abs(b) < np.abs(b.T), b, b.T)
    cases = {"upper": (np.triu(a), a), "lower": (np.tril(a), a), "min": (b, smaller)}
    for rule, (given, meant) in (cases | {"average": (b, (b + b.T) / 2)}).items():
        result = fspd_xp.repair(on(form(given)), symmetrize=rule, eps=0.01)
        assert_close(result.matrix, reference.repair(meant, 0.01))
        with pytest.raises(ValueError, match=r"not symmetric: entry \(\d+, \d+\).*symmetrize"):
            fspd_xp.repair(on(form(given)))


@pytest.mark.parametrize("decimals", [3, 4, 6, 10])
def test_the_rounding_of_a_printed_file_is_not_asymmetry(on, decimals):
    a = np.round(reference.indefinite(8, density=1) + 2 * np.eye(8), decimals)
    printed = a.copy()
    printed[1, 5] += 10.0**-decimals
    assert_close(fspd_xp.repair(on(printed)).matrix, fspd_xp.repair(a).matrix, 10.0**-decimals)


@pytest.mark.parametrize("kind", ["coo", "csc", "lil", "dia", "bsr", "dok"])
def test_every_scipy_format_gives_csr(kind):
    a = reference.indefinite(12)
    result = fspd_xp.repair(scipy.sparse.coo_matrix(a).asformat(kind), eps=0.01)
    assert isinstance(result.matrix, scipy.sparse.csr_array)
    assert_close(result.matrix, reference.repair(a, 0.01))


def test_unsorted_and_repeated_entries_are_summed_in_a_copy():
    given = scipy.sparse.csr_array(([1.0, 1, 1, 1, 2], [1, 0, 1, 1, 0], [0, 3, 5]), shape=(2, 2))
    result = fspd_xp.repair(given, eps=0.01)
    assert_close(result.matrix, reference.repair(np.array([[1.0, 2], [2, 1]]), 0.01))
    assert given.indices.tolist() == [1, 0, 1, 1, 0]


def test_variances_too_far_apart_fail_and_name_the_way_out(on):
    x = simulate.sample("m1", 20, 30) * np.logspace(-9, 10, 30)
    with pytest.raises(ValueError, match="standardize=True"):
        fspd_xp.fspd(on(x))
    np.linalg.cholesky(host(fspd_xp.fspd(on(x), standardize=True).matrix))
