"""The benchmarks of fspd_xp. Each part has its own --help."""

from __future__ import annotations

import argparse
import importlib

PARTS = {
    "speed": ("bench.speed.command", "time and memory, as ratios within one run"),
    "heldout": ("bench.heldout", "held-out losses on real data, beside other estimators"),
    "large": ("bench.large", 'the same for "auto" on whole chromosomes and the like'),
    "paper": ("bench.paper.command", "the tables and the figure of the paper"),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parts = parser.add_subparsers(dest="part", title="parts")
    for name, (_, summary) in PARTS.items():
        parts.add_parser(name, help=summary, add_help=False)
    args, rest = parser.parse_known_args()
    if args.part is None:
        parser.print_help()
    else:
        importlib.import_module(PARTS[args.part][0]).main(rest)


if __name__ == "__main__":
    main()
