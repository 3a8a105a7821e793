"""Time and memory against p, each point in a process of its own."""

from __future__ import annotations

from collections.abc import Iterator

from bench.speed.measure import Bench
from fspd_xp import Band, Taper


def _sizes(bench: Bench, *sizes: int) -> list[int]:
    return [bench.size(p) for p in (sizes[-2:] if bench.quick else sizes)]


def soft(bench: Bench) -> Iterator[tuple[str, ...]]:
    sizes = _sizes(bench, 1000, 3000, 10_000, 30_000, 100_000)
    *_, fit = bench.curves["soft"] = [bench.fresh(100, p, "soft") for p in sizes]
    measured = f"{fit.seconds:.0f} s; {fit.nonzeros / 1e6:.1f} million non-zeros"
    yield f"soft, p = {fit.p:,}", measured, f"{fit.gram_times:.1f} Gram times"
    yield "its peak memory", "the whole process", f"{fit.peak / 1e9:.2f} GB"


def banded(bench: Bench) -> Iterator[tuple[str, ...]]:
    sizes = _sizes(bench, 10_000, 100_000, 1_000_000)
    for method in (Band(max_width=30), Taper(max_width=30)):
        *_, small, large = bench.curves[str(method)] = [bench.fresh(100, p, method) for p in sizes]
        growth = large.seconds / small.seconds, large.added / max(small.added, 1)
        yield (
            f"{method}, p = {large.p:,}",
            f"{large.seconds:.0f} s, {large.peak / 1e9:.1f} GB",
            "{:.1f}× the time and {:.1f}× the added memory".format(*growth)
            + f" of p = {small.p:,}",
        )


def draw(bench: Bench, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    time, memory = figure.subplots(1, 2)
    for name, fits in bench.curves.items():
        sizes = [fit.p for fit in fits]
        time.loglog(sizes, [fit.seconds for fit in fits], "o-", label=name)
        memory.loglog(sizes, [fit.peak / 1e9 for fit in fits], "o-")
    ends = [10_000, 100_000]
    memory.loglog(ends, [8e-9 * p * p for p in ends], ":", color="grey", label="one dense matrix")
    time.set(xlabel="variables", ylabel="seconds")
    memory.set(xlabel="variables", ylabel="peak memory, GB")
    for axes in (time, memory):
        axes.legend()
    figure.savefig(path, dpi=100)
