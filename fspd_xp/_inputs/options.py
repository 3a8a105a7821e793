"""Check the keyword arguments, before any work starts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fspd_xp._methods import check_number

MISSING = ("raise", "drop", "pairwise")
MU_NAMES = ("sf", "spectral", "frobenius", "inf")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """Return `value` if it is one of `choices`, which are strings, booleans or None."""
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        shown = [f'"{choice}"' if isinstance(choice, str) else str(choice) for choice in choices]
        raise ValueError(f"{name} must be {', '.join(shown[:-1])} or {shown[-1]}, not {value!r}.")
    return value


def check_flag(name: str, value: Any, auto: bool = False) -> Any:
    """Return `value` if it is a boolean or, where allowed, "auto"."""
    return check_choice(name, value, ("auto", True, False) if auto else (True, False))


@dataclass(frozen=True)
class RepairOptions:
    """The checked arguments of the repair."""

    eps: float | None = None
    mu: str | float = "sf"
    keep_diagonal: bool = False
    blockwise: bool = False
    verify: bool | str = "auto"
    quiet: bool = False  # no advice on the shrinkage, where the user did not choose it

    @classmethod
    def checked(
        cls, eps: Any, mu: Any, keep_diagonal: Any, blockwise: Any, verify: Any
    ) -> RepairOptions:
        """Validate what the user passed."""
        eps = None if eps is None else check_number("eps", eps, positive=True)
        if isinstance(mu, str):
            if mu not in MU_NAMES:
                raise ValueError(
                    f'mu must be "sf", "spectral", "frobenius", "inf" or a number, not {mu!r}.'
                )
        elif isinstance(mu, float) and mu == float("inf"):
            mu = "inf"
        else:
            mu = check_number("mu", mu, positive=True)
        if keep_diagonal := check_flag("keep_diagonal", keep_diagonal):
            if mu not in ("sf", 1.0):
                raise ValueError(
                    f"keep_diagonal=True fixes mu at 1 on the correlation scale. Drop mu={mu!r}."
                )
            if eps is not None and eps >= 1:
                raise ValueError(
                    "With keep_diagonal=True, eps applies on the correlation scale and must be "
                    f"below 1, not {eps:g}."
                )
        options = cls(
            eps,
            mu,
            keep_diagonal,
            check_flag("blockwise", blockwise),
            check_flag("verify", verify, auto=True),
        )
        if eps is not None:
            options.check_mu_above(eps)
        return options

    def check_mu_above(self, eps: float) -> None:
        """Refuse a numeric μ that cannot lift the spectrum to `eps`."""
        if not isinstance(self.mu, str) and self.mu <= eps:
            raise ValueError(f'mu={self.mu:g} must be above eps={eps:g}. Raise it, or use mu="sf".')
