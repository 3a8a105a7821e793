"""Held-out Gaussian loss per variable of method="auto", beside the alternatives."""

from __future__ import annotations

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from sklearn.covariance import LedoitWolf
from tqdm import tqdm

import fspd_xp
from bench import data, peers
from bench.report import machine, markdown, timed

#: A test value counts as at most so many standard deviations, or one could decide a whole loss.
_FARTHEST = 8
Split = tuple[np.ndarray, np.ndarray]
ESTIMATORS: dict[str, Callable] = {
    "Ledoit–Wolf": lambda x: LedoitWolf(store_precision=False).fit(x).covariance_,
    "nonlinear": peers.nonlinear_shrinkage,
    "factors": peers.factor_analysis,
    "lasso": peers.lasso,
    "soft": fspd_xp.fspd,
    "eigen": lambda x: fspd_xp.fspd(x, "eigen"),
    "auto": lambda x: fspd_xp.fspd(x, "auto"),
}


def random_splits(x: np.ndarray, count: int) -> Iterator[Split]:
    for seed in range(count):
        order = np.random.default_rng(seed).permutation(len(x))
        yield x[order[: 3 * len(x) // 4]], x[order[3 * len(x) // 4 :]]


def stock_windows(count: int) -> Iterator[Split]:
    """Evenly spaced 60-day windows, each tested on the 20 days that follow it."""
    x = data.stock_returns(data.path("dow_jones_prices.csv")).to_numpy()
    for start in np.linspace(0, len(x) - 80, count).astype(int):
        yield x[start : start + 60], x[start + 60 : start + 80]


DATA: dict[str, Callable[[int], Iterator[Split]]] = {
    "genes": lambda k: random_splits(data.table("srbct_log_expression.csv")[:, :1000], k),
    "genotypes": lambda k: random_splits(data.genotypes()[:, :1000].astype(float), k),
    "spectra": lambda k: random_splits(data.table("gasoline_nir.csv"), k),
    "voice": lambda k: random_splits(data.table("lsvt_features.csv"), k),
    "stocks": stock_windows,
    "m1": lambda k: random_splits(fspd_xp.simulate.sample("m1", 100, 400), k),
    "m2": lambda k: random_splits(fspd_xp.simulate.sample("m2", 100, 400), k),
}


def standardised(train: np.ndarray, test: np.ndarray) -> Split:
    varying = train.std(axis=0) > 0
    mean = train[:, varying].mean(axis=0)
    spread = train[:, varying].std(axis=0, ddof=1)
    new = np.clip((test[:, varying] - mean) / spread, -_FARTHEST, _FARTHEST)
    return (train[:, varying] - mean) / spread, new


def _short(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.3f}" if abs(value) < 100 else f"{value:.1e}"


def row(name: str, count: int, keys: list[str]) -> list[str]:
    losses = {key: [] for key in keys}
    seconds = []
    for split in tqdm(list(DATA[name](count)), desc=name, leave=False, disable=None):
        train, test = standardised(*split)
        for key in keys:  # "auto" comes last
            time, estimate = timed(functools.partial(ESTIMATORS[key], train))
            losses[key].append(
                np.nan if estimate is None else peers.gaussian_loss(np.asarray(estimate), test)
            )
        seconds.append(time)
    return [
        f"{name}, p = {train.shape[1]:,}",
        *(_short(np.mean(values)) for values in losses.values()),
        f"{np.median(seconds):.1f}",
    ]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench heldout", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DATA), help=", ".join(DATA))
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--without", nargs="*", default=[], choices=list(ESTIMATORS)[:-1])
    args = parser.parse_args(arguments)
    warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    rows = []
    keys = [key for key in ESTIMATORS if key not in args.without]
    for name in args.names:
        try:
            rows.append(row(name, args.splits, keys))
        except data.MissingDataError as error:
            print(f"Skipped {name}: {error}")
    print(machine() + "\n")
    print(markdown(["Data", *keys, "Seconds of auto"], rows))
