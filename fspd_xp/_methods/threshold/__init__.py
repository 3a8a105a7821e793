"""Thresholding: soft, hard and SCAD, universal or adaptive."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fspd_xp._checks import check_number
from fspd_xp._methods.base import Axis, Method, Tuned, curve
from fspd_xp._methods.threshold.entries import Thresholded
from fspd_xp._methods.threshold.tuning import cross_validate, default_grid, sparse_enough
from fspd_xp._sample.problem import Problem


@dataclass(frozen=True, repr=False)
class Threshold(Method):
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

    @classmethod
    def _named(cls) -> dict[str, Method]:
        named: dict[str, Method] = {rule: cls(rule) for rule in ("soft", "hard", "scad")}
        return named | {"adaptive": cls(adaptive=True), "sample": cls("hard", 0.0)}

    @property
    def _needs_folds(self) -> bool:
        return self.value is None

    @property
    def _needs_data(self) -> bool:
        return self._needs_folds or self.adaptive

    @property
    def _runs_in_batches(self) -> bool:
        return self.max_density is None

    def _highest_power(self, may_have_missing: bool) -> int:
        return 2 if self.adaptive else 1

    def _axis(self) -> Axis:
        return super()._axis()._replace(name="threshold")

    def _candidates(self, problem: Problem, unit: float) -> np.ndarray:
        """The values to choose among, in units of `unit`."""
        sample = problem.sample
        given = self.grid if self.value is None else [self.value]
        if given is None:
            grid = default_grid(sample, self.adaptive, problem.runner)
        else:
            grid = np.array(given) / unit
        if self.max_density is None:
            return grid
        entries = Thresholded(sample, self.rule, self.adaptive)
        return sparse_enough(entries, grid, self.max_density, unit, problem.runner)

    def _tune(self, problem: Problem) -> Tuned:
        problem.note_thin_pairs()
        problem.sample.prepare(self.adaptive)
        unit = 1.0 if self.adaptive else problem.unit  # an adaptive threshold is a pure number
        grid = self._candidates(problem, unit)
        if not self._needs_folds:
            entries = Thresholded(problem.sample, self.rule, self.adaptive, float(grid[0]))
            return Tuned(replace(self, value=entries.value * unit), entries)

        losses = cross_validate(
            self.rule, grid, problem.folds(adaptive=self.adaptive), problem.runner
        )
        best = float(grid[np.argmin(losses.change)])
        entries = Thresholded(problem.sample, self.rule, self.adaptive, best, losses.pairs)
        return Tuned(
            method=replace(self, value=best * unit),
            entries=entries,
            cv=curve(grid * unit, losses.change + losses.constant, problem.unit, losses.estimated),
        )
