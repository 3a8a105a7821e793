"""When a repair has done damage. Each rule takes one matrix, or a stack along a leading axis."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from fspd_xp._repair.floor import positive_median

#: Less of the correlations than this is too little.
LEAST_KEPT = 2 / 3
#: A correlation beyond this is not explained by the rounding of a printed matrix.
IMPOSSIBLE = 1.001
#: Too much growth: of the median variance, and of any one beside that.
_TYPICAL_GROWTH = 1.5
_SWAMPED_GROWTH = 3.0
#: A diagonal this close to 1 is that of a correlation matrix.
_UNIT = 1e-6
#: The inverse is mostly noise if this share of the eigenvalues is near the floor, which is to say
#: below this share of a variance. Zeros protect it, so only a nearly dense matrix is at risk.
NOISY_SHARE = 1 / 3
_NEAR_FLOOR = 0.1
_NEARLY_DENSE = 0.6


@dataclass(frozen=True)
class Variances:
    """Diagonals before and after a repair, on the host, with the variables on the last axis."""

    before: np.ndarray
    after: np.ndarray

    @functools.cached_property
    def growth(self) -> np.ndarray:
        """The factor on each variance; NaN where that was not positive."""
        return self.after / np.where(self.before > 0, self.before, np.nan)

    @functools.cached_property
    def typical_growth(self) -> np.ndarray:
        """The median factor by which the positive variances grew."""
        return np.nan_to_num(positive_median(self.growth), nan=1.0)

    @property
    def were_positive(self) -> np.ndarray:
        """Whether there is a correlation scale to work on."""
        return np.asarray(np.all(self.before > 0, axis=-1))

    @property
    def were_unit(self) -> np.ndarray:
        """Whether the input was a correlation matrix."""
        return np.asarray(np.all(np.abs(self.before - 1) <= _UNIT, axis=-1))

    @property
    def unit_is_lost(self) -> np.ndarray:
        """Whether a correlation matrix came back as something else."""
        return np.asarray(self.were_unit & np.any(np.abs(self.after - 1) > _UNIT, axis=-1))

    @property
    def are_inflated(self) -> np.ndarray:
        """Whether the typical variance grew too much."""
        return self.typical_growth > _TYPICAL_GROWTH

    @property
    def swamped(self) -> np.ndarray:
        """Whether each variance grew far more than the rest."""
        usual = np.maximum(self.typical_growth, 1.0)
        return np.asarray(self.growth > _SWAMPED_GROWTH * usual[..., None])


def is_nearly_dense(off_diagonal_nonzeros: np.ndarray | int, p: int) -> np.ndarray:
    """Whether there are too few zeros to keep the inverse in order."""
    return np.asarray(off_diagonal_nonzeros > _NEARLY_DENSE * p * (p - 1))


def near_floor_level(variances: np.ndarray) -> np.ndarray:
    """Eigenvalues below this count as near the floor."""
    return np.asarray(_NEAR_FLOOR * np.median(variances, axis=-1))


#: A result is far from the sample if its typical variance is beyond this factor of the sample's,
#: which is a factor of 1.5 in the standard deviations; or if any one is beyond the next.
FAR_TYPICAL = 2.25
FAR_SINGLE = 5.0


def far_variances(ratios: np.ndarray) -> np.ndarray:
    """List the variables whose variance is far from the sample's, the farthest first.

    `ratios` are the result's variances over the sample's.
    """
    distances = np.abs(np.log(np.maximum(ratios, 1e-300)))
    typical = abs(math.log(max(float(np.median(ratios)), 1e-300)))
    limit = FAR_TYPICAL if typical > math.log(FAR_TYPICAL) else FAR_SINGLE
    far = np.flatnonzero(distances > math.log(limit))
    return far[np.argsort(-distances[far], kind="stable")]
