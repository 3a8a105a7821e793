"""The held-out Gaussian loss of a blend on one fold, with its derivatives.

For a test row t, with P = Σ⁻¹ and y = Pt, and for the parts A:

    loss = log det Σ + tᵀy      gradientₖ = tr(PAₖ) − yᵀAₖy      informationₖₗ = (Aₖy)ᵀP(Aₗy)

The last is the average information of REML (Gilmour, Thompson and Cullis 1995). With layout.py's
Σ = B + FDFᵀ and B = CCᵀ, Woodbury's identity gives P = C⁻ᵀ(I − QQᵀ)C⁻¹ for a thin Q. A vector that
has been multiplied by C⁻¹ is called whitened. The loss and the gradient are exact.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, eye, zeros
from fspd_xp._matrix.block_cholesky import BlockCholesky, factor_band
from fspd_xp._matrix.cyclic_reduction import CyclicCholesky
from fspd_xp._methods.blend.layout import Layout

#: The information only shapes the steps, so a few mixtures of the test rows will do for it:
#: this many in all the folds, or as many as hold the next number of values.
_FEWEST_PROBES = 8
_PROBED_VALUES = 12_000


class Precision(NamedTuple):
    """The inverse P of the blend for some weights, as a band's factor and a low-rank correction."""

    layout: Layout
    factor: BlockCholesky | CyclicCholesky
    whitened_scores: Array  # C⁻¹F
    q: Array
    logdet: Array  # of Σ

    @classmethod
    def of(cls, layout: Layout, weights: np.ndarray) -> Precision | None:
        """Factor the blend with these weights. None if its band part is not positive definite."""
        backend = layout.backend
        xp = backend.xp
        factor = factor_band(backend, layout.band(weights))
        if factor is None:
            return None
        scores = flat(layout, factor.forward(layout.scores))
        variances = layout.component_weights(weights)
        used = np.flatnonzero(variances)
        if not used.size:
            return cls(
                layout, factor, scores, zeros(backend, (scores.shape[0], 0)), factor.logdet()
            )

        loadings = xp.take(scores, backend.asarray(used), axis=1)
        loadings *= backend.asarray(np.sqrt(variances[used]))
        identity = eye(backend, used.size)
        lower = backend.cholesky(identity + loadings.T @ loadings)
        if lower is None:
            return None
        logdet = factor.logdet() + 2 * xp.sum(xp.log(xp.linalg.diagonal(lower)))
        return cls(
            layout, factor, scores, loadings @ backend.lower_solve(lower, identity).T, logdet
        )

    def whitened(self, blocks: Array) -> Array:
        """C⁻¹ times some vectors, with a row for each variable."""
        return flat(self.layout, self.factor.forward(blocks))

    def unwhitened(self, columns: Array) -> Array:
        """C⁻ᵀ times such columns, in blocks."""
        layout = self.layout
        shape = (layout.count, layout.side, columns.shape[1])
        return self.factor.backward(layout.backend.xp.reshape(columns, shape))

    def deflated(self, columns: Array) -> Array:
        """(I − QQᵀ) times whitened columns."""
        return columns - self.q @ (self.q.T @ columns) if self.q.shape[1] else columns

    def times(self, blocks: Array) -> Array:
        """Multiply a (blocks, side, columns) stack of vectors by the precision matrix."""
        return self.unwhitened(self.deflated(self.whitened(blocks)))


def flat(layout: Layout, blocks: Array) -> Array:
    """Join the blocks into one array with a row for each variable, the padding included."""
    return layout.backend.xp.reshape(blocks, (layout.count * layout.side, blocks.shape[2]))


class Likelihood:
    """A fold's Gaussian loss at some weights of the blend, and its derivatives.

    The test rows are in blocks, and their `shares` add up to this fold's part of 1.
    """

    def __init__(self, precision: Precision, test: Array, shares: np.ndarray) -> None:
        backend = precision.layout.backend
        xp = backend.xp
        self._precision = precision
        self._shares = shares
        whitened = precision.whitened(test)
        self._deflated = precision.deflated(whitened)
        #: Each test row's.
        self.losses = backend.to_host(precision.logdet + xp.sum(whitened * self._deflated, axis=0))

    def gradient(self) -> np.ndarray:
        """Differentiate the loss by each part's weight.

        For a part A that is ⟨G, A⟩, where G is the precision P less the mean of yyᵀ.
        """
        precision = self._precision
        layout = precision.layout
        backend = layout.backend
        xp = backend.xp
        share = float(self._shares.sum())
        rows = self._deflated * backend.asarray(np.sqrt(self._shares / share))
        # G = B⁻¹ − VVᵀ, where V is these columns unwhitened.
        taken_out = xp.concat([precision.q, rows], axis=1)
        block_rows = precision.factor.band_of_inverse()
        block_rows -= layout.outer(precision.unwhitened(taken_out))

        scores = precision.whitened_scores
        along_scores = xp.sum(scores * scores, axis=0) - xp.sum((taken_out.T @ scores) ** 2, axis=0)
        return share * layout.inner_products(block_rows, backend.to_host(along_scores))

    def information(self, chosen: np.ndarray) -> np.ndarray:
        """Form the average information among the `chosen` parts, a stand-in for the Hessian."""
        precision = self._precision
        layout = precision.layout
        backend = layout.backend
        xp = backend.xp
        n_probes = math.ceil(max(_FEWEST_PROBES, _PROBED_VALUES / layout.p) * self._shares.sum())
        roots = np.sqrt(self._shares)
        if n_probes < roots.size:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (roots.size, n_probes))
            mixing = roots[:, None] * signs / np.sqrt(n_probes)
        else:
            mixing = np.diag(roots)
        probes = precision.unwhitened(self._deflated @ backend.asarray(mixing))
        images = precision.whitened(layout.times(chosen, probes))

        def gram(columns: Array) -> Array:
            by_part = xp.reshape(columns, (columns.shape[0], chosen.size, mixing.shape[1]))
            rows = xp.reshape(xp.permute_dims(by_part, (1, 0, 2)), (chosen.size, -1))
            return rows @ rows.T

        total = gram(images)
        return backend.to_host(
            total - gram(precision.q.T @ images) if precision.q.shape[1] else total
        )
