"""Banding and tapering, for ordered variables."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from fspd_xp._checks import check_choice, check_number
from fspd_xp._methods.band.entries import Banded
from fspd_xp._methods.band.shapes import SHAPES, TAPERS
from fspd_xp._methods.band.tuning import cross_validate
from fspd_xp._methods.base import Axis, Method, Tuned, curve
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.places import Places as Places
from fspd_xp._sample.problem import Problem


@dataclass(frozen=True, repr=False)
class _Banding(Method):
    width: float | None = None
    max_width: float | None = None

    _goes_by_distance = True

    def __post_init__(self) -> None:
        for name in ("width", "max_width"):
            if (value := getattr(self, name)) is not None:
                number = check_number(name, value)
                self._set(name, int(number) if number.is_integer() else number)
        if self.width is not None and self.max_width is not None and self.width > self.max_width:
            raise ValueError(f"width={self.width} exceeds max_width={self.max_width}. Drop one.")

    @property
    def _shape(self) -> str:
        return "flat"

    @classmethod
    def _named(cls) -> dict[str, Method]:
        return {cls.__name__.lower(): cls()}

    @property
    def _needs_folds(self) -> bool:
        return self.width is None

    def _axis(self) -> Axis:
        return Axis("width", self.width or 0)

    def _tune(self, problem: Problem) -> Tuned:
        if problem.places.coordinates is None and problem.columns.has_set_aside:
            return self._among_all_columns(problem)
        places = problem.places
        width = self.width
        cv = None
        bounds = [bound for bound in (width, self.max_width) if bound is not None]
        if places.coordinates is None and (odd := [bound for bound in bounds if bound % 1]):
            raise ValueError(
                f"Without positions, a width counts variables, so it must be an integer, not "
                f"{odd[0]:g}. Round it, or pass positions."
            )
        if self._shape == "triangle" and places.dimensions > 1:
            raise ValueError(
                f"The triangle is only semidefinite along a line, and positions has "
                f'{places.dimensions} coordinates. Use shape="gaspari-cohn".'
            )
        widest = min(places.extent, *bounds, math.inf)
        problem.note_thin_pairs(widest)
        if width is None:
            grid, loss = cross_validate(SHAPES[self._shape], widest, problem.compact())
            width = min([grid[np.argmin(loss)].item(), *bounds])
            cv = curve(grid, loss, problem.unit)
        entries = Banded(problem.sample, places, width, self._shape)
        return Tuned(replace(self, width=width), entries, cv)

    def _among_all_columns(self, problem: Problem) -> Tuned:
        """Tune with zeros in the columns that are set aside, since a width counts the user's."""
        columns = problem.columns
        sample = problem.sample
        backend = sample.backend
        reach = min(bound for bound in (self.width, self.max_width, math.inf) if bound is not None)
        spaced = replace(problem, places=Places(sample.p, columns.fitted[:, None].astype(float)))
        spaced.note_thin_pairs(reach)
        problem.thin_pairs = spaced.thin_pairs

        # Such a column is a copy of a fitted one, times zero.
        sources = backend.asarray(columns.widen(np.arange(sample.p), 0.0).astype(int))
        factors = backend.asarray(columns.widen(1.0, 0.0)[:, None], sample.dtype)
        wide = replace(
            problem,
            sample=sample.columns(sources).scaled(factors),
            columns=Columns.all_fitted(columns.count),
            places=Places(columns.count),
            has_noted_thin_pairs=True,
        )
        return self._tune(wide)._replace(among=columns.fitted)


@dataclass(frozen=True, repr=False)
class Band(_Banding):
    """Keep the covariances of variables at most `width` apart, for ordered variables.

    Parameters
    ----------
    width : int or float, optional
        A number of variables, or with `positions` a distance. None tunes it by cross-validation.
    max_width : int or float, optional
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
    """The sample covariance times weights that fall with distance, from 1 to 0 at `width`.

    Parameters
    ----------
    width : int or float, optional
        A number of variables, or with `positions` a distance. None tunes it by cross-validation.
    max_width : int or float, optional
        The widest candidate. With it, time and memory are linear in p.
    shape : {"trapezoid", "triangle", "gaspari-cohn"}
        The paper's trapezoid is 1 up to ``width / 2``. The other two leave the covariance
        semidefinite, so that it needs almost no repair: the triangle along a line, and Gaspari
        and Cohn's smooth function in up to three dimensions.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=60, p=100)
    >>> float(fspd_xp.fspd(x, fspd_xp.Taper(12)).matrix[0, 12])
    0.0
    >>> fspd_xp.regularize(x, fspd_xp.Taper(12, shape="triangle")).min_eigenvalue > 0
    True
    """

    shape: str = field(default="trapezoid", kw_only=True)

    _quiet_defaults: ClassVar[tuple[str, ...]] = ("shape",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("shape", self.shape, TAPERS)

    @property
    def _shape(self) -> str:
        return self.shape
