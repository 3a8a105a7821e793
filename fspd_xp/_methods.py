"""Small frozen values that describe a first-stage estimator."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any, TypeAlias


def check_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is not negative (or, if asked, positive)."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        kind = "above zero" if positive else "zero or more"
        raise ValueError(f"{name} must be finite and {kind}, not {value!r}.")
    return number


def check_count(name: str, value: Any, least: int = 0) -> int:
    """Return `value` as an integer of at least `least`."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


class _Method:
    """Shows only the fields that say something."""

    def __repr__(self) -> str:
        shown = []
        for name, value in vars(self).items():
            if name == "grid" and value is not None:
                shown.append(f"grid=<{len(value)} values>")
            elif value is not None and value is not False:
                shown.append(
                    f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value!r}"
                )
        return f"{type(self).__name__}({', '.join(shown)})"

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


@dataclass(frozen=True, repr=False)
class Threshold(_Method):
    """Set small covariances to zero. The diagonal is never thresholded.

    Parameters
    ----------
    rule : {"soft", "hard", "scad"}
        What happens to the entries that stay.
    value : float, optional
        The threshold λ, or δ if `adaptive`. None tunes it by cross-validation.
    adaptive : bool
        Give each entry the threshold δ √(θᵢⱼ log p / n), which follows its sampling noise.
    grid : sequence of float, optional
        The candidates. By default, 101 even steps from 0 to the largest off-diagonal entry,
        or to 4 if `adaptive`.
    max_density : float, optional
        Tune only among candidates that leave at most this share of the p² entries non-zero.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=60, p=100)
    >>> fspd_xp.fspd(x, fspd_xp.Threshold("scad", max_density=0.1)).density <= 0.1
    True
    """

    rule: str = "soft"
    value: float | None = None
    adaptive: bool = False
    grid: Any = None
    max_density: float | None = None

    def __post_init__(self) -> None:
        if self.rule not in ("soft", "hard", "scad"):
            raise ValueError(f'rule must be "soft", "hard" or "scad", not {self.rule!r}.')
        if self.adaptive not in (True, False):
            raise TypeError(f"adaptive must be True or False, not {self.adaptive!r}.")
        self._set("adaptive", bool(self.adaptive))
        if self.value is not None:
            self._set("value", check_number("value", self.value))
        if self.grid is not None:
            values = self.grid.tolist() if hasattr(self.grid, "tolist") else self.grid
            if isinstance(values, str) or not hasattr(values, "__iter__"):
                raise TypeError(f"grid must be a sequence of thresholds, not {self.grid!r}.")
            self._set("grid", tuple(check_number("each value of grid", v) for v in values))
            if not self.grid:
                raise ValueError("grid is empty. Give at least one threshold, or None.")
        if self.max_density is not None:
            self._set("max_density", check_number("max_density", self.max_density, positive=True))
            if self.max_density > 1:
                raise ValueError(f"max_density is a share, at most 1, not {self.max_density}.")


@dataclass(frozen=True, repr=False)
class _Banding(_Method):
    width: int | None = None
    max_width: int | None = None

    def __post_init__(self) -> None:
        for name in ("width", "max_width"):
            if getattr(self, name) is not None:
                self._set(name, check_count(name, getattr(self, name)))
        if self.width is not None and self.max_width is not None and self.width > self.max_width:
            raise ValueError(f"width={self.width} exceeds max_width={self.max_width}. Drop one.")


@dataclass(frozen=True, repr=False)
class Band(_Banding):
    """Keep the covariances of variables at most `width` apart, for ordered variables.

    Parameters
    ----------
    width : int, optional
        None tunes it by cross-validation.
    max_width : int, optional
        The widest candidate. With it, time and memory are linear in p.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=60, p=100)
    >>> fspd_xp.fspd(x, fspd_xp.Band(max_width=20)).method.width <= 20
    True
    """


@dataclass(frozen=True, repr=False)
class Taper(_Banding):
    """Like `Band`, but the weights fall linearly from 1 at ``width / 2`` to 0 at `width`.

    Parameters
    ----------
    width : int, optional
        None tunes it by cross-validation.
    max_width : int, optional
        The widest candidate. With it, time and memory are linear in p.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=60, p=100)
    >>> float(fspd_xp.fspd(x, fspd_xp.Taper(12)).matrix[0, 12])
    0.0
    """


@dataclass(frozen=True, repr=False)
class POET(_Method):
    """A few principal components, plus a sparse covariance of what they leave.

    Parameters
    ----------
    n_factors : int, optional
        None chooses it by Bai and Ng's information criterion.
    residual : Threshold, Band, Taper or str
        The estimator for the residuals; adaptive soft thresholding by default.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m2", n=60, p=100)
    >>> fspd_xp.fspd(x, fspd_xp.POET(n_factors=2), sparse=True).matrix.loadings.shape
    (100, 2)
    """

    n_factors: int | None = None
    residual: Any = Threshold(adaptive=True)

    def __post_init__(self) -> None:
        if self.n_factors is not None:
            self._set("n_factors", check_count("n_factors", self.n_factors))
        self._set("residual", as_method(self.residual, "residual"))
        if isinstance(self.residual, POET):
            raise ValueError("residual must be a Threshold, a Band or a Taper, not another POET.")


@dataclass(frozen=True)
class Named:
    """Another estimator, as `Result.method` reports it: its name and its tuning value."""

    name: str
    value: float | None = None

    def __repr__(self) -> str:
        return self.name if self.value is None else f"{self.name}({self.value:.6g})"


Method: TypeAlias = Threshold | Band | Taper | POET

NAMED: dict[str, Method] = {
    "soft": Threshold("soft"),
    "hard": Threshold("hard"),
    "scad": Threshold("scad"),
    "adaptive": Threshold("soft", adaptive=True),
    "band": Band(),
    "taper": Taper(),
    "sample": Threshold("hard", value=0.0),
}


def as_method(method: Any, argument: str = "method") -> Method:
    """Turn a name into the value that it stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method in NAMED:
        return NAMED[method]
    names = ", ".join(f'"{name}"' for name in NAMED)
    raise (ValueError if isinstance(method, str) else TypeError)(
        f"{argument} must be one of {names}, or a value such as Threshold(), Band(), Taper() or "
        f"POET(), not {method!r}."
    )


NAMED["poet"] = POET()


def needs_folds(method: Method) -> bool:
    """Whether something is left to be tuned by cross-validation."""
    if isinstance(method, POET):
        return needs_folds(method.residual)
    return (method.value if isinstance(method, Threshold) else method.width) is None
