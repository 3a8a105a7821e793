"""Gaps in the data, against pandas."""

import numpy as np
import pandas as pd
import pytest

import fspd_xp
from fspd_xp import POET, FSPDWarning, simulate
from tests import reference
from tests.support import assert_close, assert_promises

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


def with_gaps(n, p, share=0.15):
    x = simulate.sample("m1", n, p) + 1e3
    return np.where(np.random.default_rng(0).random((n, p)) < share, np.nan, x)


def test_the_reference_is_pandas_pairwise_covariance():
    x = with_gaps(12, 30, share=0.6)
    assert_close(reference.covariance(x), pd.DataFrame(x).cov().fillna(0).to_numpy(), 1e-10)


@pytest.mark.parametrize("name", ["soft", "hard", "scad", "band", "taper"])
def test_pairwise_equals_pandas_also_in_the_folds(on, small_tiles, name):
    x, folds = with_gaps(60, 45), np.arange(60) % 3
    result = fspd_xp.regularize(on(x), name, cv=folds, missing="pairwise")
    expected = reference.first_stage(x, name, reference.splits_of(folds))
    for found, wanted in zip((*result.cv, result.matrix), expected, strict=True):
        assert_close(found, wanted, 1e-9)


@pytest.mark.parametrize(
    "method", ["soft", "adaptive", "taper", fspd_xp.POET(1), "sample"], ids=str
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_promises_hold_with_gaps(on, method, dtype):
    x, options = on(with_gaps(40, 30).astype(dtype)), {"missing": "pairwise"}
    result = fspd_xp.fspd(x, method, sparse=on.has_sparse, **options)
    assert_promises(result, fspd_xp.regularize(x, method, **options).matrix)


@pytest.mark.parametrize("method", ["adaptive", fspd_xp.POET(2)], ids=str)
def test_a_row_of_gaps_changes_nothing(method):
    x, folds = simulate.sample("m1", 30, 20), np.arange(31) % 3
    padded = fspd_xp.fspd(np.vstack([x, np.full(20, np.nan)]), method, cv=folds, missing="pairwise")
    assert_close(padded.matrix, fspd_xp.fspd(x, method, cv=folds[:30]).matrix)


def test_pairs_that_never_meet_are_reported(on):
    x = simulate.sample("m1", 40, 5)
    x[:20, 1], x[19:, 3] = np.nan, np.nan
    with pytest.warns(FSPDWarning, match=r"1 pair.*\(1, 3\)"):
        result = fspd_xp.regularize(on(x), "sample", missing="pairwise")
    assert result.thin_pairs == 1 and "1 pairs with too little overlap" in repr(result)
    assert_close(result.matrix, reference.covariance(x))


def test_drop_reports_its_rows_and_keeps_the_folds_in_step(on):
    x, folds = with_gaps(60, 10, share=0.02), np.arange(60) % 3
    whole = ~np.isnan(x).any(axis=1)
    result = fspd_xp.fspd(on(x), cv=folds, missing="drop")
    assert result.rows_dropped == np.sum(~whole) > 0 and "rows dropped" in repr(result)
    assert_close(result.matrix, fspd_xp.fspd(x[whole], cv=folds[whole]).matrix)


def test_too_many_gaps(on):
    with pytest.raises(ValueError, match=r'leaves 0 of 20 rows.*missing="pairwise"'):
        fspd_xp.fspd(on(with_gaps(20, 90)), missing="drop")
    x = with_gaps(20, 5)
    x[1:, 2] = np.nan
    with pytest.warns(fspd_xp.FSPDWarning, match="fewer than two values in column 2"):
        fspd_xp.fspd(on(x), missing="pairwise")


def test_poet_with_gaps_has_the_columns_own_variances(on):
    x = reference.returns(80, 10)
    x[np.random.default_rng(0).random(x.shape) < 0.4] = np.nan
    first = fspd_xp.regularize(on(x), POET(2), missing="pairwise")
    assert np.diag(first) == pytest.approx(np.nanvar(x, axis=0, ddof=1))
