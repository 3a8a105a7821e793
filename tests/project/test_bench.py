"""Every benchmark runs, at a small size. No time is judged here."""

import sys

import pytest

from bench.paper.command import COMMANDS
from bench.speed.command import CASES
from tests.support import data_file, run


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


def test_speed_on_cupy(on_cupy):
    from bench.speed.measure import Bench

    for name in ("script", "blockwise"):
        (row,) = CASES[name](Bench("cupy", quick=True))
        assert "×" in row[2]


def test_held_out_losses():
    assert len(table_of("heldout", "m2", "--splits", "1")) == 1


def test_one_command_lists_the_parts():
    listed = run(sys.executable, "-m", "bench")
    assert all(part in listed for part in ("speed", "heldout", "paper"))
