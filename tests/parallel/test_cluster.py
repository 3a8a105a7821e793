"""Dask, on worker processes that listen on the loopback interface."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import dask
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, LocalCluster, WorkerPlugin

import fspd_xp
from fspd_xp import POET, Band, Threshold, simulate
from fspd_xp._methods.blend import scorer
from fspd_xp._parallel import cluster, worker
from fspd_xp._repair.nearest import components
from fspd_xp.cli import main
from tests import cupy_double
from tests.support import EMULATED, assert_close, assert_promises, host, real_cupy

pytestmark = pytest.mark.xdist_group("cluster")
X = simulate.sample("m1", 30, 1100)


@contextlib.contextmanager
def local_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        # Dask gives up a worker that is absent 15 s after a death, even if it has died again since.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as nodes,
        Client(nodes) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_cluster() as client:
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


def genome(sizes=(1100, 40, 40, 1000, 7, 350, 400)):
    """Bands of all sizes, with their variables interleaved."""
    bands = [
        fspd_xp.regularize(simulate.sample("m1", 20, p, seed=k), Band(5), sparse=True).matrix
        for k, p in enumerate(sizes)
    ]
    order = np.random.default_rng(0).permutation(sum(sizes))
    return scipy.sparse.csr_array(scipy.sparse.block_diag(bands, format="csr"))[order][:, order]


def assert_as_near(spread, alone, a, gap=0.01, scale=None):
    """Each is valid, and within the gap of the other's bound."""
    assert spread.converged
    assert_promises(spread, host(a), scale)
    moved = np.linalg.norm(host(spread.matrix) - host(a))
    assert alone.change.least_distance <= moved <= (1 + gap) * alone.change.distance
    assert spread.change.least_distance <= alone.change.distance


@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
class TestComponents:
    @pytest.mark.parametrize("options", [{}, {"keep_diagonal": True}], ids=str)
    def test_nearest_sends_them_all(self, client, options, monkeypatch):
        a = genome((1100, 40, 40, 7, 350))
        alone = fspd_xp.nearest(a, eps=0.05, **options)
        for name in ("solve_large", "solve_blocks"):  # the workers keep theirs
            monkeypatch.setattr(components, name, None)
        spread = fspd_xp.nearest(a, eps=0.05, client=client, **options)
        assert_as_near(spread, alone, a, scale=np.sqrt(a.diagonal()) if options else None)
        if options:
            assert np.array_equal(spread.matrix.diagonal(), a.diagonal())

    def test_a_dense_matrix_with_fixed_entries_and_weights(self, client):
        a = genome((320, 12, 310)).toarray()
        fixed = (np.abs(a) < 0.02) & (a != 0)
        weights = np.linspace(1, 2, len(a))
        options = {"eps": 0.05, "fixed": fixed, "weights": weights}
        spread, alone = (fspd_xp.nearest(a, client=c, **options) for c in (client, None))
        assert fixed.any() and np.array_equal(spread.matrix[fixed], a[fixed])
        assert_close(spread.matrix, alone.matrix, 1e-3)

    def test_as_the_repair_of_a_fit(self, client, monkeypatch):
        positions = np.arange(700) + 1000 * (np.arange(700) >= 350)
        options = {"method": Band(4), "positions": positions, "sparse": True}
        alone = fspd_xp.fspd(X[:, :700], repair="nearest", **options)
        monkeypatch.setattr(components, "solve_large", None)
        spread = fspd_xp.fspd(X[:, :700], repair="nearest", client=client, **options)
        assert_as_near(spread, alone, fspd_xp.regularize(X[:, :700], **options).matrix)

    def test_from_the_command_line(self, client, tmp_path):
        a = genome((30, 20)).toarray()
        np.save(tmp_path / "a.npy", a)
        command = ["repair", str(tmp_path / "a.npy"), "--scheduler", client.scheduler.address]
        assert main(command) != 0  # the closed form has nothing to send
        before = tasks_run(client)
        assert main([*command, "--nearest", "-o", str(tmp_path / "out.npy")]) == 0
        assert tasks_run(client) > before
        assert_close(np.load(tmp_path / "out.npy"), fspd_xp.nearest(a).matrix, 1e-6)

    def test_each_worker_gets_one_without_waiting_to_steal_it(self, client):
        def started(dask_worker):
            events = [(entry[0], entry[1:3]) for entry in dask_worker.state.log]
            return {key for key, move in events if "run-" in key and move == ("ready", "executing")}

        a = genome((30, 20))
        for _ in range(5):
            before = client.run(started)
            fspd_xp.nearest(a, client=client)
            after = client.run(started)
            assert [len(after[each] - before[each]) for each in after] == [1, 1]

    def test_progress_counts_them(self, client, capsys):
        fspd_xp.nearest(genome((30, 20, 10)), client=client, progress=True)
        assert "0/3" in capsys.readouterr().err

    def test_a_killed_worker_costs_only_time(self, client):
        a = genome((1000,) * 4)
        whole = fspd_xp.nearest(a, gap=0.05, client=client)
        with a_dying_worker(client, at_task=1):
            again = fspd_xp.nearest(a, gap=0.05, client=client)
        assert (again.matrix != whole.matrix).nnz == 0

    def test_ctrl_c_stops_even_the_tasks_that_have_started(self, client, monkeypatch):
        def running():
            return sum(client.run(lambda dask_worker: dask_worker.state.executing_count).values())

        def interrupt(task):
            wait_until(lambda: running() == 2)
            time.sleep(0.3)
            raise KeyboardInterrupt

        monkeypatch.setattr(cluster, "_result", interrupt)
        client.run(never_converge, True)
        try:
            # The traceback keeps the futures alive, as it does in a notebook.
            with pytest.raises(KeyboardInterrupt) as kept:  # noqa: F841
                fspd_xp.nearest(genome((1000,) * 4), client=client)
            wait_until(lambda: not running() and not any(client.processing().values()))
        finally:
            client.run(never_converge, False)


def never_converge(on):
    from fspd_xp._repair.nearest import large

    if on:
        large.kept = large._Search.take_round
        large._Search.take_round = lambda *_: time.sleep(0.02)
    else:
        large._Search.take_round = large.kept


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def with_factors(n, p):
    rng = np.random.default_rng(0)
    x = simulate.sample("m1", n, p) + rng.normal(size=(n, 2)) @ rng.normal(size=(2, p))
    return x[:, rng.permutation(p)]


class TestFolds:
    @pytest.mark.slow
    @pytest.mark.parametrize("kind", ["plain", "gaps", "positions", "tall"])
    def test_auto_gives_the_same_answer(self, client, kind):
        x = with_factors(1200, 20) if kind == "tall" else with_factors(40, 450)
        options = {}
        if kind == "gaps":
            x = np.where(np.eye(40, 450), np.nan, x)
            options["missing"] = "pairwise"
        elif kind == "positions":
            options["positions"] = np.random.default_rng(0).random((450, 2))
        spread, alone = (fspd_xp.fspd(x, "auto", client=c, **options) for c in (client, None))
        assert_close([t.loss for t in spread.trials], [t.loss for t in alone.trials], 1e-7)
        assert_close(spread.matrix, alone.matrix, 1e-6)

    def test_they_go_out_once_and_are_let_go(self, client, monkeypatch):
        x = with_factors(40, 450)
        sent = []
        submit = client.submit

        def counted(function, *arguments, **options):
            if function is np.asarray:
                sent.append(arguments[0].nbytes)
            return submit(function, *arguments, **options)

        monkeypatch.setattr(client, "submit", counted)
        monkeypatch.setattr(scorer, "Layout", None)  # no fold is fitted here
        fspd_xp.fspd(x, "auto", client=client)
        assert 5 * x.nbytes <= sum(sent) <= 6.5 * x.nbytes  # five folds, and the estimate's parts
        wait_until(lambda: not any(client.run(lambda: len(worker._made)).values()))

    def test_a_killed_worker_costs_only_time(self, client):
        x = with_factors(40, 200)
        with a_dying_worker(client, at_task=12):
            spread = fspd_xp.fspd(x, "auto", client=client)
        assert_close(spread.matrix, fspd_xp.fspd(x, "auto").matrix, 1e-6)


class DiesPartWay(WorkerPlugin):
    """Kills one worker process when it starts one of our tasks."""

    def __init__(self, pid, at_task):
        self.pid, self.at_task, self.started = pid, at_task, 0

    def transition(self, key, start, finish, **_):
        self.started += finish == "executing" and "run-" in key
        if self.started == self.at_task and os.getpid() == self.pid:
            os.kill(self.pid, signal.SIGKILL)


@contextlib.contextmanager
def a_dying_worker(client, at_task=2):
    victim = min(client.run(os.getpid).values())
    client.register_plugin(DiesPartWay(victim, at_task), name="dies")
    yield
    client.wait_for_workers(2, timeout=60)
    client.unregister_worker_plugin("dies")
    assert victim not in client.run(os.getpid).values()


@pytest.mark.slow
def test_a_worker_killed_part_way_changes_nothing(client):
    x = simulate.sample("m1", 30, 4000)
    with a_dying_worker(client):
        spread = fspd_xp.fspd(x, sparse=True, client=client)
    assert_close(spread.matrix, fspd_xp.fspd(x, sparse=True).matrix)


def own_device(number):
    import cupy

    cupy.cuda.Device(number).use()


def bytes_on_devices():
    import cupy

    held = []
    for number in (0, 1):
        with cupy.cuda.Device(number):
            held.append(cupy.get_default_memory_pool().total_bytes())
    return held


@pytest.mark.skipif(not EMULATED, reason="this test needs cuda_on_cpu")
@pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
def test_each_worker_uses_its_own_gpu(on_cupy):
    """Each worker's thread is put on a device, as dask-cuda does by hiding the others."""
    with local_cluster() as client:
        addresses = sorted(client.nthreads())
        for number, address in enumerate(addresses):
            client.submit(own_device, number, workers=[address], pure=False).result()
        options = {"backend": "cupy", "client": client}
        a = genome((1000, 12, 12, 310))
        assert_as_near(fspd_xp.nearest(a, gap=0.05, **options), fspd_xp.nearest(a), a, 0.05)
        x = with_factors(30, 40)
        places = np.random.default_rng(0).random((40, 2))
        for more in ({}, {"positions": places, "sparse": True}):
            spread = fspd_xp.fspd(x, "auto", **options, **more)
            assert_close(spread.matrix, fspd_xp.fspd(x, "auto", **more).matrix, 1e-6)
        held = [client.run(bytes_on_devices, workers=[each])[each] for each in addresses]
    assert np.array_equal(np.array(held) > 0, np.eye(2))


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
        LocalCluster(n_workers=0, processes=False, protocol="tcp", dashboard_address=None) as nodes,
        Client(nodes) as client,
    ):
        with pytest.raises(ValueError, match="no workers"):
            fspd_xp.fspd(X, "poet", client=client)
        nodes.adapt(minimum=0, maximum=2, interval="100ms")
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
