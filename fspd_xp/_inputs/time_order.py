"""Notice rows in time order. Shuffled folds would put each test row's neighbours in training."""

from __future__ import annotations

import math

import numpy as np

from fspd_xp import _limits
from fspd_xp._errors import warn
from fspd_xp._inputs.folds import contiguous_cv
from fspd_xp._sample.data import Data
from fspd_xp._sample.splits import Splits

_EXCERPT_ROWS = 1000
_EXCERPT_COLUMNS = 100
#: By chance, one column's autocorrelation has a standard error of 1/√n. If the columns share a
#: factor, so has their mean.
_STANDARD_ERRORS = 3


def clear_autocorrelation(data: Data) -> float | None:
    """The columns' mean lag-one autocorrelation, if it is large and beyond chance."""
    x = data.excerpt(_EXCERPT_ROWS, _EXCERPT_COLUMNS)
    seen = ~np.isnan(x)
    with np.errstate(all="ignore"):  # a column without spread or pairs gives NaN, and is left out
        x = x - np.fmax.reduce(x, axis=0)  # makes a constant column exactly zero
        x = np.where(seen, x - np.nansum(x, axis=0) / seen.sum(axis=0), 0.0)
        lagged = np.sum(x[1:] * x[:-1], axis=0) / np.sum(seen[1:] & seen[:-1], axis=0)
        by_column = lagged / (np.sum(x * x, axis=0) / seen.sum(axis=0))
    by_column = by_column[np.isfinite(by_column)]
    if not by_column.size:
        return None
    mean = float(np.clip(by_column, -1, 1).mean())
    chance = _STANDARD_ERRORS / math.sqrt(len(x))
    return mean if mean > max(_limits.AUTOCORRELATED_ABOVE, chance) else None


def warn_of_leaking_folds(data: Data, splits: Splits) -> None:
    """Warn if the folds are shuffled and the rows are in time order."""
    if splits.seed is None or (autocorrelation := clear_autocorrelation(data)) is None:
        return
    warn(
        f"Neighbouring rows of x are alike, with a mean autocorrelation of {autocorrelation:.2f}. "
        "Shuffled folds leak between them, so the tuning keeps too much noise. Pass "
        f'cv="{contiguous_cv(splits.count)}".'
    )
