"""Dask, on worker processes that listen on the loopback interface."""

import contextlib
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import fspd_xp
from fspd_xp import POET, Threshold, simulate
from fspd_xp.cli import main
from tests import cupy_double
from tests.support import assert_close, real_cupy

pytestmark = pytest.mark.xdist_group("cluster")
X = simulate.sample("m1", 30, 1100)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize(
    "method", ["soft", "adaptive", "taper", POET(2), Threshold("scad", max_density=0.02)], ids=str
)
@pytest.mark.parametrize("sparse", [False, True])
def test_the_same_result_as_on_one_machine(client, method, sparse):
    before = tasks_run(client)
    spread, alone = (fspd_xp.fspd(X, method, sparse=sparse, client=c) for c in (client, None))
    assert tasks_run(client) > before + 3
    assert_close(spread.cv.loss, alone.cv.loss, 1e-12)
    assert_close(spread.matrix, alone.matrix)


def test_gaps_and_tall_data(client):
    gaps = np.where(np.eye(30, 200), np.nan, X[:, :200])
    for x in (gaps, simulate.sample("m1", 400, 30)):
        spread, alone = (fspd_xp.fspd(x, missing="pairwise", client=c) for c in (client, None))
        assert_close(spread.matrix, alone.matrix)


def test_the_command_line_takes_a_scheduler(client, tmp_path):
    np.save(tmp_path / "x.npy", X[:, :100])
    before, flags = tasks_run(client), ["--scheduler", client.scheduler.address]
    assert main(["fit", str(tmp_path / "x.npy"), "-o", str(tmp_path / "out.npy"), *flags]) == 0
    assert tasks_run(client) > before
    assert_close(np.load(tmp_path / "out.npy"), fspd_xp.fspd(X[:, :100]).matrix)


class DiesPartWay(WorkerPlugin):
    """Kills one worker process when it starts its second batch of tiles."""

    def __init__(self, pid):
        self.pid, self.started = pid, 0

    def transition(self, key, start, finish, **_):
        self.started += finish == "executing" and "run-" in key
        if self.started == 2 and os.getpid() == self.pid:
            os.kill(self.pid, signal.SIGKILL)


def test_a_worker_killed_part_way_changes_nothing(client):
    x, victim = simulate.sample("m1", 30, 4000), min(client.run(os.getpid).values())
    client.register_plugin(DiesPartWay(victim), name="dies")
    spread = fspd_xp.fspd(x, sparse=True, client=client)
    client.wait_for_workers(2)
    client.unregister_worker_plugin("dies")
    assert victim not in client.run(os.getpid).values()
    assert_close(spread.matrix, fspd_xp.fspd(x, sparse=True).matrix)


@pytest.mark.slow
def test_cupy_means_the_workers_gpus(client, on_cupy):
    if not real_cupy():
        with pytest.raises((ImportError, RuntimeError), match="CuPy is"):
            fspd_xp.fspd(X[:, :80], backend="cupy", client=client)
        client.restart()
        client.run(cupy_double.install)
    for method in ("soft", "adaptive", "band"):
        spread = fspd_xp.fspd(X[:, :80], method, backend="cupy", sparse=True, client=client)
        assert_close(spread.matrix, fspd_xp.fspd(X[:, :80], method).matrix)
    launches = client.run(lambda: cupy_double.gpu.launches).values()
    assert real_cupy() or any("bin_folds" in names for names in launches)


def test_an_adaptive_cluster_starts_its_workers(capsys):
    with (
        LocalCluster(
            n_workers=0, processes=False, protocol="tcp", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        with pytest.raises(ValueError, match="no workers"):
            fspd_xp.fspd(X, "poet", client=client)
        cluster.adapt(minimum=0, maximum=2, interval="100ms")
        assert_close(fspd_xp.fspd(X, "poet", client=client).matrix, fspd_xp.fspd(X, "poet").matrix)
    assert "waiting for the cluster" in capsys.readouterr().err


_WITHOUT_US = """
import asyncio, sys
from distributed import Scheduler, Worker
sys.modules["fspd_xp"] = None
async def serve():
    node = Worker(sys.argv[1], dashboard=False) if sys.argv[1:] else Scheduler(
        host="127.0.0.1", port=0, dashboard_address=None)
    async with node:
        print(node.address, flush=True)
        await node.finished()
asyncio.run(serve())
"""


@contextlib.contextmanager
def started(program, *arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen([sys.executable, "-c", program, *arguments], **pipes) as node:
        try:
            yield node.stdout.readline().strip()
        finally:
            node.kill()


@pytest.mark.slow
def test_only_the_workers_need_this_package():
    with started(_WITHOUT_US) as address, Client(address) as client:
        with started(_WITHOUT_US, address), pytest.raises(ImportError, match="on each worker"):
            fspd_xp.fspd(X, "poet", client=client)
        with started(_WITHOUT_US.replace('sys.modules["fspd_xp"] = None', ""), address):
            spread = fspd_xp.fspd(X, "poet", sparse=True, client=client)
    assert_close(spread.matrix, fspd_xp.fspd(X, "poet").matrix)
