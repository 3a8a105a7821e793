"""The voice classifier and the Dow Jones portfolios."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import fspd_xp
from bench import data
from bench.paper import published
from bench.paper.replicate import replicate
from bench.report import markdown
from fspd_xp import baselines
from fspd_xp.applications import backtest
from fspd_xp.applications._classifier import MinimaxClassifier


def adaptive_eigcon(
    x: np.ndarray, eps: float | None = None, delta: float | None = None
) -> np.ndarray:
    """EigCon with the thresholds that cross-validation picks for adaptive thresholding."""
    if delta is None:
        delta = fspd_xp.regularize(x, "adaptive", precomputed=False).method.value
    n, p = x.shape
    z = x - x.mean(axis=0)
    s = np.cov(x.T)
    theta = np.maximum((z**2).T @ z**2 - (n - 2) * s**2, 0) / n
    return baselines.eigcon(s, delta * np.sqrt(theta * np.log(p) / n), eps=eps).matrix


def poet_eigcon(x: np.ndarray) -> np.ndarray:
    """POET's factors, plus `adaptive_eigcon` of its residuals."""
    method = fspd_xp.regularize(x, "poet").method
    z = x - x.mean(axis=0)
    axes = np.linalg.svd(z, full_matrices=False)[2][: method.n_factors]
    common = z @ axes.T @ axes
    eps = 0.01 * np.median(z.var(axis=0, ddof=1))
    return np.cov(common.T) + adaptive_eigcon(z - common, eps, method.residual.value)


VOICE: dict[str, Callable] = {
    "Sample": lambda x: np.cov(x.T) + 0.01 * np.eye(x.shape[1]),
    "Diagsample": lambda x: np.diag(x.var(axis=0, ddof=1)),
    "Ledoit–Wolf": baselines.ledoit_wolf,
    "CondReg": baselines.condreg,
    "Adap.+EigCon": lambda x: adaptive_eigcon(x, eps=0.01),
    "Adap.+FSPD": lambda x: fspd_xp.fspd(x, "adaptive", eps=0.01),
}
STOCKS: dict[str, Callable] = {
    "Sample": lambda x: np.cov(x.T),
    "Ledoit–Wolf": baselines.ledoit_wolf,
    "CondReg": baselines.condreg,
    "Adap.+FSPD": lambda x: fspd_xp.fspd(x, "adaptive"),
    "Adap.+EigCon": adaptive_eigcon,
    "POET+FSPD": lambda x: fspd_xp.fspd(x, "poet"),
    "POET+EigCon": poet_eigcon,
}


def _accuracies(features: Path, labels: Path, width: int | None, seed: int) -> list[float]:
    x = pd.read_csv(features).to_numpy(float)[:, :width]
    y = pd.read_csv(labels).iloc[:, 0].to_numpy()
    test, train = np.split(np.random.default_rng(seed).permutation(len(x)), [round(len(x) / 10)])
    x = (x - x[train].mean(axis=0)) / x[train].std(axis=0, ddof=1)
    models = [MinimaxClassifier(estimator).fit(x[train], y[train]) for estimator in VOICE.values()]
    return [100 * model.score(x[test], y[test]) for model in models]


def voice(args: Namespace) -> str:
    """Accuracy of the minimax classifier over random 90/10 splits."""
    features = args.data or data.path("lsvt_features.csv")
    case = (
        features,
        args.labels or features.with_name("lsvt_labels.csv"),
        40 if args.quick else None,
    )
    runs = replicate(_accuracies, [case], args.reps)[case]
    rows = [
        [
            name,
            f"{ours.mean():.1f} ({ours.std(ddof=1):.1f})",
            "{} ({})".format(*published.VOICE[name]),
        ]
        for name, ours in zip(VOICE, runs.T, strict=True)
    ]
    return markdown(["Estimator", "Accuracy, % (standard deviation)", "Paper"], rows)


def _performance(prices: Path, periods: int, window: int, name: str, seed: int) -> np.ndarray:
    options = {"window": window, "start": "1994-02-18", "periods": periods, "risk_free": 0.05}
    returns = data.stock_returns(prices)
    runs = [backtest(returns, STOCKS[name], short_sales=s, **options) for s in (True, False)]
    return np.transpose(
        [(100 * r.annual_return, 100 * r.annual_risk, r.sharpe_ratio) for r in runs]
    )


def portfolio(args: Namespace) -> str:
    """Minimum-variance portfolios, held for 60 days at a time."""
    prices = args.data or data.path("dow_jones_prices.csv")
    cases = [(prices, 2 if args.quick else 60, *key) for key in published.PORTFOLIO]
    rows = []
    for (*_, window, name), runs in replicate(_performance, cases, 1).items():
        pairs = zip(runs.ravel(), published.PORTFOLIO[window, name], strict=True)
        rows.append([window, name, *(f"{ours:.2f} / {theirs:.2f}" for ours, theirs in pairs)])
    measures = [f"{m}{c}" for m in ("Return %", "Risk %", "Sharpe") for c in ("", ", long only")]
    return markdown(["Window", "Estimator", *measures], rows)
