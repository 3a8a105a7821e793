"""The other positive-definite estimators that the paper compares with FSPD."""

from __future__ import annotations

from fspd_xp._pickles import publish
from fspd_xp.baselines._penalised import eigcon, logdet
from fspd_xp.baselines._spectral import condreg, ledoit_wolf

__all__ = ["condreg", "eigcon", "ledoit_wolf", "logdet"]

publish(__name__, condreg, eigcon, ledoit_wolf, logdet)
