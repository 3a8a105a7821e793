"""The arguments that `fspd` and `regularize` share, apart from `x`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from fspd_xp._backend.choose import check_backend_name
from fspd_xp._checks import check_choice, check_count, check_flag
from fspd_xp._inputs.data import GapPolicy
from fspd_xp._inputs.folds import number_of_folds
from fspd_xp._inputs.options import MISSING, check_n_jobs
from fspd_xp._methods import Method, as_method
from fspd_xp._repair.options import RepairOptions

if TYPE_CHECKING:
    from distributed import Client


def method_or_auto(method: str | Method) -> Method | None:
    """The method that a name stands for; None for "auto"."""
    return None if isinstance(method, str) and method == "auto" else as_method(method)


@dataclass(kw_only=True)
class Request:
    """Making one checks whatever can be checked without `x`."""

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
    def gap_policy(self) -> GapPolicy:
        """What to do about NaN, and what else this call would accept."""
        n_folds = (number_of_folds(self.cv) or 2) if self.needs_folds else 1
        allows_pairwise = self.method is None or not self.method._needs_whole_rows
        return GapPolicy(self.missing, allows_pairwise, least_rows=2 * n_folds)

    @property
    def divider(self) -> str:
        """The argument, if any, that divides each column by its spread."""
        if self.method is None:
            return 'method="auto"'
        if self.standardize:
            return "standardize=True"
        return "keep_diagonal=True" if self.keep_diagonal else ""
