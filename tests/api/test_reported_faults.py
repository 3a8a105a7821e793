"""Situations in which users of covariance libraries have met wrong numbers or needless errors."""

import os

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse

import fspd_xp
from fspd_xp import POET, FSPDWarning, Threshold, precision, simulate
from fspd_xp._backend import memory
from fspd_xp.sklearn import FSPDCovariance
from tests import reference
from tests.support import assert_close, python

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")
X = simulate.sample("m1", 50, 6)


def test_an_operand_in_another_order_is_aligned_aloud():
    result = fspd_xp.fspd(pd.DataFrame(X, columns=list("uvwxyz")))
    v = pd.Series(np.arange(6.0), list("uvwxyz"))
    with pytest.warns(FSPDWarning, match="another order"):
        assert_close(result.solve(v[::-1]), np.linalg.solve(result.matrix, v))


def test_poet_with_gaps_has_the_columns_own_variances(on):
    x = reference.returns(80, 10)
    x[np.random.default_rng(0).random(x.shape) < 0.4] = np.nan
    first = fspd_xp.regularize(on(x), POET(2), missing="pairwise")
    assert np.diag(first) == pytest.approx(np.nanvar(x, axis=0, ddof=1))


def test_thresholds_one_rounding_apart(on_each_path):
    x, grid = simulate.sample("m1", 30, 40), [0.2, 0.1 + 0.2, 0.3, 0.4]
    folds = np.arange(30) % 3
    wanted = reference.first_stage(x, "soft", reference.splits_of(folds), grid)[1]
    assert_close(
        fspd_xp.regularize(on_each_path(x), Threshold(grid=grid), cv=folds).cv.loss, wanted
    )


def test_a_singular_residual_beside_factors(on_sparse):
    first = fspd_xp.regularize(on_sparse(X), POET(2, "sample"), sparse=True)
    assert_close(first.solve(np.ones(6)), np.linalg.solve(np.cov(X.T), np.ones(6)))
    assert first.logdet() == pytest.approx(np.linalg.slogdet(np.cov(X.T))[1])


def test_a_small_eigenvalue_beside_huge_variances():
    scale = np.where(np.arange(20) % 6 == 1, 1e8, 1)
    truth = simulate.covariance("m1", 20)
    wanted = 1 / np.linalg.eigvalsh(np.linalg.inv(truth) / np.outer(scale, scale))[-1]
    found = fspd_xp.repair(truth * np.outer(scale, scale), eps=1e-3).min_eigenvalue
    assert found == pytest.approx(wanted, rel=1e-6)


def test_rows_with_gaps_are_scored_on_the_values_that_they_have():
    from scipy.stats import multivariate_normal

    fitted, rows = FSPDCovariance(missing="pairwise").fit(X), X[:5].copy()
    rows[0, 1] = rows[3, :4] = np.nan
    wanted = [
        multivariate_normal(fitted.location_[s], fitted.covariance_[np.ix_(s, s)]).logpdf(row[s])
        for row, s in zip(rows, ~np.isnan(rows), strict=True)
    ]
    assert fitted.score(rows) == pytest.approx(np.mean(wanted))


def test_a_notebook_shows_an_estimator_without_inverting_it():
    fitted = FSPDCovariance().fit(X)
    assert "FSPDCovariance" in fitted._repr_mimebundle_()["text/html"] and not fitted._cache


def test_the_index_that_arrow_keeps_for_pandas_is_no_column():
    import pyarrow as pa

    frame = pd.DataFrame(X, 7 * np.random.default_rng(0).permutation(50), list("uvwxyz"))
    assert_close(fspd_xp.fspd(pa.table(frame)).matrix, fspd_xp.fspd(X).matrix)


def test_splits_as_a_list_and_with_dropped_rows():
    from sklearn.model_selection import PredefinedSplit

    folds, x = np.arange(50) % 3, X.copy()
    x[4, 2], kept = np.nan, np.arange(50) != 4
    wanted = fspd_xp.fspd(X[kept], cv=folds[kept]).cv.loss
    for cv in (PredefinedSplit(folds), list(PredefinedSplit(folds).split())):
        assert_close(fspd_xp.fspd(x, cv=cv, missing="drop").cv.loss, wanted)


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


def test_variables_without_any_correlation_are_named():
    frame = pd.DataFrame(X * [1, 0, 1, 1, 0, 1], columns=list("uvwxyz"))
    with pytest.raises(ValueError, match=r"'v'.*'y'"):
        fspd_xp.repair(frame.corr())


def test_complex_data_is_not_told_to_drop_its_imaginary_part():
    with pytest.raises((TypeError, ValueError), match="imag"):
        fspd_xp.fspd(X * 1j)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (["S&P 500", "10y", "oil"], ["S.P.500", "X10y", "oil"]),
        ([7, 11, 12], ["7", "11", "12"]),
        (["a", "a", "b"], ["a", "a.1", "b"]),
    ],
)
def test_labels_that_were_mangled_on_one_side(rows, columns):
    a = np.cov(X[:, :3].T)
    with pytest.warns(FSPDWarning, match="matched by position"):
        assert np.array_equal(fspd_xp.repair(pd.DataFrame(a, rows, columns)).matrix, a)
    with pytest.raises(ValueError, match="cannot be matched"):
        fspd_xp.repair(pd.DataFrame(a, ["x", "y", "z"], columns))


def test_concord_on_the_scale_of_the_inverse():
    x = simulate.sample("m2", 3000, 20) * 5
    found = precision.concord(x, 1e-6, rescale=True, repair=False).matrix
    assert_close(found, np.linalg.inv(np.cov(x.T)), 0.02)


@pytest.mark.parametrize("version", [1, 2])
def test_the_memory_limit_of_a_jobs_own_cgroup(tmp_path, monkeypatch, version):
    job = tmp_path / ("memory" if version == 1 else "") / "slurm" / "job_7"
    (job / "step_0").mkdir(parents=True)
    files = ("limit_in_bytes", "usage_in_bytes") if version == 1 else ("max", "current")
    texts = ("9000", "5000", "total_inactive_file 30\ninactive_file 30")
    for name, text in zip((*files, "stat"), texts, strict=True):
        (job / f"memory.{name}").write_text(text)
    (tmp_path / "own").write_text(
        ("4:memory:" if version == 1 else "0::") + "/slurm/job_7/step_0\n"
    )
    monkeypatch.setattr(memory, "_CGROUP", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    assert memory.available() == 4030


def test_without_numbas_compiler():
    code = "import fspd_xp as f; print(f.fspd(f.simulate.sample('m1', 30, 1100)).matrix.sum())"
    found = python(code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert float(found) == pytest.approx(fspd_xp.fspd(simulate.sample("m1", 30, 1100)).matrix.sum())
