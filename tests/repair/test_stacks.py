"""A stack gets what a loop would give."""

import pickle

import numpy as np
import pandas as pd
import pytest

import fspd_xp
from fspd_xp import FSPDWarning, _limits
from fspd_xp.simulate import sample
from tests import reference
from tests.repair.nearest import optimum
from tests.support import assert_close, caught, host

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


def stack(p=7):
    """Indefinite and healthy ones, with zeros, at unlike scales."""
    ill = [reference.indefinite(p, seed, density=0.7) * 10.0 ** (3 * seed - 6) for seed in range(5)]
    return np.stack([*ill, np.eye(p) + 0.1, np.ones((p, p))])


@pytest.fixture(autouse=True)
def several_batches(monkeypatch):
    monkeypatch.setattr(_limits, "STACK_ENTRIES", 600)
    monkeypatch.setattr(_limits, "STACK_ENTRIES_ON_DEVICE", 600)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("repair", {"mu": mu}) for mu in ("sf", "spectral", "frobenius", "inf", 1e8)),
        *((name, {"keep_diagonal": True, "eps": 0.05}) for name in ("repair", "nearest")),
        ("nearest", {}),
    ],
    ids=str,
)
def test_as_a_loop(on, name, options):
    given = stack()
    result = getattr(fspd_xp, f"{name}_stack")(on(given), **options)
    assert on.holds(result.matrix) and result.converged.all() and result.distance[:5].all()
    assert np.array_equal(host(result.matrix)[5], given[5])
    for k, (a, found) in enumerate(zip(given, np.asarray(result), strict=True)):
        alone = getattr(fspd_xp, name)(a, **options)
        assert_close(found, alone.matrix, 1e-6 if name == "nearest" else 1e-12)
        assert np.array_equal(found, found.T) and np.array_equal(found == 0, a == 0)
        ours = result.eps[k], result.distance[k], result.correlations_kept[k], result.alpha[k]
        theirs = alone.eps, alone.change.distance, alone.change.correlations_kept, alone.alpha
        assert ours == pytest.approx(theirs, rel=1e-5, nan_ok=True)
        assert result.min_eigenvalue[k] == pytest.approx(alone.min_eigenvalue, abs=1e-9 * alone.eps)


@pytest.mark.parametrize("function", [fspd_xp.repair_stack, fspd_xp.nearest_stack])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_floor_holds_also_for_odd_matrices(on, function, dtype):
    odd = [
        np.zeros((7, 7)),
        np.diag([-1.0, 1, 2, 3, 4, 5, 6]),
        np.diag([1e20, *range(1, 7)]),
    ]
    result = function(on(np.concatenate([stack(), odd]).astype(dtype)))
    matrices = np.asarray(result)
    assert matrices.dtype == dtype and np.isfinite(np.linalg.cholesky(matrices)).all()
    assert np.all(np.linalg.eigvalsh(matrices.astype(float))[:, 0] >= result.eps * (1 - 1e-6))


def test_the_bound_lies_just_below_the_optimum(monkeypatch):
    given = stack()[2:3]
    best = optimum.nearest(given[0], 0.05)[1]
    for size in (300, 3):  # in a batch, and by itself
        monkeypatch.setattr(_limits, "NEAREST_DENSE_UP_TO", size)
        result = fspd_xp.nearest_stack(given, eps=0.05)
        assert result.least_distance[0] <= best * (1 + 1e-6) <= result.distance[0] * (1 + 2e-6)
        assert result.distance[0] <= 1.01 * result.least_distance[0]


def test_rolling_windows_of_pandas():
    returns = pd.DataFrame(reference.returns(30, 8)).add_prefix("s")
    windows = returns.rolling(5).cov()
    as_array = fspd_xp.repair_stack(windows.to_numpy().reshape(-1, 8, 8)).matrix
    assert np.array_equal(as_array, fspd_xp.repair_stack(windows).matrix, equal_nan=True)
    result = pickle.loads(pickle.dumps(fspd_xp.repair_stack(windows.dropna())))
    assert result.labels == tuple(returns) and "26 matrices of 8 x 8" in repr(result)
    assert_close(result.matrix[-1], fspd_xp.repair(returns[-5:].cov()).matrix)
    assert fspd_xp.repair_stack([returns.cov()] * 2).labels == tuple(returns)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: a[0], "one matrix"),
        (lambda a: a[:, 1:], r"\(k, p, p\)"),
        (
            lambda a: a + np.triu(np.ones(7)) * (np.arange(7) == 4)[:, None, None] * 1e6,
            r"\[4\] is not sym",
        ),
        (lambda a: a * np.where(np.arange(7) == 6, np.inf, 1)[:, None, None], r"\[6\] has an inf"),
        (lambda a: a * np.where(np.arange(7) == 3, -1, 1)[:, None, None], r"\[3\].*positive diag"),
    ],
)
def test_bad_input_names_the_matrix(change, message):
    with pytest.raises(ValueError, match=message):
        fspd_xp.repair_stack(change(stack()), keep_diagonal=True)


def test_one_warning_for_all_and_a_pointer_from_repair():
    given = [[[1, r, 0], [r, 1, r], [0, r, 1]] for r in (0.1, 0.8, 0.9)]
    with pytest.warns(
        FSPDWarning, match=r"unit diagonal is lost in 2 \(first in matrix 1\)"
    ) as seen:
        fspd_xp.repair_stack(given)
    assert len(seen) == 1
    with pytest.warns(FSPDWarning, match="did not converge"):
        assert not fspd_xp.nearest_stack(stack(), max_iter=2).converged.all()
    with pytest.raises(ValueError, match="repair_stack"):
        fspd_xp.repair(given)


INDEFINITE = np.array([[1, 0.9, 0.1], [0.9, 1, 0.9], [0.1, 0.9, 1]])
STACK_REPAIRS = [fspd_xp.repair_stack, fspd_xp.nearest_stack]


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize("mend", STACK_REPAIRS)
def test_a_stack_reports_the_change_to_a_matrix_that_it_deferred(on, mend):
    stack = np.stack([np.eye(3), np.diag([1.0, 0.0, 2.0]), 1e-150 * INDEFINITE])
    result = mend(on(stack))
    moved = np.linalg.norm(host(result.matrix) - stack, axis=(1, 2))
    assert result.distance == pytest.approx(moved, rel=1e-9, abs=0)
    assert moved[1] > 0


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize("mend", STACK_REPAIRS)
def test_a_matrix_of_zeros_takes_the_scale_of_the_others(mend):
    result, said = caught(mend, np.stack([1e-8 * np.eye(3), np.zeros((3, 3)), 3e-8 * np.eye(3)]))
    assert_close(result.matrix[1], 2e-10 * np.eye(3), 1e-6)
    assert "all zero, so their scale is made up in 1 (first in matrix 1)" in said[0]


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize("keep_diagonal", [False, True])
@pytest.mark.parametrize(
    "pair", list(zip(STACK_REPAIRS, [fspd_xp.repair, fspd_xp.nearest], strict=True))
)
def test_a_stack_warns_where_its_matrix_alone_would(pair, keep_diagonal):
    rng = np.random.default_rng(0)
    for _ in range(25):
        x = rng.standard_normal((rng.choice([3, 5, 30]), 8)) * rng.lognormal(0, rng.random() * 2, 8)
        matrix = np.corrcoef(x.T) if rng.random() < 0.3 else np.cov(x.T)
        matrix *= np.abs(np.subtract.outer(range(8), range(8))) < rng.choice([2, 8])
        in_stack = caught(pair[0], [matrix], keep_diagonal=keep_diagonal)[1]
        alone = caught(pair[1], matrix, keep_diagonal=keep_diagonal)[1]
        assert bool(in_stack) == bool(alone), (in_stack, alone)


ROWS = sample("m1", 60, 10)


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize("mend", STACK_REPAIRS)
@pytest.mark.parametrize("window", ["rolling", "ewm"])
def test_moving_covariances_come_back_as_the_frame_that_they_were(mend, window):
    returns = pd.DataFrame(ROWS[:20, :4], pd.bdate_range("2021-01-04", periods=20), list("abcd"))
    moving = getattr(returns, window)(3).cov()
    result = pickle.loads(pickle.dumps(mend(moving)))
    frame = result.to_frame()
    pd.testing.assert_frame_equal(frame.isna(), moving.isna())
    pd.testing.assert_frame_equal(frame.dropna(), mend(moving.dropna()).to_frame())
    assert np.isnan(result.distance[0])
    assert "nan" not in repr(result)


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
def test_the_frame_of_an_array_has_a_level_for_the_matrix():
    frame = fspd_xp.repair_stack([np.eye(3), 2 * np.eye(3)]).to_frame()
    assert frame.index.names == ["matrix", None]
    assert_close(frame.loc[1].to_numpy(), 2 * np.eye(3))


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
@pytest.mark.parametrize(
    "pair", list(zip(STACK_REPAIRS, [fspd_xp.repair, fspd_xp.nearest], strict=True))
)
def test_variables_that_come_and_go_on_several_leading_axes(on, pair):
    mend_all, mend = pair
    returns = pd.DataFrame(reference.returns(18, 6))
    returns.iloc[:6, 1] = returns.iloc[14:, 4] = np.nan
    windows = returns.rolling(4).cov().to_numpy().reshape(3, 6, 6, 6)
    result = mend_all(on(windows))
    assert result.eps.shape == (3, 6) and "18 matrices" in repr(result)
    assert np.array_equal(np.isnan(np.asarray(result)), np.isnan(windows))
    for place in [(0, 4), (1, 4), (2, 5)]:
        has = np.ix_(*[~np.isnan(np.diag(windows[place]))] * 2)
        alone = mend(windows[place][has])
        assert_close(np.asarray(result)[place][has], alone.matrix, 1e-6)
        assert result.eps[place] == pytest.approx(alone.eps)
    windows[2, 1, 0, 2] = windows[2, 1, 2, 0] = np.nan
    with pytest.raises(ValueError, match=r"matrices\[2, 1\] has NaN"):
        mend_all(on(windows))
