"""What missing values cost: pairs that share few rows, and correlations that filling weakens."""

from __future__ import annotations

import functools

import numpy as np

from fspd_xp._backend import Array, as_float64
from fspd_xp._errors import Labels, name_of, warn
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.moments import Moments
from fspd_xp._sample.places import TIE, Places
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Strip, Tile

_NAMED = 3
#: With fewer missing values than this share, filling cannot take a third off the correlations.
_MANY_MISSING = 0.2
_LEAST_KEPT = 2 / 3
_COMPARED_COLUMNS = 128


def _without_overlap(
    sample: Moments, places: Places, reach: float, strip: Strip
) -> tuple[int, list[tuple[int, int]]]:
    """Count a strip's pairs within `reach` that share under two rows, and list the first few."""
    backend = sample.backend
    xp = backend.xp
    count = 0
    examples = list[tuple[int, int]]()
    for tile in strip:
        near = places.distances(backend, tile) <= reach * (1 + TIE)
        rows, cols = xp.nonzero(tile.upper(xp, (sample.overlap(tile) < 2) & near))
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
    labels: Labels | None,
    runner: Runner,
    was_filled: bool,
) -> int:
    """Count the pairs within `reach` that share fewer than two rows, and warn of them."""
    if not _may_lack_overlap(sample):
        return 0
    plan = places.region(sample.n, min(reach, places.extent))
    job = functools.partial(_without_overlap, sample, places, reach)
    found = runner.sweep(job, plan, list, "overlaps", depth=2)
    count = sum(part[0] for part in found)
    if count:
        examples = [pair for part in found for pair in part[1]][:_NAMED]
        names = ", ".join(f"({name_of(i, labels)}, {name_of(j, labels)})" for i, j in examples)
        fate = "made up by the filling" if was_filled else "left out of the support"
        warn(
            f"Too little overlap: {count:,} pair(s) of columns share fewer than two rows, such as "
            f"{names}. Their covariance cannot be estimated and is {fate}. "
            "Drop the columns with most missing values if that matters."
        )
    return int(count)


def _may_lack_overlap(sample: Moments) -> bool:
    """Say whether some pair may share fewer than two rows.

    Two columns that each have over half of the rows must share some.
    """
    fewest = float(sample.backend.xp.min(sample.counts()))
    return 2 * fewest - sample.n < 2 or sample.is_weighted


def _has_many_missing(sample: Moments) -> bool:
    return (
        float(sample.backend.xp.mean(as_float64(sample.counts()))) < (1 - _MANY_MISSING) * sample.n
    )


def is_risky_to_fill(sample: Moments) -> bool:
    """Whether either warning of this file may be due."""
    return _may_lack_overlap(sample) or _has_many_missing(sample)


def warn_if_weakened(incomplete: Moments, filled: Sample, allows_pairwise: bool) -> None:
    """Regress the filled correlations on the pairwise ones, among evenly spread columns."""
    if not _has_many_missing(incomplete):
        return
    backend = incomplete.backend
    xp = backend.xp
    chosen = np.unique(np.linspace(0, incomplete.p - 1, _COMPARED_COLUMNS).astype(int))
    tile = Tile(slice(0, chosen.size), slice(0, chosen.size))

    def correlations(sample: Sample) -> Array:
        covariance = as_float64(sample.covariance(tile))
        variances = xp.linalg.diagonal(covariance)
        scale = xp.where(variances > 0, variances, np.inf) ** -0.5
        return xp.triu(covariance * scale[:, None] * scale, k=1)

    some = incomplete.in_order(chosen)
    assert isinstance(some, Moments)
    by_pairs = correlations(some)
    weighted = by_pairs * as_float64(some.overlap(tile))  # a pair counts by its shared rows
    whole = float(xp.sum(weighted * by_pairs))
    left = float(xp.sum(weighted * correlations(filled.in_order(chosen))))
    if left < _LEAST_KEPT * whole:
        way_out = 'missing="pairwise"' + ("" if allows_pairwise else ' with method="auto"')
        warn(
            f"Filling this many missing values keeps only about {left / whole:.0%} of the "
            f"correlations. Pass {way_out}."
        )
