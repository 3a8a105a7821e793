"""A blend with known weights, as a band and loadings."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp._backend import Array, Backend, zeros
from fspd_xp._methods.band.entries import Banded
from fspd_xp._methods.blend import parts
from fspd_xp._methods.blend.parts import IDENTITY, Kind, Weights
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.assemble import Pieces
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.places import Places
from fspd_xp._sample.tiles import Tile


@dataclass(frozen=True)
class BlendedBand(Banded):
    """The entries of a blend but for its loadings.

    The Gram factor of `sample` holds the principal scores, in the units of the estimate.
    """

    tapers: Weights
    variances: Array
    #: The least that the diagonal parts add to a variable, and so to every eigenvalue.
    least: float

    @property
    def has_sample_variances(self) -> bool:
        return False

    @property
    def known_floor(self) -> float:
        return self.least if self.is_semidefinite else -math.inf

    def diagonal(self) -> Array:
        return self.variances

    def listed(self, runner: Runner) -> Pieces | None:
        return None

    def dense(self, tile: Tile) -> Array:
        backend = self.sample.backend
        scores = self.sample.gram_factor()
        assert scores is not None
        distances = self.places.distances(backend, tile)
        widths = {part.width for part in self.tapers}
        shapes = {width: replace(self, width=width).taper(distances) for width in widths}
        entries = zeros(backend, distances.shape)
        for start in sorted({part.start for part in self.tapers if part.start < scores.shape[1]}):
            own = [part for part in self.tapers if part.start == start]
            mask = sum(self.tapers[part] * shapes[part.width] for part in own)
            entries += mask * (scores[tile.rows, start:] @ scores[tile.cols, start:].T)
        return entries / (self.sample.n - 1)


def _by_component(weights: Weights, rank: int, kind: Kind) -> np.ndarray:
    """How much of each principal component the parts of one kind hold."""
    total = np.zeros(rank)
    for part, weight in weights.items():
        if part.kind is kind:
            total[part.components] += weight
    return total


def blended(
    backend: Backend,
    scores: Array,
    spread: Array,
    weights: Weights,
    places: Places,
    keep_diagonal: bool,
) -> tuple[BlendedBand, Array | None]:
    """Build a blend's band and its loadings from the principal scores of the correlations.

    The (p, 1) `spread` takes both to the data's units.
    """
    xp = backend.xp
    rank = scores.shape[1]

    def variances_of(kind: Kind) -> Array:
        return (scores * scores) @ backend.asarray(_by_component(weights, rank, kind))

    # The variances of the diagonal parts, and of those with the tapers.
    own = variances_of(Kind.DIAGONAL) + weights.get(IDENTITY, 0.0)
    of_band = own + variances_of(Kind.TAPER)
    if keep_diagonal:
        total = of_band + variances_of(Kind.COMPONENTS)
        spread = spread / xp.sqrt(xp.where(total > 0, total, 1.0))[:, None]
    # The factors that take standardised variances to the data's units.
    units = spread[:, 0] ** 2
    scores = scores * spread
    band = BlendedBand(
        sample=CompleteSample.of_factor(backend, scores),
        places=places,
        width=parts.widest(weights),
        shape="gaspari-cohn",
        tapers={part: weight for part, weight in weights.items() if part.kind is Kind.TAPER},
        variances=of_band * units,
        least=float(xp.min(own * units)),
    )
    if not parts.has_components(weights):
        return band, None
    # The weight of each component that becomes a column of the loadings.
    of_loadings = _by_component(weights, rank, Kind.COMPONENTS)
    used = np.flatnonzero(of_loadings)
    loadings = xp.take(scores, backend.asarray(used), axis=1)
    return band, loadings * backend.asarray(np.sqrt(of_loadings[used]))
