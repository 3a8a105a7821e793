"""Measure speed and memory. Without names, everything runs; on CuPy, the report on a GPU."""

from __future__ import annotations

import argparse
import warnings

import fspd_xp
from bench.data import MissingDataError
from bench.gpu import command as gpu
from bench.report import machine, markdown
from bench.speed import (
    files,
    fits,
    gaussian,
    nearest,
    repairs,
    rows,
    scaling,
    stacks,
    tall,
    usage,
    workers,
)
from bench.speed.measure import Bench

CASES = {
    case.__name__: case
    for case in (
        *(fits.script, fits.fixed, fits.methods, fits.auto, scaling.soft, scaling.banded),
        *(repairs.genotypes, repairs.invalid, repairs.blockwise, repairs.stacks),
        *(nearest.linkage, nearest.cluster, nearest.high_rank, nearest.dense),
        *(nearest.long_band, nearest.unlike_variances, nearest.statsmodels),
        *(tall.dense_rows, tall.counts, tall.missing_values),
        *(rows.outliers, rows.batches),
        *(gaussian.gaussian, stacks.data_sets, stacks.pooled),
        workers.workers,
        *(usage.first_call, usage.startup, usage.interrupt),
        *(files.csv, files.growth, files.limits),
    )
}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench speed", description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(CASES))
    parser.add_argument("--backend", choices=["numpy", "cupy"], default="numpy")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--plot", metavar="FILE", help="draw time and memory against p")
    args = parser.parse_args(arguments)
    if unknown := set(args.names) - set(CASES):
        parser.error(f"unknown names: {', '.join(unknown)}")
    if args.backend == "cupy" and not (args.names or args.plot):
        gpu.main(["--quick"] if args.quick else [])
        return
    warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    bench = Bench(args.backend, args.quick)
    print(machine() + (f", {bench.device.describe()}" if args.backend == "cupy" else ""))
    print("\n" + markdown(["Work", "Measured", "Ratio"], []), end="")
    for name in args.names or CASES:
        try:
            for row in CASES[name](bench):
                print("| " + " | ".join(row) + " |", flush=True)
        except MissingDataError as error:
            print(f"| {name} | skipped: it {error} | |")
    if args.plot:
        scaling.draw(bench, args.plot)
