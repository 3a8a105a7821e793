"""The public data sets, from the folder in FSPD_XP_DATA. docs/data.md says where they are."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

import fspd_xp

if TYPE_CHECKING:
    import pandas as pd


class MissingDataError(Exception):
    """The folder is not given."""


def path(name: str) -> Path:
    if not os.environ.get("FSPD_XP_DATA"):
        raise MissingDataError(f"needs {name}: set FSPD_XP_DATA to its folder")
    return Path(os.environ["FSPD_XP_DATA"]) / name


def table(name: str) -> np.ndarray:
    import pandas as pd  # here, since the GPU's benchmark runs without it

    return pd.read_csv(path(name)).select_dtypes("number").to_numpy(float)


def genotypes() -> np.ndarray:
    return np.load(path("chr22_genotypes.npz"))["x"]


def sp500_returns() -> np.ndarray:
    return np.load(path("sp500_returns.npz"))["x"].astype(float)


def banded_correlation(p: int | None = None) -> scipy.sparse.csr_array:
    """The correlations of the first p chr22 variants, banded at 50."""
    x = genotypes()[:, :p].astype(float)
    x /= x.std(axis=0, ddof=1)
    return fspd_xp.regularize(x, fspd_xp.Band(50), sparse=True).matrix


def stock_returns(prices: Path) -> pd.DataFrame:
    """Simple daily returns of the stocks that have every price."""
    import pandas as pd

    complete = pd.read_csv(prices, index_col=0, parse_dates=True).dropna(axis=1)
    return complete.pct_change().iloc[1:]


def linked_genotypes(n: int, p: int) -> np.ndarray:
    """Simulated allele counts, in which each haplotype copies long runs of eight ancestors."""
    rng = np.random.default_rng(0)
    ancestors = np.argsort(rng.random((p, 8)), axis=1) < 3
    copied = rng.integers(0, 8, (2, n))
    counts = np.zeros((p, n))
    for place in range(p):
        switch = rng.random((2, n)) < 0.012
        copied[switch] = rng.integers(0, 8, np.count_nonzero(switch))
        counts[place] = ancestors[place, copied].sum(axis=0)
    return counts.T
