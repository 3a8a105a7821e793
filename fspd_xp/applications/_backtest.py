"""Hold minimum-variance portfolios through rolling windows, and see what they earned."""

from __future__ import annotations

import math
import numbers
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fspd_xp._checks import check_count, check_flag, check_number
from fspd_xp._errors import name_columns, name_of, warn
from fspd_xp._inputs.data import as_data, densified
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._pickles import Restorable
from fspd_xp._result.frames import labelled_frame, labelled_vector
from fspd_xp.applications._plug_in import estimate_with
from fspd_xp.applications._portfolio import optimal_weights


@dataclass(frozen=True, eq=False)
class Backtest(Restorable):
    """What a strategy earned out of sample. Rates are annual, and 0.05 is 5%.

    Attributes
    ----------
    annual_return, annual_risk : float
        The mean and the standard deviation of the portfolio's returns.
    sharpe_ratio : float
        The return above the risk-free rate, for each unit of risk.
    returns : array of shape (rows held,)
    weights : array of shape (periods, p)
        Both are on the host, and labelled if the input was.

    Examples
    --------
    >>> from fspd_xp import applications, simulate
    >>> returns = simulate.sample("m2", n=100, p=5) / 100
    >>> applications.backtest(returns, window=40, hold=20).weights.shape
    (3, 5)
    """

    annual_return: float
    annual_risk: float
    sharpe_ratio: float
    returns: Any = field(repr=False)
    weights: Any = field(repr=False)


def backtest(
    returns: Any,
    estimator: Any = "adaptive",
    *,
    window: int = 240,
    hold: int = 60,
    start: Any = None,
    periods: int | None = None,
    short_sales: bool = True,
    risk_free: float = 0.0,
    periods_per_year: float = 252,
    min_history: int | None = None,
) -> Backtest:
    """Estimate on the last `window` rows, hold the portfolio for the next `hold`, and repeat.

    The estimator sees only rows before the first one held. The weights stay constant through a
    holding period, and there are no trading costs. An asset with a missing value in the window,
    such as one that is not listed yet, is not held, unless `min_history` says so. One while it is
    held counts as a return of 0, with a warning.

    Parameters
    ----------
    returns : array or data frame of shape (n, p)
        Simple returns, not prices, with the oldest row first.
    estimator : method of `fspd`, scikit-learn covariance estimator or function
        A function gets the window as an array, and returns a matrix or a `Result`.
    window, hold : int
    start : int or row label, optional
        The first row held, by position; or the first at or after a label, such as a date.
        By default, the first with a whole window before it.
    periods : int, optional
        The number of holding periods. By default they run to the end, and the last may be short.
    short_sales : bool
    risk_free : float
        The annual rate.
    periods_per_year : float
        The rows in a year.
    min_history : int, optional
        Hold an asset once its window has this many returns. The estimator must then take missing
        values. A method of `fspd` gets ``missing="fill"``.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> from fspd_xp import applications, simulate
    >>> returns = simulate.sample("m2", n=300, p=20) / 100
    >>> applications.backtest(returns, window=60, short_sales=False).annual_risk < 0.1
    True
    """
    window = check_count("window", window, 2)
    least = window if min_history is None else check_count("min_history", min_history, 2)
    if least > window:
        raise ValueError(f"min_history={least} exceeds window={window}. Lower it, or drop it.")
    hold = check_count("hold", hold, 1)
    short_sales = check_flag("short_sales", short_sales)
    year = check_number("periods_per_year", periods_per_year, positive=True)
    if not isinstance(risk_free, numbers.Real) or not math.isfinite(risk_free):
        raise TypeError(f"risk_free must be an annual rate, such as 0.05, not {risk_free!r}.")
    table = as_table(returns, "returns")
    with table.backend.scope():
        table = densified(table, "returns")
    n = table.values.shape[0]
    backend = table.backend
    index = getattr(returns, "index", None)
    index = index.to_pandas() if hasattr(index, "to_pandas") else index  # cuDF
    first = _first_row(start, index if table.row_labels else None, window)
    end = n if periods is None else first + hold * check_count("periods", periods, 1)
    if first < window or end > n or end - first < 2:
        raise ValueError(
            f"The backtest needs rows {first - window:,} to {max(end, first + 2) - 1:,}, and "
            f"returns has rows 0 to {n - 1:,}. Change window, start or periods."
        )
    with backend.scope():
        used = slice(first - window, end)
        rows = table.row_labels or tuple(range(n))
        values = backend.to_host(table.values[used, :])
    if np.isinf(values).any():
        as_data(replace(table, values=values, row_labels=rows[used]), name="returns")  # raises
    if values.shape[0] > 20 and not np.any(values <= 0):
        warn("Every return is positive. If these are prices, pass their relative changes.")
    chosen = []
    earned = []
    unknown = np.zeros(values.shape[1], bool)
    for at in range(window, len(values), hold):
        past = values[at - window : at]
        held = values[at : at + hold]
        listed = np.count_nonzero(~np.isnan(past), axis=0) >= least
        # One whose returns have stopped is no longer listed.
        listed &= ~np.isnan(past[-1])
        if not listed.any():
            raise ValueError(
                f"Every column of returns has a missing value (NaN) in the {window} rows before "
                f"row {name_of(first - window + at, table.row_labels)}. Drop the empty rows."
            )
        with backend.scope():
            estimate = estimate_with(estimator, backend.asarray(past[:, listed]), missing="fill")
            weights, where = optimal_weights(estimate, short_sales)
            weights = where.backend.to_host(weights)
        chosen.append(np.zeros(listed.size, weights.dtype))
        chosen[-1][listed] = weights
        unknown |= np.isnan(held).any(axis=0) & (chosen[-1] != 0)
        earned.append(np.nan_to_num(held) @ chosen[-1])
    if unknown.any():
        names = name_columns(np.flatnonzero(unknown), table.labels)
        warn(
            f"returns has missing values while {names} is held. They count as 0, which flatters a "
            "delisting."
        )
    daily = np.concatenate(earned)
    mean = year * float(daily.mean())
    risk = math.sqrt(year) * float(daily.std(ddof=1))
    sharpe = (mean - risk_free) / risk if risk else math.nan
    return Backtest(
        mean, risk, sharpe, *_labelled(table, daily, np.stack(chosen), slice(first, end, hold))
    )


def _in_order_of_time(index: Any) -> bool:
    """Say whether rows are in order: false only for an index of dates that do not rise."""
    import pandas as pd

    if index.dtype.kind == "M" or index.inferred_type in ("period", "date", "datetime"):
        return bool(index.is_monotonic_increasing)
    if index.dtype.kind in "iu":  # such as 20200131 or 202001
        digits = {len(str(index.min())), len(str(index.max()))}
        dated = digits in ({6}, {8}) and {str(index.min())[:2], str(index.max())[:2]} <= {
            "19",
            "20",
        }
        return not dated or bool(index.is_monotonic_increasing)
    if index.inferred_type != "string":
        return True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        readings = [
            pd.to_datetime(index, errors="coerce", dayfirst=day, utc=True) for day in (False, True)
        ]
    dates = [reading for reading in readings if not reading.hasnans]
    return not dates or any(reading.is_monotonic_increasing for reading in dates)


def _first_row(start: Any, index: Any, window: int) -> int:
    if index is not None and not _in_order_of_time(index):
        raise ValueError("The dates of returns are not in rising order. Sort them, oldest first.")
    if start is None or isinstance(start, numbers.Integral):
        return window if start is None else check_count("start", start)
    if index is None or not index.is_monotonic_increasing:
        raise ValueError(
            f"start={start!r} needs a data frame with a sorted index. Give a position."
        )
    return int(index.searchsorted(start))


def _labelled(table: Table, daily: np.ndarray, weights: np.ndarray, held: slice) -> tuple[Any, Any]:
    if table.labels is None:
        return daily, weights
    if table.row_labels is None:
        return daily, labelled_frame(weights, table.labels, None, table.library)
    return (
        labelled_vector(daily, table.row_labels[held.start : held.stop], table.library),
        labelled_frame(weights, table.labels, table.row_labels[held], table.library),
    )
