"""A few pairs with little overlap must not decide for all the others."""

import numpy as np
import pytest

import fspd_xp
from tests import reference
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


def with_newcomers(seed, count=1, days=15):
    """Returns, in which the last columns list late, are wild, and start on a day of crisis."""
    x, rng = reference.returns(600, 25 + count, seed), np.random.default_rng(seed)
    x[-days] -= 0.04
    x[-days:, 25:] = 4 * x[-days:, 25:] + 0.02 * rng.normal(size=(days, count))
    x[:-days, 25:] = np.nan
    return x


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("method", ["soft", "adaptive", "sample", "poet"])
def test_the_old_columns_keep_their_risk(seed, count, method):
    x = with_newcomers(seed, count)
    alone = fspd_xp.fspd(x[:, :25], method).matrix
    together = fspd_xp.fspd(x, method, missing="pairwise").matrix[:25, :25]
    assert together.sum() == pytest.approx(alone.sum(), rel=0.1)
    assert np.diag(together) == pytest.approx(np.diag(alone), rel=0.1)


def test_every_backend_gives_way_alike(on):
    x = with_newcomers(0)
    result = fspd_xp.fspd(on(x), missing="pairwise", sparse=on.has_sparse)
    assert_close(np.asarray(result), fspd_xp.fspd(x, missing="pairwise").matrix)
    assert 25 in result.change.largest[0][:2]


def test_the_first_stage_is_still_that_of_pandas():
    x = with_newcomers(1, 2)
    assert_close(
        fspd_xp.regularize(x, "sample", missing="pairwise").matrix, reference.covariance(x)
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("days", [8, 20])
def test_auto_keeps_the_variances(seed, days):
    x = with_newcomers(seed, 1, days)
    result = fspd_xp.fspd(x, "auto", missing="pairwise")
    assert np.diag(result)[:25] == pytest.approx(np.var(x[:, :25], axis=0, ddof=1), rel=0.15)
