"""Memory, threads, interrupts and progress."""

import os
import signal
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fspd_xp
from fspd_xp import POET, Band, simulate
from fspd_xp._backend import memory
from fspd_xp._methods.threshold import binning
from tests.support import assert_close, python

X = simulate.sample("m1", 40, 2500)


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.fixture
def on_each_batch(monkeypatch):
    """Call a function whenever a batch of tiles is binned."""
    monkeypatch.setattr("fspd_xp._limits.SCREEN_FROM", np.inf)
    fspd_xp.fspd(X, sparse=True)  # loads every library
    honest = binning._bin_strip

    def install(function):
        monkeypatch.setattr(binning, "_bin_strip", lambda *a: (function(), honest(*a))[1])

    with threadpool_limits(2):
        yield install


@pytest.mark.slow
@pytest.mark.parametrize("method", ["soft", "adaptive", Band(max_width=30), POET(2)], ids=str)
def test_sparse_never_holds_a_square_array(method):
    fspd_xp.fspd(X, method, sparse=True)
    x = simulate.sample("m1", 100, 8000)
    tracemalloc.start()
    result = fspd_xp.fspd(x, method, sparse=True, n_jobs=2)
    result.solve(np.ones(8000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 8000**2 / 3


def test_memory_mapped_input(tmp_path):
    np.save(tmp_path / "x.npy", X[:, :300])
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    assert np.array_equal(fspd_xp.fspd(mapped).matrix, fspd_xp.fspd(X[:, :300]).matrix)


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_n_jobs_bounds_the_threads(on_each_batch, n_jobs):
    seen = set()
    on_each_batch(lambda: seen.add((threading.get_ident(), max(blas_threads()))))
    fspd_xp.fspd(X, sparse=True, n_jobs=n_jobs)
    assert min(n_jobs, 2) <= len(seen) <= n_jobs and {blas for _, blas in seen} == {1}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_the_default_respects_the_cpu_affinity(on_each_batch):
    seen, cores = set(), os.sched_getaffinity(0)
    on_each_batch(lambda: seen.add(threading.get_ident()))
    os.sched_setaffinity(0, {min(cores)})
    try:
        fspd_xp.fspd(X, sparse=True)
    finally:
        os.sched_setaffinity(0, cores)
    assert len(seen) == 1


def test_an_interrupt_stops_the_work_and_restores_blas(on_each_batch):
    batches, before = [], blas_threads()

    def interrupt_once():
        batches.append(None)
        if len(batches) == 3:
            os.kill(os.getpid(), signal.SIGINT)

    on_each_batch(interrupt_once)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        fspd_xp.fspd(
            simulate.sample("m1", 40, 20_000), fspd_xp.Threshold(grid=[0.5]), sparse=True, n_jobs=2
        )
    signal.signal(signal.SIGINT, handler)
    assert len(batches) < 16  # of over 200
    assert blas_threads() == before
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("fspd_xp")]


def test_calls_from_several_threads_at_once():
    cases = [
        (X[:, : 1100 + 50 * i], name) for i, name in enumerate(["soft", "adaptive", "band"] * 2)
    ]
    alone = [fspd_xp.fspd(*case).matrix for case in cases]
    with threadpool_limits(2), ThreadPoolExecutor(6) as pool:
        before = blas_threads()
        for result, wanted in zip(pool.map(lambda c: fspd_xp.fspd(*c), cases), alone, strict=True):
            assert_close(result.matrix, wanted)
        assert blas_threads() == before


def test_the_progress_bar_shows_on_request_and_not_in_a_log(capsys):
    fspd_xp.fspd(X[:, :100])
    assert capsys.readouterr().err == ""
    fspd_xp.fspd(X[:, :100], progress=True)
    assert "cross-validation" in capsys.readouterr().err


def test_progress_auto_makes_a_bar_on_a_terminal(monkeypatch):
    bars = []
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("tqdm.auto.tqdm.close", lambda bar: bars.append(bar.desc))
    fspd_xp.fspd(X[:, :100])
    assert "cross-validation" in bars


def test_a_small_problem_loads_nothing_heavy():
    loaded = python(
        "import sys, fspd_xp; fspd_xp.fspd(fspd_xp.simulate.sample()); print(*sys.modules)"
    )
    heavy = {"numba", "cupy", "pandas", "sklearn", "matplotlib", "dask", "pyarrow"}
    assert "fspd_xp" in loaded.split() and not heavy & set(loaded.split())


@pytest.mark.filterwarnings("ignore:The repair deserves")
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
