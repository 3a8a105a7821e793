"""Held-out Gaussian loss per variable of method="auto", beside the alternatives."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from sklearn.covariance import OAS, LedoitWolf
from tqdm import tqdm

import fspd_xp
from bench import data
from bench.report import machine, markdown, timed

Split = tuple[np.ndarray, np.ndarray]
ESTIMATORS: dict[str, Callable] = {
    "Ledoit–Wolf": lambda x: LedoitWolf(store_precision=False).fit(x).covariance_,
    "OAS": lambda x: OAS(store_precision=False).fit(x).covariance_,
    "soft": fspd_xp.fspd,
    "soft, blockwise": lambda x: fspd_xp.fspd(x, blockwise=True),
    "POET(5)": lambda x: fspd_xp.fspd(x, fspd_xp.POET(5)),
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
    mean, spread = train[:, varying].mean(axis=0), train[:, varying].std(axis=0, ddof=1)
    return (train[:, varying] - mean) / spread, (test[:, varying] - mean) / spread


def loss(covariance: np.ndarray, test: np.ndarray) -> float:
    distance = np.sum(test.T * np.linalg.solve(covariance, test.T)) / len(test)
    return (np.linalg.slogdet(covariance)[1] + distance) / len(covariance)


def _short(value: float) -> str:
    return f"{value:.3f}" if abs(value) < 100 else f"{value:.1e}"


def row(name: str, count: int) -> list[str]:
    losses, seconds, chosen = ({key: [] for key in ESTIMATORS} for _ in range(3))
    for split in tqdm(list(DATA[name](count)), desc=name, leave=False, disable=None):
        train, test = standardised(*split)
        fspd_xp.fspd(train)
        for key, estimator in ESTIMATORS.items():
            time, estimate = timed(lambda: estimator(train))  # noqa: B023 (called at once)
            losses[key].append(loss(np.asarray(estimate), test))
            seconds[key].append(time)
        chosen["auto"].append(
            next(t.family for t in estimate.trials if t.method == estimate.method)
        )
    gains = np.minimum(losses["Ledoit–Wolf"], losses["OAS"]) - losses["auto"]
    gain = min(np.mean(losses["Ledoit–Wolf"]), np.mean(losses["OAS"])) - np.mean(losses["auto"])
    return [
        f"{name}, p = {train.shape[1]:,}",
        *(_short(np.mean(values)) for values in losses.values()),
        f"{_short(gain)} ({_short(np.median(gains))}, {_short(gains.min())})",
        max(sorted(chosen["auto"]), key=chosen["auto"].count),
        f"{np.median(seconds['auto']):.1f} s, "
        f"{np.median(seconds['auto']) / np.median(seconds['soft']):.0f}×",
    ]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench heldout", description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DATA), help=", ".join(DATA))
    parser.add_argument("--splits", type=int, default=5)
    args = parser.parse_args(arguments)
    warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    rows = []
    for name in args.names:
        try:
            rows.append(row(name, args.splits))
        except data.MissingDataError as error:
            print(f"Skipped {name}: {error}")
    print(machine() + "\n")
    last = ["Gain (median, worst split)", "Usual choice", "Time of auto, against soft"]
    print(markdown(["Data", *ESTIMATORS, *last], rows))
