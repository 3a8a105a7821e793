"""The semidefinite parts of a blend: their names, and the order that a band may learn.

R is the sample correlation matrix, and Rₖ what is left of it after its k leading components.

| Name | Part |
| --- | --- |
| "identity" | I |
| "components 3-4", "components 9+" | Those eigenpairs of R |
| "diagonal", "diagonal after 2" | The diagonal of R, or of R₂ |
| "taper 16", "taper 16 after 2" | R or R₂, times Gaspari and Cohn's taper of that width |
| "learned taper 16" | The same in the order of order.py |
"""

from __future__ import annotations

import enum
import itertools
import math
import re
from typing import NamedTuple, TypeAlias

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import HOST, Array, Backend, slices

#: The numbers of components that are taken out before a taper. A diagonal costs little, so it
#: comes after more of them.
_TAPERED_AFTER = (0, 2, 8, 32)
_DIAGONAL_AFTER = (1, 2, 4, 8, 16, 32)

_NAME = re.compile(
    r"(?P<identity>identity)"
    r"|components (?P<first>[1-9]\d*)(?:-(?P<last>\d+)|(?P<open>\+))?"
    r"|(?:diagonal|(?P<learned>learned )?taper (?P<width>\d+\.?\d*(?:e[-+]\d+)?))"
    r"(?: after (?P<after>\d+))?"
)


class Kind(enum.Enum):
    IDENTITY = enum.auto()
    COMPONENTS = enum.auto()
    DIAGONAL = enum.auto()
    TAPER = enum.auto()


class Part(NamedTuple):
    """One term of a blend, made of the principal components from `start` up to `stop`."""

    kind: Kind
    start: int = 0
    stop: int | None = None
    width: float = 0
    is_learned: bool = False

    @property
    def components(self) -> slice:
        """The part's columns among the principal scores."""
        return slice(self.start, self.stop)

    @property
    def is_diagonal(self) -> bool:
        """Whether it has no correlations."""
        return self.kind in (Kind.IDENTITY, Kind.DIAGONAL)

    @property
    def name(self) -> str:
        """The part's name in `Blend.weights`."""
        if self.kind is Kind.IDENTITY:
            return "identity"
        if self.kind is Kind.COMPONENTS:
            if self.stop is None:
                return f"components {self.start + 1}+"
            last = f"-{self.stop}" if self.stop > self.start + 1 else ""
            return f"components {self.start + 1}{last}"
        after = f" after {self.start}" if self.start else ""
        if self.kind is Kind.DIAGONAL:
            return f"diagonal{after}"
        return f"{'learned ' if self.is_learned else ''}taper {self.width:.12g}{after}"

    @classmethod
    def named(cls, name: object) -> Part:
        """Parse a part's name, as `Blend.weights` spells it."""
        found = _NAME.fullmatch(name) if isinstance(name, str) else None
        if found and found["identity"]:
            return IDENTITY
        if found and found["first"]:
            stop = None if found["open"] else int(found["last"] or found["first"])
            if stop is None or stop >= int(found["first"]):
                return cls(Kind.COMPONENTS, int(found["first"]) - 1, stop)
        elif found:
            after = int(found["after"] or 0)
            if found["width"] is None:
                return cls(Kind.DIAGONAL, after)
            if 0 < (width := float(found["width"])) < math.inf:
                return cls(Kind.TAPER, after, width=width, is_learned=bool(found["learned"]))
        raise ValueError(
            f'A Blend has no part {name!r}. Its parts have names such as "identity", "components '
            '3-4", "components 9+", "diagonal after 2", "taper 16" and "learned taper 16 after 2".'
        )


IDENTITY = Part(Kind.IDENTITY)
Weights: TypeAlias = dict[Part, float]


def diagonals(rank: int) -> list[Part]:
    """The identity, and the diagonal of each Rₖ but R's, which is the identity again."""
    return [IDENTITY, *(Part(Kind.DIAGONAL, k) for k in _DIAGONAL_AFTER if 2 * k <= rank)]


def runs_of_components(rank: int, most: int) -> list[Part]:
    """Runs that double in length. The last takes all the rest, unless those are over `most`."""
    cuts = [0, *(2**k for k in range(most.bit_length()) if 1.5 * 2**k <= rank)]
    runs = [Part(Kind.COMPONENTS, start, stop) for start, stop in itertools.pairwise(cuts)]
    return [*runs, Part(Kind.COMPONENTS, cuts[-1])] if rank <= most else runs


def tapers(rank: int, width: float, is_learned: bool) -> list[Part]:
    """List the tapers of one width: one of each Rₖ that has at least half of the components."""
    levels = [k for k in _TAPERED_AFTER if 2 * k <= rank]
    return [Part(Kind.TAPER, k, width=width, is_learned=is_learned) for k in levels]


def widest(weights: Weights) -> float:
    """The width of the widest taper, or 0."""
    return max((part.width for part in weights), default=0)


def has_components(weights: Weights) -> bool:
    """Whether the blend has loadings, and so no zeros."""
    return any(part.kind is Kind.COMPONENTS for part in weights)


def is_learned(weights: Weights) -> bool:
    """Whether its tapers are in a learned order."""
    return any(part.is_learned for part in weights)


def in_words(weights: Weights, n_loadings: int) -> str:
    """Say what a blend is made of, for a report."""
    pieces = []
    if n_loadings:
        pieces.append(f"{n_loadings:,} principal component{'s' if n_loadings > 1 else ''}")
    if width := widest(weights):
        order = "a learned order" if is_learned(weights) else "the given order"
        pieces.append(f"a band of width {width:,.12g} in {order}")
    if any(part.is_diagonal for part in weights):
        pieces.append("a diagonal")
    return " + ".join(pieces)


def learned_order(backend: Backend, scores: Array) -> np.ndarray:
    """The leaves of an average-linkage tree on 1 − |correlation|, from the principal scores."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    p = scores.shape[0]
    if p > _limits.LEARN_ORDER_UP_TO:
        raise ValueError(
            f"A Blend learns an order for up to {_limits.LEARN_ORDER_UP_TO:,} variables, and x has "
            f"{p:,}. Leave its weights to be fitted, or take out the learned tapers."
        )
    if p < 3:
        return np.arange(p)
    HOST.memory.require(9 * p * p, "Learning an order of the variables", "Pass positions.")
    distances = np.empty(p * (p - 1) // 2)
    filled = 0
    for rows in slices(backend, p, p // 8):
        block = backend.to_host(scores[rows, :] @ scores[rows.start :, :].T)
        above = block[np.arange(block.shape[1]) > np.arange(block.shape[0])[:, None]]
        # Rounded, so that the last digits of a backend do not break the ties of discrete data.
        distances[filled : filled + above.size] = np.maximum(1 - np.abs(above), 0).round(8)
        filled += above.size
    return np.asarray(leaves_list(linkage(distances, "average")), np.int64)
