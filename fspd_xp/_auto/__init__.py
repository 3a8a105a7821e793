"""``method="auto"``: choose the first stage and its shrinkage by held-out likelihood."""

from fspd_xp._auto.fit import fit_auto

__all__ = ["fit_auto"]
