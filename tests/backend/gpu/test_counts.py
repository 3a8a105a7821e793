"""Few, large steps: the operations and waits of whole jobs, as the emulator counts them."""

import sys

import pytest

import fspd_xp
from bench.gpu import jobs
from bench.gpu.choices import CHOICES
from tests.support import run

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")


@pytest.mark.parametrize(
    ("name", "size", "operations", "waits"),
    [
        ("default", 1200, 500, 40),
        ("large", 3000, 900, 70),
        ("tall", 200_000, 600, 40),
        ("hard", 3000, 1100, 90),
        ("scad", 3000, 900, 70),
        ("adaptive", 3000, 1300, 70),
        ("poet", 700, 1200, 70),
        ("pairwise", 1500, 1500, 60),
        ("robust", 1200, 900, 70),
        ("auto", 700, 6000, 300),
        ("taper", 3200, 900, 60),
        ("nearest", 700, 12_000, 400),
        ("repair_stack", 300, 400, 20),
        ("nearest_stack", 20, 2500, 120),
    ],
)
def test_the_budgets(emulator, monkeypatch, name, size, operations, waits):
    monkeypatch.delenv("FSPD_XP_DATA", raising=False)
    make = jobs.JOBS[name][0]
    job = make(size)
    job.ours("cupy")  # the kernels' trials
    with emulator.measure() as seen:
        job.ours("cupy")
    assert seen["launches"] + seen["library_calls"] <= operations
    assert seen["syncs"] <= waits


def test_the_first_fit_loads_few_kernels(emulator, tmp_path):
    report = tmp_path / "report.md"
    run(
        sys.executable,
        "-m",
        "bench",
        "--backend",
        "cupy",
        "--counts",
        "default",
        "--output",
        report,
    )
    kernels = report.read_text("utf-8").splitlines()[-1].split("|")[-2]
    assert 0 < int(kernels) <= 50


def test_the_report_for_a_user_without_the_data(emulator, tmp_path, monkeypatch):
    monkeypatch.delenv("FSPD_XP_DATA", raising=False)
    report = tmp_path / "report.md"
    names = ["default", "taper", "nearest", "choices"]
    run(sys.executable, "-m", "bench", "--backend", "cupy", "--quick", *names, "--output", report)
    text = report.read_text("utf-8")
    assert "simulated" in text and "emulated" in text
    ratios = [row.count("×") for row in text.splitlines() if row.endswith(("× |", "- | - |"))]
    assert ratios == [2, 2, 1] + [1] * len(CHOICES)


def counted(emulator, work):
    """The operations and the synchronisations of a second call."""
    work()
    with emulator.measure() as seen:
        work()
    return seen["launches"] + seen["library_calls"], seen["syncs"]


def test_a_kept_factor_whitens_in_few_steps(emulator, on_cupy):
    x = on_cupy(fspd_xp.simulate.sample("m1", 100, 5000))
    result = fspd_xp.fspd(x, fspd_xp.POET(10, fspd_xp.Taper(20)), sparse=True)
    gaussian = fspd_xp.Gaussian(result)
    operations, waits = counted(emulator, lambda: gaussian.whiten(x))
    assert operations <= 300 and waits <= 3


def test_a_batch_of_data_sets_takes_few_steps(emulator, on_cupy):
    x = on_cupy(fspd_xp.simulate.sample("m1", 400 * 80, 40).reshape(400, 80, 40))
    operations, waits = counted(emulator, lambda: fspd_xp.fspd_stack(x))
    assert operations <= 600 and waits <= 40
