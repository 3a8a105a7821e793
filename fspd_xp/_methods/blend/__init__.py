"""A weighted sum of semidefinite parts, fitted to held-out rows. docs/method.md states it."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from fspd_xp import _limits
from fspd_xp._checks import check_number
from fspd_xp._methods.base import Method, Tuned
from fspd_xp._methods.blend import parts
from fspd_xp._methods.blend.entries import blended
from fspd_xp._methods.blend.folds import fills_missing
from fspd_xp._methods.blend.missing import refilled_scores
from fspd_xp._methods.blend.parts import Part, Weights, learned_order
from fspd_xp._methods.blend.selection import Selection
from fspd_xp._parallel import threads
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.complete import CompleteSample as CompleteSample
from fspd_xp._sample.missing.fill import without_missing
from fspd_xp._sample.places import Places
from fspd_xp._sample.principal import components_bytes, principal_scores
from fspd_xp._sample.problem import Problem


@dataclass(frozen=True, repr=False)
class Blend(Method):
    """A weighted sum of principal components, tapered bands and diagonals.

    Real covariances have several structures at once, and a sum predicts new rows better than the
    best of them alone. Each part is semidefinite, and the sum is a band plus loadings: with
    ``sparse=True`` a `FactorMatrix`, or a CSR array if the components gain too little. Where the
    given order of the variables does not help, the band is in an order learned from the data.

    Parameters
    ----------
    weights : mapping from names to floats, optional
        None fits them to held-out rows, and `Result.method` then has them. The parts are on the
        correlation scale: "identity"; runs of the sample's eigenpairs, such as "components 3-4"
        and "components 9+"; and the sample's "diagonal", "taper 16" or "learned taper 16", each
        of which may end in "after 2" to take out so many components first.
    order : sequence, optional
        The order of the learned tapers: the columns' labels, or else their positions. A result's
        method has the one that was learned, so that its `settings` keep it for new rows. If it
        does not list the data's columns, an order is learned anew.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=100, p=200)
    >>> sorted(fspd_xp.fspd(x, "blend").method.weights)[0].startswith("components")
    False
    >>> by_hand = fspd_xp.Blend({"identity": 0.1, "components 1-2": 0.2, "taper 16 after 2": 0.9})
    >>> fspd_xp.fspd(x, by_hand, sparse=True).matrix.loadings.shape
    (200, 2)
    """

    weights: Mapping[str, float] | None = None
    order: Sequence[Hashable] | None = field(default=None, kw_only=True)

    _fills_missing_itself: ClassVar[bool] = True
    _follows_dependence: ClassVar[bool] = True
    _shares_products: ClassVar[bool] = False
    _needs_data = True

    def __post_init__(self) -> None:
        if self.order is not None:
            order = self.order.tolist() if hasattr(self.order, "tolist") else self.order
            if isinstance(order, str | Set | Mapping) or not isinstance(order, Iterable):
                raise TypeError(
                    f"order must list labels or positions of columns, not {order!r:.60}."
                )
            self._set("order", tuple(order))
        if self.weights is None:
            return
        if not isinstance(self.weights, Mapping):
            raise TypeError(
                'weights must map the names of parts to numbers, as in {"identity": 0.1, '
                f'"taper 16": 0.9}}, not {self.weights!r:.60}.'
            )
        checked = {
            name: check_number(f"the weight of {name!r}", weight)
            for name, weight in self.weights.items()
        }
        self._set("weights", checked)
        if not self._parts:
            raise ValueError("No part has a positive weight. Give one, or pass weights=None.")
        if len({part.is_learned for part in self._parts if part.width}) > 1:
            raise ValueError(
                "Tapers in the given order and in a learned one add up to no band. Keep one kind."
            )

    def __eq__(self, other: object) -> bool:
        """Compare the weights, and the orders if both have one, since None only leaves it open."""
        if not isinstance(other, type(self)):
            return NotImplemented
        orders = (self.order, other.order)
        return self.weights == other.weights and (None in orders or self.order == other.order)

    def __hash__(self) -> int:
        return hash(frozenset((self.weights or {}).items()))

    def __repr__(self) -> str:
        return "Blend()" if self.weights is None else f"Blend(weights=<{len(self.weights)} parts>)"

    @classmethod
    def _of(cls, weights: Weights) -> Blend:
        """Make a blend from its parts' weights, listed with the largest first."""
        ranked = sorted(weights, key=lambda part: -weights[part])
        return cls({part.name: weights[part] for part in ranked})

    @property
    def _parts(self) -> Weights:
        found: Weights = {}
        for name, weight in (self.weights or {}).items():
            part = Part.named(name)
            found[part] = found.get(part, 0) + weight
        return {part: weight for part, weight in found.items() if weight}

    @classmethod
    def _named(cls) -> dict[str, Method]:
        return {"blend": cls()}

    @property
    def _has_factors(self) -> bool:
        return self.weights is None or parts.has_components(self._parts)

    @property
    def _needs_folds(self) -> bool:
        return self.weights is None

    @property
    def _goes_by_distance(self) -> bool:
        return self.weights is None or parts.widest(self._parts) > 0

    def _in_words(self, n_loadings: int) -> str:
        return parts.in_words(self._parts, n_loadings)

    def _tune(self, problem: Problem) -> Tuned:
        backend = problem.sample.backend
        xp = backend.xp
        problem.note_thin_pairs(will_be_filled=True)
        size = components_bytes(problem.sample)
        backend.memory.require(size, "A Blend", "Use Threshold() or Band() instead.")
        sample = problem.sample.in_float64()
        spread = xp.sqrt(sample.variances())[:, None]
        sample = sample.scaled(1 / xp.where(spread > 0, spread, 1.0))

        method = self
        order = _positions_of(self.order, problem.columns)
        with threads.favour_numpy():
            if self.weights is None:
                method = Blend._of(Selection(sample, problem, order).run().weights)
            weights = method._parts
            is_learned = parts.is_learned(weights)
            fills = fills_missing(sample, problem)
            scores = principal_scores(without_missing(sample) if fills else sample)
            places = problem.places
            if fills:
                # The filling learns an order of its own, so that a kept one gives the same matrix.
                if is_learned:
                    can_learn = sample.p <= _limits.LEARN_ORDER_UP_TO
                    own = learned_order(backend, scores) if can_learn or order is None else order
                    places = Places.in_sequence(own)
                scores = refilled_scores(sample, scores, weights, places)
            if is_learned:
                order = learned_order(backend, scores) if order is None else order
                places = Places.in_sequence(order)
            entries, loadings = blended(
                backend, scores, spread, weights, places, problem.keep_diagonal
            )
        kept = _names_of(order, problem.columns) if is_learned and order is not None else None
        return Tuned(replace(method, order=kept), entries, loadings=loadings)

    def _times(self, factor: float) -> Blend:
        """Multiply every weight, and so the estimate, by a factor."""
        return replace(self, weights={name: factor * w for name, w in (self.weights or {}).items()})


def _positions_of(order: Sequence[Hashable] | None, columns: Columns) -> np.ndarray | None:
    """Turn a kept order into one of the fitted columns. None unless it lists all the user's."""
    if order is None or len(order) != columns.count:
        return None
    for names in (columns.labels or (), range(columns.count)):
        position = {name: i for i, name in enumerate(names)}
        if position.keys() == set(order) and len(position) == columns.count:
            place = np.argsort([position[name] for name in order])
            return np.argsort(place[columns.fitted])
    return None


def _names_of(order: np.ndarray, columns: Columns) -> tuple[Hashable, ...]:
    """Name the columns in an order of the fitted ones. Those that are set aside come last."""
    positions = np.r_[
        columns.fitted[order], np.flatnonzero(columns.constant | columns.empty)
    ].tolist()
    labels = columns.labels
    if labels is None or len(set(labels)) < columns.count:
        return tuple(positions)
    return tuple(labels[i] for i in positions)
