"""The realised risk of minimum-variance portfolios of S&P 500 stocks, beside the alternatives.

Each portfolio is fitted on 252 days, and held for the next 21.
"""

from __future__ import annotations

import argparse
import warnings

import numpy as np
from tqdm import tqdm

import fspd_xp
from bench import data
from bench.heldout import ESTIMATORS
from bench.report import machine, markdown

WINDOW = 252
HOLD = 21


def factor_model(x: np.ndarray) -> np.ndarray:
    """Fit factor analysis to standardised returns, and scale its answer back."""
    spread = x.std(axis=0)
    return ESTIMATORS["factors"]((x - x.mean(axis=0)) / spread) * np.outer(spread, spread)


MODELS = {
    "Ledoit–Wolf": ESTIMATORS["Ledoit–Wolf"],
    "nonlinear shrinkage": ESTIMATORS["nonlinear"],
    "factor analysis": factor_model,
    '`"poet"`': lambda x: fspd_xp.fspd(x, "poet"),
    '`"auto"`': ESTIMATORS["auto"],
}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("python -m bench portfolios", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small part, to see that it runs")
    args = parser.parse_args(arguments)
    warnings.simplefilter("ignore", fspd_xp.FSPDWarning)
    returns = data.sp500_returns()
    returns = returns[:300, :30] if args.quick else returns
    rows = []
    for name, fit in MODELS.items():
        realised = []
        predicted = []
        starts = range(WINDOW, len(returns) - HOLD + 1, HOLD)
        for start in tqdm(starts, desc=name, leave=False, disable=None):
            covariance = np.asarray(fit(returns[start - WINDOW : start]))
            weights = np.linalg.solve(covariance, np.ones(len(covariance)))
            weights /= weights.sum()
            realised.append(returns[start : start + HOLD] @ weights)
            predicted.append(weights @ covariance @ weights)
        variances = np.var(realised, ddof=1), np.mean(predicted)
        rows.append([name, *(f"{np.sqrt(252 * variance):.2%}" for variance in variances)])
    print(machine() + "\n")
    print(markdown(["Model", "Realised risk a year", "Predicted"], rows))
