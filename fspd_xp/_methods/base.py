"""What a family of first-stage estimators provides, and the register of the families.

docs/development.md shows how to add one.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fspd_xp._backend import Array
from fspd_xp._pickles import Restorable
from fspd_xp._sample.assemble import Entries
from fspd_xp._sample.problem import Problem


class _Curve(NamedTuple):
    grid: np.ndarray
    loss: np.ndarray


class CrossValidation(_Curve):
    """The candidates and their held-out losses: a pair of NumPy arrays.

    Attributes
    ----------
    grid, loss : ndarray
    estimated : ndarray of bool
        The losses that come from a sample of the entries. The least one never does.

    Examples
    --------
    >>> import fspd_xp
    >>> grid, loss = fspd_xp.fspd(fspd_xp.simulate.sample("m1", n=60, p=40), "band").cv
    >>> grid[:3]
    array([0, 1, 2])
    """

    @property
    def estimated(self) -> np.ndarray:
        """Which of the losses are only estimated."""
        return np.asarray(vars(self).get("_estimated", np.zeros(self.grid.size, bool)))


def curve(
    grid: np.ndarray, loss: np.ndarray, unit: float, estimated: np.ndarray | None = None
) -> CrossValidation:
    """A curve of squared errors, from covariances in units of `unit`."""
    with np.errstate(over="ignore", under="ignore"):
        found = CrossValidation(grid, loss * unit * unit)
    if estimated is not None and estimated.any():
        vars(found)["_estimated"] = estimated
    return found


class Tuned(NamedTuple):
    """The chosen candidate, ready to be built. Its numbers are in the problem's `unit`."""

    method: Method  # with its values filled in
    entries: Entries
    cv: CrossValidation | None = None
    loadings: Array | None = None
    #: The fitted variables' places among those of `entries`, if that has more.
    among: np.ndarray | None = None


class Axis(NamedTuple):
    """How to draw a cross-validation curve."""

    name: str
    chosen: float
    scale: str = "linear"


class Described(Restorable):
    """The description of an estimator that `Result.method` holds."""

    @property
    def _has_factors(self) -> bool:
        """Whether the estimate is loadings plus a residual part, which alone is repaired."""
        return False

    def _in_words(self, n_loadings: int) -> str:
        """Say what the estimate is made of, where the repr does not tell."""
        return ""

    def _axis(self) -> Axis:
        """Say how to draw the tuned value's cross-validation curve."""
        return Axis("tuning value", vars(self)["value"])

    def _as_dict(self) -> dict[str, Any]:
        """The class and the fields, for a report."""
        items = {k: v._as_dict() if isinstance(v, Described) else v for k, v in vars(self).items()}
        return {"name": type(self).__name__, **items}


class Method(Described, ABC):
    """A small frozen dataclass that describes an estimator, and knows how to tune it."""

    #: Random folds are at least this many.
    _least_folds: ClassVar[int] = 2
    #: Whether its folds follow the rows' dependence by themselves. Other methods warn of it.
    _follows_dependence: ClassVar[bool] = False
    #: Whether its folds share one Gram product, for which the rows are put in their order.
    _shares_products: ClassVar[bool] = True
    #: Whether it cannot work by pairs, so that missing values must be dropped or filled.
    _needs_whole_rows: ClassVar[bool] = False
    #: Whether it has a better way to fill in scattered missing values than that of
    #: `_sample/missing/fill.py`.
    _fills_missing_itself: ClassVar[bool] = False
    #: Fields that the repr leaves out while they have their defaults.
    _quiet_defaults: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _named(cls) -> dict[str, Method]:
        """The strings that stand for some of the family's values."""
        return {}

    @property
    @abstractmethod
    def _needs_folds(self) -> bool:
        """Whether something is left to be tuned by cross-validation."""

    @property
    def _needs_data(self) -> bool:
        """Whether a precomputed covariance matrix is too little to go on."""
        return self._needs_folds

    @property
    def _goes_by_distance(self) -> bool:
        """Whether the places of the variables matter."""
        return False

    @property
    def _runs_in_batches(self) -> bool:
        """Whether threshold/batched.py can fit it to many data sets at once."""
        return False

    def _highest_power(self, may_have_missing: bool) -> int | None:
        """Give the highest power of the data whose sums the method needs. None if it needs rows."""
        return 1

    @abstractmethod
    def _tune(self, problem: Problem) -> Tuned:
        """Choose among the candidates; if nothing is left to tune, there is only one."""

    def _with_flags(self, flags: dict[str, Any]) -> Method:
        """The method with some fields changed. KeyError names one that it lacks."""
        if unknown := [name for name in flags if name not in vars(self)]:
            raise KeyError(unknown[0])
        return type(self)(**vars(self) | flags)

    def __repr__(self) -> str:
        """Show the class, and only the fields that say something."""
        shown = []
        for name, value in vars(self).items():
            if name in self._quiet_defaults and value == getattr(type(self), name):
                continue
            if isinstance(value, tuple):
                shown.append(f"{name}=<{len(value)} values>")
            elif value is not None and value is not False:
                shown.append(
                    f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"
                )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True)
class Named(Described):
    """A baseline or a precision estimator, as `Result.method` reports it.

    Attributes
    ----------
    name : str
    value : float or None
        Its tuning value.

    Examples
    --------
    >>> import fspd_xp
    >>> fspd_xp.baselines.condreg(fspd_xp.simulate.sample("m1", n=30, p=40), kappa=10).method
    condreg(10)
    """

    name: str
    value: float | None = None

    def _axis(self) -> Axis:
        return super()._axis()._replace(scale="log")

    def __repr__(self) -> str:
        return self.name if self.value is None else f"{self.name}({self.value:.6g})"


FAMILIES: list[type[Method]] = []
NAMED: dict[str, Method] = {}


def register(family: type[Method]) -> None:
    """Make a family known to `fspd` and to the command line."""
    FAMILIES.append(family)
    NAMED.update(family._named())


def as_method(method: Any, argument: str = "method") -> Method:
    """Turn a name into the value that it stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in NAMED:
        return NAMED[method]
    names = ", ".join(f'"{name}"' for name in NAMED)
    values = ", ".join(f"{family.__name__}()" for family in FAMILIES)
    raise (ValueError if isinstance(method, str) else TypeError)(
        f"{argument} must be one of {names}, or a value such as {values}, not {method!r}."
    )
