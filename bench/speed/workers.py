"""A local Dask cluster on the loopback interface, whose workers have one thread each."""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple
from unittest import mock

import psutil
import scipy.sparse

import fspd_xp
from bench import data
from bench.report import timed
from bench.speed.measure import Bench
from bench.speed.nearest import linked

_CHROMOSOMES = 22


class _Work(NamedTuple):
    name: str
    make: Callable[[], Any]
    call: Callable[..., Any]


class _Run(NamedTuple):
    seconds: float
    client_share: float  # of the processor time of the client and the workers
    moved: float  # bytes on the interface, where each hop counts
    client_peak: float
    worker_peak: float
    input_size: float


def _genome(variants: int) -> Any:
    """A band of linkage, cut into chromosomes."""
    band = linked(variants)
    ends = [variants * k // _CHROMOSOMES for k in range(_CHROMOSOMES + 1)]
    blocks = [band[a:b, a:b] for a, b in pairwise(ends)]
    return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks, format="csr"))


def _loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return sum(each.bytes_sent for name, each in counters.items() if name.startswith("lo"))


def _as_client(bench: Bench, work: _Work, x: Any, address: str) -> _Run:
    """In a process of its own, apart from the scheduler. A first call warms the workers up."""
    from distributed import Client

    warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    with Client(address) as client:

        def workers_time() -> float:
            return sum(client.run(time.process_time).values())

        call = partial(work.call, x, client=client, backend=bench.backend, progress=False)
        call()
        theirs = workers_time()
        ours = time.process_time()
        moved = _loopback_bytes()
        seconds = timed(call)[0]
        moved = _loopback_bytes() - moved
        ours = time.process_time() - ours
        theirs = workers_time() - theirs
        of_host = Bench("numpy", bench.quick)
        worker_peak = max(client.run(of_host.peak).values())
    size = x.data.nbytes + x.indices.nbytes if scipy.sparse.issparse(x) else x.nbytes
    return _Run(seconds, ours / (ours + theirs), moved, of_host.peak(), worker_peak, size)


def _run(bench: Bench, work: _Work, x: Any, n_workers: int) -> _Run:
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    # Dask leaves its workers' settings of malloc and BLAS in our environment, where they would slow
    # the client and every later case.
    with mock.patch.dict(os.environ):
        cluster = LocalCluster(n_workers=n_workers, threads_per_worker=1, **options)
    with cluster, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_as_client, bench, work, x, cluster.scheduler_address).result()


def workers(bench: Bench) -> Iterator[tuple[str, ...]]:
    variants = bench.size(110_000)
    p = bench.size(40_000)
    works = [
        _Work(
            f"nearest, {_CHROMOSOMES} chromosomes with {variants:,} variants",
            partial(_genome, variants),
            partial(fspd_xp.nearest, eps=0.01, gap=0.02),
        ),
        _Work(
            f"soft, p = {p:,}",
            partial(fspd_xp.simulate.sample, "m1", 100, p),
            partial(fspd_xp.fspd, sparse=True),
        ),
        _Work(
            "auto, SRBCT",
            partial(data.table, "srbct_log_expression.csv"),
            partial(fspd_xp.fspd, method="auto", sparse=True),
        ),
    ]
    for work in works[:1] if bench.quick else works:
        x = work.make()
        two = _run(bench, work, x, 2)
        one = two if bench.quick else _run(bench, work, x, 1)
        alone = partial(work.call, x, backend=bench.backend, progress=False)
        alone()
        seconds = timed(alone)[0]
        yield (
            f"{work.name}: two workers, one, and no cluster",
            f"{two.seconds:.1f} s, {one.seconds:.1f} s and {seconds:.1f} s",
            f"{one.seconds / two.seconds:.2f}× and {seconds / two.seconds:.2f}× as fast",
        )
        yield "the client's share of the work", "with two workers", f"{two.client_share:.0%}"
        yield (
            "bytes moved",
            f"{two.moved / 1e6:.0f} MB",
            f"{two.moved / two.input_size:.1f}× the input",
        )
        yield "the client's peak memory", "the whole process", f"{two.client_peak / 1e6:.0f} MB"
        yield "a worker's peak memory", "the whole process", f"{two.worker_peak / 1e6:.0f} MB"
