"""Sparse covariance matrices that are really positive definite, on NumPy or CuPy."""

from __future__ import annotations

import importlib
from typing import Any

from fspd_xp import _startup, simulate  # noqa: F401 (the first must come before NumPy)
from fspd_xp._api import extreme_eigenvalues, fspd, nearest, regularize, repair
from fspd_xp._api.fspd_stack import fspd_stack
from fspd_xp._api.gaussian import Gaussian
from fspd_xp._api.stacks import nearest_stack, repair_stack
from fspd_xp._errors import ConvergenceError, FSPDWarning
from fspd_xp._matrix import FactorMatrix
from fspd_xp._methods import (
    POET,
    Band,
    Blend,
    CrossValidation,
    EigenShrinkage,
    Named,
    Taper,
    Threshold,
)
from fspd_xp._pickles import keep_old_paths, publish
from fspd_xp._result import Change, Extremes, Result, Trial
from fspd_xp._result.stacks import StackResult

__version__ = "0.4.0"
__all__ = [
    "POET",
    "Band",
    "Blend",
    "Change",
    "ConvergenceError",
    "CrossValidation",
    "EigenShrinkage",
    "Extremes",
    "FSPDWarning",
    "FactorMatrix",
    "Gaussian",
    "Named",
    "Result",
    "StackResult",
    "Taper",
    "Threshold",
    "Trial",
    "extreme_eigenvalues",
    "fspd",
    "fspd_stack",
    "nearest",
    "nearest_stack",
    "regularize",
    "repair",
    "repair_stack",
    "simulate",
]

publish(__name__, *(globals()[name] for name in __all__ if name != "simulate"))
keep_old_paths()

_LAZY_SUBMODULES = ("applications", "baselines", "plot", "precision", "skfolio", "sklearn")


def __getattr__(name: str) -> Any:
    if name in _LAZY_SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
