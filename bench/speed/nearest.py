"""The nearest matrix: how near, how long and in how much memory."""

from __future__ import annotations

import functools
import itertools
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import fspd_xp
from bench import data
from bench.report import timed
from bench.speed.measure import Bench

_EPS = 0.01


def _measure(bench: Bench, make: Callable[[], Any], options: dict[str, Any]) -> tuple[Any, ...]:
    """In a new process: the result's change, the seconds of two calls, and the memory."""
    warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    there = bench.put(make())
    before = bench.peak(reset=True)
    call = partial(fspd_xp.nearest, there, eps=_EPS, **options)
    first, result = timed(call, bench.device.synchronize)
    change = result.change
    peak = bench.peak()
    del result
    again = first if bench.quick or first > 60 else timed(call, bench.device.synchronize)[0]
    return change, again, first, peak, peak - before


def _run(bench: Bench, make: Callable[[], Any], **options: Any) -> tuple[Any, float, float, str]:
    if bench.quick:
        change, seconds, first, peak, added = _measure(bench, make, options)
    else:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            change, seconds, first, peak, added = pool.submit(
                _measure, bench, make, options
            ).result()
    above = change.distance / change.least_distance - 1 if change.distance else 0
    text = (
        f"moved {change.distance:.4g}, {above:.2%} above the bound; {seconds:.1f} s "
        f"(first call {first:.1f} s); {peak / 1e9:.2f} GB"
    )
    return change, seconds, added, text


def _thresholded(load: Callable[[], np.ndarray], value: float, p: int | None) -> Any:
    x = load()[:, :p].astype(float)
    x /= x.std(axis=0, ddof=1)
    return fspd_xp.regularize(x, fspd_xp.Threshold(value=value), sparse=True).matrix


def _invalid(p: int) -> np.ndarray:
    return np.load(data.path("invalid_correlation_3250.npz"))["matrix"][:p, :p]


def linked(p: int) -> Any:
    x = data.linked_genotypes(300, p)
    x /= x.std(axis=0, ddof=1)
    return fspd_xp.regularize(x, fspd_xp.Band(50), sparse=True, precomputed=False).matrix


def linkage(bench: Bench) -> Iterator[tuple[str, ...]]:
    p = 320 if bench.quick else None
    band = partial(data.banded_correlation, p)
    for name, make, options in (
        ("chr22 banded at 50", band, {}),
        ("the same with `keep_diagonal`, `gap=0.02`", band, {"keep_diagonal": True, "gap": 0.02}),
        (
            "chr22 soft at 0.19, `gap=0.02`",
            partial(_thresholded, data.genotypes, 0.19, p),
            {"gap": 0.02},
        ),
    )[: 1 if bench.quick else None]:
        a = make()
        (product,) = bench.medians(partial(a.__matmul__, np.ones((a.shape[0], 64))))
        _, seconds, _, text = _run(bench, make, **options)
        closed = fspd_xp.repair(a, eps=_EPS, keep_diagonal="keep_diagonal" in options).change
        text += f"; `repair` moves {closed.distance:.4g}"
        yield f"nearest, {name}", text, f"{seconds / product:,.0f} products"


def cluster(bench: Bench) -> Iterator[tuple[str, ...]]:
    a = data.banded_correlation(700 if bench.quick else None)
    there = fspd_xp.nearest(bench.put(a), eps=_EPS).matrix
    works = [partial(fspd_xp.repair, m, eps=2 * _EPS) for m in (there, bench.put(a))]
    ours, usual = bench.medians(*works, rounds=1)
    name = "repair of that answer to a higher floor, against that of its input"
    yield name, f"{ours:.1f} s and {usual:.2f} s", f"{ours / usual:.0f}× the time"


def high_rank(bench: Bench) -> Iterator[tuple[str, ...]]:
    load = partial(data.table, "srbct_log_expression.csv")
    make = partial(_thresholded, load, 0.3, 340 if bench.quick else None)
    change, seconds, _, text = _run(bench, make, gap=0.02)
    for steps in itertools.count(12, 4):  # the dense solver, stopped as soon as it is as near
        slow, found = timed(partial(fspd_xp.nearest, make(), eps=_EPS, tol=1e-8, max_iter=steps))
        if found.change.distance <= change.distance or bench.quick:
            break
    name = "nearest, SRBCT soft at 0.3, `gap=0.02`, against ADMM"
    yield name, f"{text}; ADMM {slow:.0f} s", f"{slow / seconds:.1f}× faster"


def dense(bench: Bench) -> Iterator[tuple[str, ...]]:
    make = partial(_invalid, p := 400 if bench.quick else 3250)
    _, seconds, added, text = _run(bench, make, keep_diagonal=True)
    (unit,) = bench.medians(partial(bench.device.eigvalsh, bench.put(make())), rounds=3)
    ratios = f"{seconds / unit:.1f} `eigvalsh`; adds {added / 8 / p**2:.1f} p × p arrays"
    yield f"nearest, a dense {p:,}² with `keep_diagonal`", text, ratios


def long_band(bench: Bench) -> Iterator[tuple[str, ...]]:
    sizes = (310, 400) if bench.quick else (20_000, 200_000)
    (_, short, little, _), (_, long, much, text) = (
        _run(bench, partial(linked, p), gap=0.02) for p in sizes
    )
    memory = much / max(little, 1)
    ratios = f"{long / short:.1f}× the time and {memory:.1f}× the added memory of {sizes[0]:,}"
    yield f"nearest, a simulated band of {sizes[1]:,}, `gap=0.02`", text, ratios


def unlike_variances(bench: Bench) -> Iterator[tuple[str, ...]]:
    """A band whose variances are lognormal, at two sizes."""
    sizes = bench.size(3100), 10 * bench.size(3100)
    for sigma in (1, 2):
        works = []
        for p in sizes:
            scale = scipy.sparse.diags_array(np.random.default_rng(0).lognormal(0, sigma, p) ** 0.5)
            matrix = scipy.sparse.csr_array(scale @ linked(p) @ scale)
            works.append(functools.partial(fspd_xp.nearest, bench.put(matrix), gap=0.02))
        small, large = bench.medians(*works, rounds=1 if sigma > 1 else 2)
        yield (
            f"nearest, a band with log variances of spread {sigma}, p = {sizes[0]:,} and ten times",
            f"{small:.1f} s and {large:.1f} s",
            f"{large / small:.0f}× the time",
        )
        if bench.quick:
            return


def statsmodels(bench: Bench) -> Iterator[tuple[str, ...]]:
    from statsmodels.stats.correlation_tools import corr_nearest

    a = np.loadtxt(data.path("invalid_correlation_94.csv"), delimiter=",")
    warnings.filterwarnings("ignore", r"\s*Maximum iteration")  # the limit is set on purpose
    ours = partial(fspd_xp.nearest, bench.put(a), eps=1e-10, keep_diagonal=True)
    least = ours().change.distance
    for steps in itertools.count(1):
        theirs = partial(corr_nearest, a, 1e-10, n_fact=(steps + 0.5) / len(a))
        if abs(np.linalg.norm(theirs() - a) / least - 1) < 1e-6:
            break
    fast, slow = bench.medians(ours, theirs)
    name = "nearest, 94², against `corr_nearest` stopped at the same distance"
    yield name, f"{fast:.3f} s and {slow:.3f} s; moved {least:.6f}", f"{fast / slow:.1f}× the time"
