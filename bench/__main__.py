"""The benchmarks of fspd_xp. Each part has its own --help."""

from __future__ import annotations

import argparse
import importlib
import sys

PARTS = {
    "speed": ("bench.speed.command", "time and memory, as ratios within one run"),
    "against": ("bench.against", "this checkout's times beside another's"),
    "heldout": ("bench.heldout", "held-out losses on real data, beside other estimators"),
    "large": ("bench.large", 'the same for "auto" on whole chromosomes and the like'),
    "portfolios": ("bench.portfolios", "the realised risk of minimum-variance portfolios"),
    "gpu": ("bench.gpu.command", "a report on your GPU; --backend cupy alone runs it too"),
    "paper": ("bench.paper.command", "the tables and the figure of the paper"),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parts = parser.add_subparsers(dest="part", title="parts")
    for name, (_, summary) in PARTS.items():
        parts.add_parser(name, help=summary, add_help=False)
    arguments = sys.argv[1:]
    if arguments and arguments[0].startswith("--backend"):
        arguments.insert(0, "gpu")
    args, rest = parser.parse_known_args(arguments)
    if args.part is None:
        parser.print_help()
    else:
        importlib.import_module(PARTS[args.part][0]).main(rest)


if __name__ == "__main__":
    main()
