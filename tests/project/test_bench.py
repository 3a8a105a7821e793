"""Every benchmark runs, at a small size. No time is judged here."""

import sys
import warnings

import numpy as np
import pytest

import fspd_xp
from bench.paper.command import COMMANDS
from bench.speed.command import CASES
from tests import reference
from tests.support import ROOT, assert_close, data_file, run

pytestmark = pytest.mark.slow


def table_of(*arguments):
    rows = [
        row for row in run(sys.executable, "-m", "bench", *arguments).splitlines() if row[:1] == "|"
    ]
    assert len({row.count("|") for row in rows}) == 1 and "nan" not in "".join(rows)
    return rows[2:]


@pytest.mark.parametrize("name", sorted(set(COMMANDS) - {"figure"}))
def test_the_papers_tables(name):
    files = {"voice": "lsvt_features.csv", "portfolio": "dow_jones_prices.csv"}
    path = [data_file(files[name])] if name in files else []
    assert len(table_of("paper", name, *path, "--quick")) >= 2


def test_the_papers_figure(tmp_path):
    run(sys.executable, "-m", "bench", "paper", "figure", "--quick", "--output", tmp_path / "f.png")
    assert (tmp_path / "f.png").stat().st_size > 10_000


def test_speed(tmp_path):
    assert len(table_of("speed", "--quick", "--plot", tmp_path / "f.png")) >= len(CASES)
    assert (tmp_path / "f.png").stat().st_size > 10_000


def test_portfolios():
    data_file("sp500_returns.npz")
    assert len(table_of("portfolios", "--quick")) == 5


def test_against_another_checkout():
    assert len(table_of("against", ROOT, "first")) == 1


def test_speed_on_cupy(on_cupy):
    from bench.speed.measure import Bench

    for name in ("script", "blockwise"):
        (row,) = CASES[name](Bench("cupy", quick=True))
        assert "×" in row[2]


def test_the_plain_scripts_give_our_answers():
    from bench.gpu import jobs

    stack = jobs.repair_stack(5)
    taper = jobs.taper(300)
    with warnings.catch_warnings(action="ignore", category=fspd_xp.FSPDWarning):
        assert_close(stack.plain(np), stack.ours("numpy").matrix, 1e-9)
        for plain, ours in zip(taper.plain(np), taper.ours("numpy"), strict=True):
            assert_close(plain, ours, 1e-6)


def test_held_out_losses():
    assert len(table_of("heldout", "m2", "--splits", "1", "--without", "lasso")) == 1
    assert len(table_of("large", "m1", "-p", "40")) == 1


@pytest.mark.parametrize("n", [30, 300])
def test_the_peers(n):
    from sklearn.covariance import LedoitWolf

    from bench import large, peers

    x = 100 * reference.returns(n + 300, 90)
    train, test = x[:n] - x[:n].mean(axis=0), x[n:]
    linear = peers.gaussian_loss(LedoitWolf().fit(train).covariance_, test)
    assert large._ledoit_wolf(train, test) == pytest.approx(linear)
    # One strong factor is where nonlinear shrinkage is known to beat the linear kind.
    assert peers.gaussian_loss(peers.nonlinear_shrinkage(train), test) < linear
    diagonal = peers.gaussian_loss(np.diag(train.var(axis=0)), test)
    assert peers.gaussian_loss(peers.lasso(train), test) < diagonal
    assert peers.gaussian_loss(peers.factor_analysis(train), test) < diagonal
    twice = np.r_[train, train[:3] + 1e-3]
    assert peers.gaussian_loss(peers.nonlinear_shrinkage(twice), test) < linear


def test_one_command_lists_the_parts():
    listed = run(sys.executable, "-m", "bench")
    assert all(part in listed for part in ("speed", "heldout", "paper"))
