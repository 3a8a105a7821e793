"""Check the keyword arguments before any work starts, and hold them as a `Request`."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fspd_xp._backend.choose import check_backend_name
from fspd_xp._checks import check_choice, check_count, check_flag, check_number
from fspd_xp._inputs.data import MissingPolicy
from fspd_xp._inputs.folds import number_of_folds
from fspd_xp._methods import Method, as_method
from fspd_xp._parallel.threads import usable_cores
from fspd_xp._repair.options import RepairOptions, Stopping

MISSING = ("raise", "drop", "pairwise", "fill")
REPAIRS = ("linear", "nearest")
MU_NAMES = ("sf", "spectral", "frobenius", "inf")


def repair_options(
    eps: Any, mu: Any, keep_diagonal: Any, blockwise: Any, verify: Any, repair: Any = "linear"
) -> RepairOptions:
    """Validate the arguments of a repair, as the user passed them."""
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


if TYPE_CHECKING:
    from distributed import Client


def method_or_auto(method: str | Method) -> Method | None:
    """The method that a name stands for; None for "auto"."""
    return None if isinstance(method, str) and method == "auto" else as_method(method)


@dataclass(kw_only=True)
class Request:
    """The arguments of a fit. Making one checks whatever can be checked without `x`."""

    #: None stands for "auto".
    method: Method | None
    #: None if no repair follows.
    repair: RepairOptions | None
    standardize: bool
    robust: bool
    positions: Any
    weights: Any
    cv: Any
    seed: int
    missing: str
    sparse: bool
    precomputed: bool | str
    backend: str | None
    progress: bool | str
    n_jobs: int | None
    client: Client | None

    def __post_init__(self) -> None:
        self.standardize = check_flag("standardize", self.standardize)
        self.robust = check_flag("robust", self.robust)
        self.sparse = check_flag("sparse", self.sparse)
        self.seed = check_count("seed", self.seed)
        self.missing = check_choice("missing", self.missing, MISSING)
        self.precomputed = check_flag("precomputed", self.precomputed, auto=True)
        self.progress = check_flag("progress", self.progress, auto=True)
        self.n_jobs = check_n_jobs(self.n_jobs)
        check_backend_name(self.backend)
        if isinstance(self.cv, Iterator):
            self.cv = list(self.cv)

    @property
    def keep_diagonal(self) -> bool:
        """Whether the result must have the sample's variances."""
        return self.repair is not None and self.repair.keep_diagonal

    @property
    def needs_folds(self) -> bool:
        """Whether anything is left to cross-validation."""
        return self.method is None or self.method._needs_folds

    @property
    def missing_policy(self) -> MissingPolicy:
        """What to do about NaN, and what else this call would accept."""
        n_folds = (number_of_folds(self.cv) or 2) if self.needs_folds else 1
        allows_pairwise = self.method is None or not self.method._needs_whole_rows
        return MissingPolicy(self.missing, allows_pairwise, least_rows=2 * n_folds)

    @property
    def divider(self) -> str:
        """The argument, if any, that divides each column by its spread."""
        if self.method is None:
            return 'method="auto"'
        if self.standardize:
            return "standardize=True"
        return "keep_diagonal=True" if self.keep_diagonal else ""
