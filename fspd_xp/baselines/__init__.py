"""The other positive-definite estimators that the paper compares with FSPD."""

from fspd_xp.baselines._penalised import eigcon, logdet
from fspd_xp.baselines._spectral import condreg, ledoit_wolf

__all__ = ["condreg", "eigcon", "ledoit_wolf", "logdet"]
