"""Sparse covariance matrices that are really positive definite, on NumPy or CuPy."""

from __future__ import annotations

import importlib
from typing import Any

from fspd_xp import simulate
from fspd_xp._api import extreme_eigenvalues, fspd, regularize, repair
from fspd_xp._errors import ConvergenceError, FSPDWarning
from fspd_xp._linalg.structured import FactorMatrix
from fspd_xp._methods import POET, Band, Taper, Threshold
from fspd_xp._nearest import nearest
from fspd_xp._result import Extremes, Result

__version__ = "0.1.0"
__all__ = [
    "POET",
    "Band",
    "ConvergenceError",
    "Extremes",
    "FSPDWarning",
    "FactorMatrix",
    "Result",
    "Taper",
    "Threshold",
    "extreme_eigenvalues",
    "fspd",
    "nearest",
    "regularize",
    "repair",
    "simulate",
]

_LAZY_SUBMODULES = ("applications", "baselines", "plot", "precision", "sklearn")


def __getattr__(name: str) -> Any:
    if name in _LAZY_SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
