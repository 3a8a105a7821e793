"""Places on a genome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp._inputs.tables import Table
from fspd_xp._sample.places import Places


class Loci(NamedTuple):
    """The chromosome and the base pair of each variable."""

    chromosomes: np.ndarray
    positions: np.ndarray

    def places(self, width: float) -> Places:
        """Lay the variants on one line, with the chromosomes further apart than any width."""
        _, group = np.unique(self.chromosomes, return_inverse=True)
        first = np.full(group.max() + 1, np.inf)
        np.minimum.at(first, group, self.positions)
        along = self.positions - first[group]
        longest = float(along.max())
        stride = np.ceil(longest + 4 * max(longest, width, 1))
        return Places(group.size, (group * stride + along)[:, None], longest)


@dataclass(frozen=True)
class Variants(Table):
    """A table whose file says where its variables lie."""

    loci: Loci | None = None
