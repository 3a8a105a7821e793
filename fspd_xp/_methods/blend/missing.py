"""Fill missing values by what a blend expects there, given the rest of the row.

With P the precision matrix, m a row's missing values and o its other places, that is xₘ =
−Pₘₘ⁻¹Pₘₒxₒ. Test rows also get noise of the variance that is left, or they would seem easier to
foretell than they are.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from fspd_xp._backend import Array, as_float64
from fspd_xp._linalg.descent import conjugate_gradients
from fspd_xp._methods.blend.folds import Fold, spread_of
from fspd_xp._methods.blend.layout import Layout
from fspd_xp._methods.blend.likelihood import Precision, flat
from fspd_xp._methods.blend.parts import IDENTITY, Weights
from fspd_xp._sample.moments import is_incomplete
from fspd_xp._sample.places import Places
from fspd_xp._sample.principal import principal_scores
from fspd_xp._sample.rows import Rows
from fspd_xp._sample.sample import Sample

#: Scattered missing values hardly depend on each other, so a few steps will do.
_STEPS = 6
#: A fit on roughly filled rows can be too sure of itself for the finer work.
_LEAST_IDENTITY = 1e-3


def refilled_scores(sample: Sample, scores: Array, weights: Weights, places: Places) -> Array:
    """Better principal scores of a standardised sample, from those of its roughly filled rows."""
    return _Filler(sample, scores, weights, places).scores()


def refilled_fold(fold: Fold, weights: Weights, places: Places) -> Fold:
    """Fill a fold's training and test rows from the blend of its training rows."""
    filler = _Filler(fold.train, fold.scores, weights, places)
    test = filler.filled(Rows(fold.test, fold.seen), with_noise=True).values
    return replace(fold, scores=filler.scores(), test=test, seen=None)


class _Filler:
    def __init__(self, sample: Sample, scores: Array, weights: Weights, places: Places) -> None:
        backend = sample.backend
        xp = backend.xp
        order = places.sweep_order()
        places = places.take(order)
        weights = weights | {IDENTITY: max(weights.get(IDENTITY, 0), _LEAST_IDENTITY)}
        self._sample = sample.centred() if is_incomplete(sample) else sample
        self._order = backend.asarray(order)
        self._back = backend.asarray(np.argsort(order))
        layout = Layout(backend, xp.take(scores, self._order, axis=0), places, list(weights))
        while (precision := Precision.of(layout, np.array(list(weights.values())))) is None:
            weights[IDENTITY] *= 4
        self._precision = precision
        of_band = xp.linalg.diagonal(precision.factor.band_of_inverse()[..., : layout.side])
        self._diagonal = (of_band - backend.row_squares(precision.unwhitened(precision.q)))[
            ..., None
        ]

    def scores(self) -> Array:
        """Give the principal scores of the sample, once it is filled and standardised again."""
        filled = self._sample.completed(self.filled)
        return principal_scores(filled.scaled(1 / spread_of(filled)))

    def filled(self, rows: Rows, with_noise: bool = False) -> Rows:
        """The rows without missing values. Conjugate gradients solve for all of them at once."""
        if rows.seen is None:
            return rows
        layout = self._precision.layout
        backend = layout.backend
        xp = backend.xp

        def in_blocks(array: Array) -> Array:
            return layout.in_blocks(xp.take(as_float64(array), self._order, axis=0))

        values = in_blocks(rows.values)
        unseen = in_blocks(1 - rows.seen)
        steps = conjugate_gradients(
            xp,
            times=lambda vectors: self._precision.times(vectors) * unseen,
            precondition=lambda residual: residual / self._diagonal,
            rhs=-self._precision.times(values) * unseen,
            axis=(0, 1),
        )
        values = values + next(itertools.islice(steps, _STEPS, None)).solution

        if with_noise:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], rows.values.shape)
            values = values + in_blocks(backend.asarray(signs)) * unseen / xp.sqrt(self._diagonal)
        return Rows(xp.take(flat(layout, values), self._back, axis=0), None, rows.weights)
