"""The arguments of the repair, once they are checked."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Stopping:
    """Where the search for the nearest matrix stops."""

    gap: float = 0.01
    tol: float | None = None
    max_iter: int | None = None


@dataclass(frozen=True)
class RepairOptions:
    """The checked arguments of the repair."""

    eps: float | None = None
    mu: str | float = "sf"
    keep_diagonal: bool = False
    blockwise: bool = False
    verify: bool | str = "auto"
    quiet: bool = False  # no advice on the shrinkage, where the user did not choose it
    nearest: Stopping | None = None  # None for the closed form
    caller: str = "fspd"  # the public function, whose keywords the advice must fit

    @property
    def could_keep_diagonal(self) -> bool:
        """Whether ``keep_diagonal=True`` is lacking, and would go with this `eps`."""
        return not self.keep_diagonal and (self.eps is None or self.eps < 1)

    @property
    def fixes_shrinkage(self) -> bool:
        """Whether the floor and the target are both given as numbers, as "auto" gives them."""
        return self.eps is not None and not isinstance(self.mu, str)

    def check_mu_above(self, eps: float) -> None:
        """Refuse a numeric μ that cannot lift the spectrum to `eps`."""
        if not isinstance(self.mu, str) and self.mu <= eps:
            raise ValueError(f'mu={self.mu:g} must be above eps={eps:g}. Raise it, or use mu="sf".')
