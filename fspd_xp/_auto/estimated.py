"""Losses of a large sparse first stage, from products alone (Ubaru, Chen and Saad 2017).

One Lanczos run from each test row, and from a few random ±1 vectors for the determinant, gives a
quadrature rule that serves every shift. For a row with gaps, the runs stay within its variables.
"""

from __future__ import annotations

import numpy as np

from fspd_xp._auto.folds import Fold
from fspd_xp._auto.likelihood import Candidate
from fspd_xp._backend import Array
from fspd_xp._linalg import lanczos
from fspd_xp._matrix import Symmetric
from fspd_xp._matrix.masked import block_products
from fspd_xp._sample.assemble import Entries

_PROBES = 8
_FIRST_STEPS, _MOST_STEPS = 12, 300
#: A loss per variable is known once half as many steps again change it by less than this.
_RESOLVED = 0.004


class ByQuadrature(Candidate):
    """Every candidate gets the same random vectors, so that their errors mostly cancel."""

    def __init__(
        self, fold: Fold, entries: Entries, loadings: Array | None, part: Symmetric
    ) -> None:
        super().__init__(fold, entries, loadings)
        backend, xp, (p, rows) = self.backend, self.backend.xp, fold.test.shape
        if not (entries.is_semidefinite or entries.is_empty):
            with part.products() as times:
                self.deficit = max(0.0, -lanczos.rough_lowest(backend, times, p))
        probes = _PROBES if fold.seen is None else rows
        signs = backend.asarray(np.random.default_rng(0).choice([-1.0, 1.0], (p, probes)))
        mask = 1.0 if fold.seen is None else xp.concat([fold.seen] * 2, axis=1)
        start, multiply = xp.concat([fold.test, signs], axis=1) * mask, block_products(part)

        def apply(block: Array) -> Array:
            return (multiply(block) + self.loadings @ (self.loadings.T @ block)) * mask

        self._norms = backend.to_host(xp.sum(start * start, axis=0))
        self._finer = lanczos.finer_quadratures(backend, apply, start, _FIRST_STEPS)
        self._rules = [next(self._finer), next(self._finer)]

    def _by_rule(self, rule: tuple[np.ndarray, np.ndarray], shift: float) -> np.ndarray | None:
        (nodes, weights), rows = rule, self.counts.size
        if np.any((nodes := nodes + shift) <= 0):
            return None
        distances = (weights[:rows] / nodes[:rows]).sum(axis=1) * self._norms[:rows]
        logdets = (weights[rows:] * np.log(nodes[rows:])).sum(axis=1) * self._norms[rows:]
        logdets = np.full(rows, logdets.mean()) if self.fold.seen is None else logdets
        return np.stack([logdets, distances])

    def terms(self, shift: float, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        while True:
            coarse, fine = (self._by_rule(rule, shift) for rule in self._rules)
            if coarse is None or fine is None:
                return None
            if np.abs((fine - coarse).sum(axis=1)).sum() <= _RESOLVED * self.counts.sum():
                return fine[0], fine[1]
            if self._rules[1][0].shape[1] >= _MOST_STEPS:
                return None
            self._rules = [self._rules[1], next(self._finer)]
