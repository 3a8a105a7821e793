"""Estimates from data of the model M1."""

from __future__ import annotations

import functools
import importlib
from collections.abc import Iterator

import numpy as np

import fspd_xp
from bench.report import timed
from bench.speed.measure import Bench, warm_up
from bench.speed.plain import plain_fspd, plain_threshold
from fspd_xp import simulate


def script(bench: Bench) -> Iterator[tuple[str, ...]]:
    p = bench.size(1200)
    folds = np.random.default_rng(0).permutation(100) % 5
    x = bench.put(simulate.sample("m1", 100, p))
    xp = importlib.import_module(bench.backend)
    difference = float(abs(fspd_xp.fspd(x).matrix - plain_fspd(xp, x, folds)).max())
    if not difference < 1e-8:
        raise SystemExit(f"The plain script's answer differs by {difference:.1e}.")
    *ours, plain = bench.medians(
        *[lambda: fspd_xp.fspd(x)] * 3, lambda: plain_fspd(xp, x, folds), rounds=3
    )
    yield (
        f"soft, p = {p:,}, against a {bench.backend} script",
        f"{np.median(ours):.3f} s and {plain:.2f} s; answers {difference:.0e} apart",
        f"{plain / np.median(ours):.1f}× faster",
    )


def methods(bench: Bench) -> Iterator[tuple[str, ...]]:
    p = bench.size(20_000)
    names = ("hard", "scad", "adaptive", "poet")
    x = bench.put(simulate.sample("m1", 100, p))
    product, operations = bench.product()
    warm_up(bench.backend, kernels=not bench.quick)
    fits = [functools.partial(fspd_xp.fspd, x, name, sparse=True) for name in ("soft", *names)]
    unit, soft, *others = bench.medians(product, *fits, rounds=3)
    gram_time = 100 * p * p * unit / operations
    peak = bench.fresh(100, p, "soft").peak / 1e6
    measured = (
        f"{soft:.2f} s; a Gram time is {gram_time:.2f} s at {operations / unit / 1e9:.0f} GFLOP/s"
    )
    yield f"soft, p = {p:,}", measured, f"{soft / gram_time:.1f} Gram times"
    yield "its peak memory", "the whole process", f"{peak:.0f} MB"
    for name, seconds in zip(names, others, strict=True):
        yield (
            f"{name}, p = {p:,}",
            f"{seconds:.2f} s",
            f"{seconds / gram_time:.1f} Gram times",
        )


def auto(bench: Bench) -> Iterator[tuple[str, ...]]:
    x = bench.put(simulate.sample("m1", 100, p := bench.size(1000)))
    fspd_xp.fspd(x)
    slow, *fast = bench.medians(
        lambda: fspd_xp.fspd(x, "auto"), *[lambda: fspd_xp.fspd(x)] * 3, rounds=3
    )
    measured = f"{slow:.1f} s and {np.median(fast):.3f} s"
    yield (
        f"auto, p = {p:,}, against soft",
        measured,
        f"{slow / np.median(fast):.0f}× soft",
    )


def fixed(bench: Bench) -> Iterator[tuple[str, ...]]:
    """A co-expression network: the first stage alone, and with its repair."""
    from statsmodels.stats.correlation_tools import corr_thresholded

    for n, p in ((100, bench.size(30_000)), (1000, bench.size(20_000))):
        x = simulate.sample("m1", n, p)
        x /= x.std(axis=0, ddof=1)
        options = {"method": fspd_xp.Threshold("hard", 0.5), "standardize": True, "sparse": True}
        works = [
            functools.partial(fspd_xp.regularize, x, **options),
            functools.partial(fspd_xp.fspd, x, **options),
            functools.partial(plain_threshold, x, 0.5),
        ]
        if not abs(works[0]().matrix - works[2]()).max() < 1e-12:
            raise SystemExit("The plain script's network differs.")
        alone, repaired, plain = bench.medians(*works, rounds=5)
        theirs, _ = timed(functools.partial(corr_thresholded, x.T, 0.5))
        yield (
            f"hard at 0.5, {n:,} × {p:,}: `regularize`, `fspd`, a float32 script, statsmodels",
            f"{alone:.2f} s, {repaired:.2f} s, {plain:.2f} s, {theirs:.1f} s",
            f"{alone / plain:.2f}× and {repaired / plain:.2f}× the script's time",
        )
