"""method="auto" on large data: its held-out loss, time and memory, each in a new process."""

from __future__ import annotations

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import fspd_xp
from bench import data
from bench.heldout import standardised
from bench.report import machine, markdown, timed
from bench.speed.measure import Bench
from fspd_xp._backend import HOST
from fspd_xp._linalg import lanczos


def _shuffled_blocks() -> np.ndarray:
    return fspd_xp.simulate.sample("m2", 133, 400)[:, np.random.default_rng(0).permutation(400)]


DATA = {
    "chr22": data.genotypes,
    "chr22-missing": lambda: data.genotypes()[:, :2000],
    "genes": lambda: data.table("srbct_log_expression.csv"),
    "spectra": lambda: data.table("gasoline_nir.csv"),
    "m2-shuffled": _shuffled_blocks,
    "m1": lambda: fspd_xp.simulate.sample("m1", 134, 100_000),
}


def _loss(result: fspd_xp.Result, test: np.ndarray) -> float:
    return (result.logdet() + np.sum(test.T * result.solve(test.T)) / len(test)) / test.shape[1]


def _ledoit_wolf(train: np.ndarray, test: np.ndarray) -> float:
    """Through the rows' Gram matrix, as the matrix itself may not fit."""
    n, p = train.shape
    gram = train @ train.T / len(train)
    level = np.trace(gram) / p
    squares = np.sum(gram**2)
    noise = (np.sum(np.diag(gram) ** 2) - squares / n) / p
    share = min(noise / (squares / p - level**2), 1)
    values, vectors = np.linalg.eigh((1 - share) * gram)
    least = share * level
    along = (test @ train.T @ vectors) ** 2 * (1 - share) / n
    distance = (np.sum(test**2) - np.sum(along / (values + least))) / least / len(test)
    return (np.log(values + least).sum() + (p - n) * np.log(least) + distance) / p


def _row(name: str, p: int | None) -> list[str]:
    warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    x = DATA[name]()[:, :p]
    bench = Bench("numpy", False)
    held = np.arange(len(x)) % 4 == 0
    train, test = standardised(x[~held].astype(float), x[held].astype(float))
    peer = _ledoit_wolf(train, test)
    options = {"sparse": True, "missing": "pairwise"}
    if name.endswith("missing"):
        train[np.random.default_rng(0).random(train.shape) < 0.02] = np.nan
        peer = np.nan
    del x
    bench.peak(reset=True)
    seconds, result = timed(lambda: fspd_xp.fspd(train, "auto", **options))
    peak = bench.peak()
    default = fspd_xp.fspd(train, **options)
    losses = (peer, _default_loss(default, test), _loss(result, test))
    return [
        f"{name}, p = {train.shape[1]:,}",
        *("-" if np.isnan(loss) else f"{loss:.3f}" for loss in losses),
        f"{seconds:.1f}",
        f"{peak / 1e9:.1f}",
    ]


def _default_loss(result: fspd_xp.Result, test: np.ndarray) -> float:
    """A thresholded matrix's factor may not fit, so it is estimated, by Lanczos quadrature."""
    if (p := test.shape[1]) < 5000:
        return _loss(result, test)
    start = np.c_[test.T, np.random.default_rng(0).choice([-1.0, 1.0], (p, 8))]
    nodes, weights = lanczos.quadrature(HOST, result.matrix.__matmul__, start, 100)
    distance = np.sum(weights / nodes, axis=1)[:-8] @ np.sum(test**2, axis=1) / len(test)
    return np.sum(weights * np.log(nodes), axis=1)[-8:].mean() + distance / p


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench large", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DATA), help=", ".join(DATA))
    parser.add_argument("-p", type=int, help="take only the first variables")
    args = parser.parse_args(arguments)
    header = ["Data", "Ledoit–Wolf", "soft", "auto", "Seconds of auto", "Peak GB"]
    print(machine() + "\n\n" + markdown(header, []), end="")
    for name in args.names:
        try:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(
                    "| " + " | ".join(pool.submit(_row, name, args.p).result()) + " |", flush=True
                )
        except data.MissingDataError as error:
            print(f"Skipped {name}: {error}")
