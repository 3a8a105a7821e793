"""Warn when a result no longer says what the data said."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fspd_xp._backend import Array, Backend, median, where_true, wide
from fspd_xp._errors import name_columns, warn

_TYPICAL_GROWTH = 2.0
_SWAMPED_GROWTH = 10.0


def variance_growth(
    backend: Backend, before: Array, after: Array, labels: Sequence[Any] | None, quiet: bool = False
) -> float:
    """The median factor by which the positive variances grew, with a warning if it is large."""
    xp, positive = backend.xp, before > 0
    if not xp.any(positive):
        return 1.0
    growth = xp.where(positive, wide(after) / wide(xp.where(positive, before, 1.0)), 0.0)
    typical, most = median(growth[positive]), float(xp.max(growth))
    if quiet:
        return typical
    if typical > _TYPICAL_GROWTH:
        warn(
            f"The repair made the typical variance {typical:.3g} times as large, since the first "
            'stage was far from positive definite. Try method="auto" or POET(), '
            "keep_diagonal=True, standardize=True, blockwise=True, or fspd_xp.nearest."
        )
    elif most > _SWAMPED_GROWTH:
        swamped = where_true(backend, growth > _SWAMPED_GROWTH)
        warn(
            f"The repair swamped the small variances: {name_columns(swamped, labels)} grew by "
            f"factors up to {most:.3g}. Try standardize=True or keep_diagonal=True."
        )
    return typical
