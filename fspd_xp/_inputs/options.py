"""Check the keyword arguments, before any work starts."""

from __future__ import annotations

import numbers
from typing import Any

from fspd_xp._checks import check_choice, check_count, check_flag, check_number
from fspd_xp._parallel.threads import usable_cores
from fspd_xp._repair.options import RepairOptions, Stopping

MISSING = ("raise", "drop", "pairwise", "fill")
REPAIRS = ("linear", "nearest")
MU_NAMES = ("sf", "spectral", "frobenius", "inf")


def repair_options(
    eps: Any, mu: Any, keep_diagonal: Any, blockwise: Any, verify: Any, repair: Any = "linear"
) -> RepairOptions:
    """Validate what the user passed."""
    eps = None if eps is None else check_number("eps", eps, positive=True)
    if isinstance(mu, str):
        if mu not in MU_NAMES:
            raise ValueError(
                f'mu must be "sf", "spectral", "frobenius", "inf" or a number, not {mu!r}.'
            )
    elif isinstance(mu, float) and mu == float("inf"):
        mu = "inf"
    else:
        mu = check_number("mu", mu, positive=True)
    if keep_diagonal := check_flag("keep_diagonal", keep_diagonal):
        if mu not in ("sf", 1.0):
            raise ValueError(
                f"keep_diagonal=True fixes mu at 1 on the correlation scale. Drop mu={mu!r}."
            )
        if eps is not None and eps >= 1:
            raise ValueError(
                "With keep_diagonal=True, eps applies on the correlation scale and must be "
                f"below 1, not {eps:g}."
            )
    nearest = check_choice("repair", repair, REPAIRS) == "nearest"
    if nearest and mu != "sf":
        raise ValueError(f'repair="nearest" has no shrinkage target. Drop mu={mu!r}.')
    options = RepairOptions(
        eps,
        mu,
        keep_diagonal,
        check_flag("blockwise", blockwise),
        check_flag("verify", verify, auto=True),
        nearest=Stopping() if nearest else None,
    )
    if eps is not None:
        options.check_mu_above(eps)
    return options


def check_n_jobs(n_jobs: Any) -> int | None:
    """The most threads, or None for all the cores."""
    if isinstance(n_jobs, numbers.Integral) and n_jobs < 0:  # as in joblib
        return None if n_jobs == -1 else max(1, usable_cores() + 1 + int(n_jobs))
    return None if n_jobs is None else check_count("n_jobs", n_jobs, 1)
