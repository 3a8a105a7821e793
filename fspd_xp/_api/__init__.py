"""The public functions, a file to each: validate once, call down, build the result."""

from fspd_xp._api.extreme_eigenvalues import extreme_eigenvalues
from fspd_xp._api.fspd import fspd
from fspd_xp._api.nearest import nearest
from fspd_xp._api.regularize import regularize
from fspd_xp._api.repair import repair

__all__ = ["extreme_eigenvalues", "fspd", "nearest", "regularize", "repair"]
