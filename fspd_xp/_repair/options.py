"""The arguments of the repair, once they are checked."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class RepairOptions:
    """The checked arguments of the repair."""

    eps: float | None = None
    mu: str | float = "sf"
    keep_diagonal: bool = False
    blockwise: bool = False
    verify: bool | str = "auto"
    quiet: bool = False  # no advice on the shrinkage, where the user did not choose it

    def check_mu_above(self, eps: float) -> None:
        """Refuse a numeric μ that cannot lift the spectrum to `eps`."""
        if not isinstance(self.mu, str) and self.mu <= eps:
            raise ValueError(f'mu={self.mu:g} must be above eps={eps:g}. Raise it, or use mu="sf".')
