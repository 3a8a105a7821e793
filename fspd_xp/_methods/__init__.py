"""The first stage. A family owns its value class, its tuning and its entries."""

from __future__ import annotations

from fspd_xp._methods.band import Band, Taper
from fspd_xp._methods.base import (
    FAMILIES,
    NAMED,
    CrossValidation,
    Method,
    Named,
    as_method,
    register,
)
from fspd_xp._methods.blend import Blend
from fspd_xp._methods.eigen import EigenShrinkage
from fspd_xp._methods.poet import POET
from fspd_xp._methods.threshold import Threshold

register(Threshold)
register(Taper)
register(Band)
register(POET)
register(EigenShrinkage)
register(Blend)

__all__ = [
    "FAMILIES",
    "NAMED",
    "POET",
    "Band",
    "Blend",
    "CrossValidation",
    "EigenShrinkage",
    "Method",
    "Named",
    "Taper",
    "Threshold",
    "as_method",
]
