"""Banding and tapering, for ordered variables."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fspd_xp._checks import check_count
from fspd_xp._methods.band.entries import Banded
from fspd_xp._methods.band.tuning import cross_validate
from fspd_xp._methods.base import Axis, Method, Search, Tuned, curve
from fspd_xp._sample.problem import Problem


def widths(p: int) -> list[int]:
    """The widths that ``method="auto"`` tries."""
    return [2**k for k in range(1, p.bit_length() + 1)]


@dataclass(frozen=True, repr=False)
class _Banding(Method):
    width: int | None = None
    max_width: int | None = None

    _tapers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name in ("width", "max_width"):
            if getattr(self, name) is not None:
                self._set(name, check_count(name, getattr(self, name)))
        if self.width is not None and self.max_width is not None and self.width > self.max_width:
            raise ValueError(f"width={self.width} exceeds max_width={self.max_width}. Drop one.")

    @classmethod
    def _named(cls) -> dict[str, Method]:
        return {cls.__name__.lower(): cls()}

    @property
    def _needs_folds(self) -> bool:
        return self.width is None

    def _axis(self) -> Axis:
        return Axis("width", self.width or 0)

    def _tune(self, problem: Problem) -> Tuned:
        bounds = (self.width, self.max_width, problem.sample.p - 1)
        widest, width, cv = min(bound for bound in bounds if bound is not None), self.width, None
        problem.note_thin_pairs(widest)
        if width is None:
            loss = cross_validate(self._tapers, widest, problem.folds(), problem.runner)
            width, cv = int(np.argmin(loss)), curve(np.arange(loss.size), loss, problem.unit)
        return Tuned(replace(self, width=width), Banded(problem.sample, width, self._tapers), cv)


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

    @classmethod
    def _propose(cls, search: Search) -> None:
        search.score("band", cls(widths(search.p)[search.rungs["taper"]] * 3 // 4))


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

    _tapers: ClassVar[bool] = True

    @classmethod
    def _propose(cls, search: Search) -> None:
        search.ladder("taper", cls, widths(search.p), 3)
