"""missing="fill"."""

import numpy as np
import pandas as pd
import pytest

import fspd_xp
from tests import reference
from tests.support import assert_close, caught, host, noise

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


def correlations(matrix):
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def test_a_few_scattered_gaps_get_the_mean(on):
    x = reference.returns(80, 12)
    x[np.arange(48), np.arange(48) % 12] = np.nan
    frame, result = pd.DataFrame(x), fspd_xp.regularize(on(x), "sample", missing="fill")
    wanted = frame.fillna(frame.mean()).corr() * np.outer(frame.std(), frame.std())
    assert_close(np.asarray(result), wanted.to_numpy())
    assert result.gaps_filled == 48 and "48 filled in" in repr(result)


@pytest.mark.parametrize("share", [0.1, 0.6])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_it_is_semidefinite_with_each_columns_own_variance(on, share, dtype):
    x = (reference.returns(40, 50) * np.logspace(-2, 2, 50)).astype(dtype)
    x[3:][np.random.default_rng(0).random((37, 50)) < share] = np.nan
    matrix = np.asarray(fspd_xp.regularize(on(x), "sample", missing="fill"))
    assert matrix.dtype == dtype
    assert np.diag(matrix) == pytest.approx(np.nanvar(x, axis=0, ddof=1), rel=1e-4)
    assert np.linalg.eigvalsh(correlations(matrix.astype(float)))[0] > -100 * np.finfo(dtype).eps


@pytest.mark.parametrize("p", [4, 40, 600])
def test_a_short_history_keeps_its_correlations(p):
    rng = np.random.default_rng(0)
    x = 1.5 * rng.normal(size=(500, 1)) + rng.normal(size=(500, p))  # correlations of 0.69
    x[:, 1], x[:400, :2] = rng.normal(size=500), np.nan
    found = correlations(fspd_xp.regularize(x, "sample", missing="fill").matrix)
    # The mean would leave 0.31. The standard error on 100 rows is 0.05, and 0.1 around zero.
    assert found[0, 2:].mean() == pytest.approx(0.69, abs=0.1) and abs(found[1, 2:]).max() < 0.2


@pytest.mark.parametrize("method", ["soft", "adaptive", "taper", "poet", "eigen"])
def test_tuning_sees_one_complete_table(on, method):
    x = reference.returns(43, 20)
    x[np.arange(40), np.arange(40) % 20] = np.nan
    frame = pd.DataFrame(x)
    whole = frame.fillna(frame.mean())
    wanted = fspd_xp.fspd(whole * frame.std() / whole.std(), method).matrix
    assert_close(np.asarray(fspd_xp.fspd(on(x), method, missing="fill")), wanted)


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize("method", ["soft", "taper", "poet", "eigen", "auto"])
def test_filling_names_a_pair_that_was_never_seen_together(method):
    x = noise(100, 1, seed=1) + noise(100, 5)
    x[:50, 0] = x[50:, 1] = np.nan
    result, said = caught(fspd_xp.fspd, x, method, missing="fill")
    assert sum("such as (0, 1)" in text for text in said) == 1
    assert result.thin_pairs == 1


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
def test_filling_says_how_much_it_weakens_the_correlations(on):
    x = noise(1000, 1, seed=1) + noise(1000, 6)  # correlations of a half
    x[noise(1000, 6, seed=2) > 0] = np.nan
    result, said = caught(fspd_xp.fspd, on(x), "sample", missing="fill")
    kept = np.mean(host(result.matrix)[np.triu_indices(6, 1)]) / np.nanvar(x) / 0.5
    assert float(said[0].split("about ")[1].split("%")[0]) == pytest.approx(100 * kept, abs=5)
    few = np.where(noise(1000, 6, seed=3) > 1.5, np.nan, noise(1000, 1) + noise(1000, 6, seed=4))
    assert not caught(fspd_xp.fspd, few, "sample", missing="fill")[1]
