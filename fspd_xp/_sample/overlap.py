"""Find the pairs of columns that share too few rows to have a covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fspd_xp._errors import name_of, warn
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.moments import Moments
from fspd_xp._sample.places import TIE, Places
from fspd_xp._sample.tiles import Strip

_NAMED = 3


@dataclass(frozen=True)
class _ThinPairs:
    sample: Moments
    places: Places
    reach: float
    depth = 2

    def __call__(self, strip: Strip) -> tuple[int, list[tuple[int, int]]]:
        backend, xp = self.sample.backend, self.sample.backend.xp
        count, examples = 0, list[tuple[int, int]]()
        for tile in strip:
            near = self.places.distances(backend, tile) <= self.reach * (1 + TIE)
            thin = (self.sample.overlap(tile) < 2) & near
            thin = xp.triu(thin, k=1) if tile.on_diagonal else thin
            rows, cols = xp.nonzero(thin)
            count += rows.shape[0]
            if shown := min(rows.shape[0], _NAMED):
                i, j = backend.to_host(xp.stack([rows[:shown], cols[:shown]]))
                examples += zip(
                    (i + tile.rows.start).tolist(), (j + tile.cols.start).tolist(), strict=True
                )
        return count, examples[:_NAMED]


def thin_pairs(
    sample: Moments,
    places: Places,
    reach: float,
    labels: Sequence[Any] | None,
    runner: Runner,
) -> int:
    """Count the pairs within `reach` that share fewer than two rows, and warn of them."""
    if 2 * float(sample.backend.xp.min(sample.counts())) - sample.n >= 2 and not sample.is_weighted:
        return 0
    plan = places.region(sample.n, min(reach, places.extent))
    found = runner.sweep(_ThinPairs(sample, places, reach), plan, list, "overlaps")
    count = sum(part[0] for part in found)
    if count:
        examples = [pair for part in found for pair in part[1]][:_NAMED]
        names = ", ".join(f"({name_of(i, labels)}, {name_of(j, labels)})" for i, j in examples)
        warn(
            f"Too little overlap: {count:,} pair(s) of columns share fewer than two rows, such as "
            f"{names}. Their covariance cannot be estimated and is left out of the support. "
            "Drop the columns with most gaps if that matters."
        )
    return int(count)
