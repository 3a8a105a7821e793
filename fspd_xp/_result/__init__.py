"""What the public functions return, with its report and its warnings."""

from fspd_xp._result.change import Change
from fspd_xp._result.extremes import Extremes
from fspd_xp._result.result import Result, Trial

__all__ = ["Change", "Extremes", "Result", "Trial"]
