"""Reproduce one of the paper's tables, or its figure. Cells read "ours / the paper's"."""

from __future__ import annotations

import argparse
from pathlib import Path

from bench.data import MissingDataError
from bench.paper import applications, figure, precision, simulations
from bench.paper.replicate import ignore_advice

COMMANDS = {
    command.__name__: command
    for command in (
        simulations.comparison,
        simulations.spectra,
        simulations.risks,
        simulations.timing,
        applications.voice,
        applications.portfolio,
        precision.precision,
        figure.figure,
    )
}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench paper", description=__doc__)
    parser.add_argument("name", choices=COMMANDS)
    parser.add_argument("data", nargs="?", type=Path, help="the voice features, or the prices")
    parser.add_argument("--labels", type=Path, help="the voice labels, if not beside the features")
    parser.add_argument("--reps", type=int, help="replications (default: 100, or 2 with --quick)")
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, only to see that it runs"
    )
    parser.add_argument("--output", default="eigenvalues.png", help="the figure's file")
    args = parser.parse_args(arguments)
    args.reps = args.reps or (2 if args.quick else 100)
    ignore_advice()
    try:
        print(COMMANDS[args.name](args))
    except MissingDataError as error:
        parser.exit(1, f"{args.name} {error}, or pass the file's path.\n")
