"""The parts of a blend as arrays, in the block rows of `_matrix.block_cholesky`.

F holds the principal scores, so that R = FFᵀ. The blend is Σ = B + FDFᵀ, where the band B adds up
the diagonal and tapered parts, and the diagonal matrix D gives each component its run's weight.

Zero rows pad the variables to whole blocks, and B is the identity on those. A single block has no
neighbour, so its block row is square.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fspd_xp._backend import Array, Backend, arange, eye, zeros
from fspd_xp._matrix.block_cholesky import blocks_for
from fspd_xp._methods.band.shapes import SHAPES
from fspd_xp._methods.blend.parts import Kind, Part
from fspd_xp._sample.places import Places

#: Arrays of the band's size that a fit holds, beyond one for each Rₖ.
_COPIES = 6
#: And those that it takes to work out a taper.
_SHAPE_COPIES = 4


class Layout:
    """The parts of a blend, laid out in the blocks of a band.

    The variables are in an order along which `places` rise. Weights come in the order of `parts`.
    """

    def __init__(
        self, backend: Backend, scores: Array, places: Places, parts: Sequence[Part]
    ) -> None:
        xp = backend.xp
        self.backend = backend
        self.parts = list(parts)
        self.p, rank = scores.shape
        tapers = [part for part in parts if part.kind is Kind.TAPER]
        self._widths = sorted({part.width for part in tapers})
        self._levels = sorted({part.start for part in tapers})
        reach = places.band(self._widths[-1]) if tapers else 0
        self.count, self.side = blocks_for(backend, self.p, reach)
        size = 16 * self.p * (self.side * (len(self._levels) + _COPIES) + 4 * rank)
        tapered_rows = self.p if places.even_step() is None else self.side
        size += 16 * tapered_rows * self.side * (2 * len(self._widths) + _SHAPE_COPIES)
        backend.memory.require(size, "Fitting a Blend", "Use fewer folds, or name another method.")

        blocks = self.in_blocks(scores)
        self._residuals = {k: self.outer(blocks[..., min(k, rank) :]) for k in self._levels}
        self._tapers = self._taper_stack(places) if tapers else None

        # Each kind of part is a table with a row for every part, in which the others have zeros.
        self._runs = np.zeros((len(parts), rank))
        diagonals = []
        for i, part in enumerate(parts):
            if part.kind is Kind.COMPONENTS:
                self._runs[i, part.components] = 1
            elif part.kind is Kind.DIAGONAL:
                diagonals.append(backend.row_squares(scores[:, min(part.start, rank) :]))
            elif part.kind is Kind.IDENTITY:
                diagonals.append(backend.asarray(np.ones(self.p)))
        self._is_diagonal = np.array([part.is_diagonal for part in parts])
        self._diagonals = self.in_blocks(xp.stack(diagonals, axis=1))
        self._padding = 1 - self.in_blocks(backend.asarray(np.ones((self.p, 1))))
        self._runs = self._runs[:, : np.flatnonzero(self._runs.any(axis=0)).max(initial=-1) + 1]
        #: The columns of F that some run has.
        self.scores = blocks[..., : self._runs.shape[1]]

    def in_blocks(self, columns: Array) -> Array:
        """A (p, k) array as (blocks, side, k)."""
        backend = self.backend
        if missing := self.count * self.side - self.p:
            columns = backend.xp.concat([columns, zeros(backend, (missing, columns.shape[1]))])
        return backend.xp.reshape(columns, (self.count, self.side, columns.shape[1]))

    def _with_next(self, blocks: Array) -> Array:
        """Each block of vectors above the next one, which is what a block row multiplies."""
        if self.count == 1:
            return blocks
        xp = self.backend.xp
        following = xp.concat([blocks[1:, ...], xp.zeros_like(blocks[:1, ...])])
        return xp.concat([blocks, following], axis=1)

    def outer(self, blocks: Array) -> Array:
        """Form the block rows of VVᵀ, from V in blocks."""
        return blocks @ self.backend.xp.matrix_transpose(self._with_next(blocks))

    def _taper_stack(self, places: Places) -> Array:
        """The tapers' weights on the block rows, as (widths, blocks, side, columns).

        Evenly spaced places need only the first block.
        """
        backend = self.backend
        xp = backend.xp

        def taper(scaled_distances: Array) -> Array:
            return SHAPES["gaspari-cohn"].weight(xp, xp.minimum(scaled_distances, 1.0))

        if (step := places.even_step()) is not None:  # then a taper depends only on the lag
            n_columns = self.side if self.count == 1 else 2 * self.side
            scaled = step * np.arange(n_columns) / np.array(self._widths, float)[:, None]
            columns = arange(backend, 0, n_columns)
            lags = xp.reshape(xp.abs(columns[: self.side, None] - columns), (-1,))
            tapers = xp.take(taper(backend.asarray(scaled)), lags, axis=1)
            return xp.reshape(tapers, (len(self._widths), 1, self.side, n_columns))

        rows = self.in_blocks(backend.asarray(places.coordinates))
        columns = self._with_next(rows)
        offsets = (rows[:, :, None, k] - columns[:, None, :, k] for k in range(rows.shape[2]))
        distances = xp.sqrt(sum(offset**2 for offset in offsets))
        return xp.stack([taper(distances / width) for width in self._widths])

    def _by_level(self, weights: np.ndarray) -> np.ndarray:
        """The tapers' weights as a table of (levels, widths)."""
        table = np.zeros((len(self._levels), len(self._widths)))
        for part, weight in zip(self.parts, weights, strict=True):
            if part.kind is Kind.TAPER:
                table[self._levels.index(part.start), self._widths.index(part.width)] = weight
        return table

    def band(self, weights: np.ndarray) -> Array:
        """Form the band part B of the blend for these weights, as (blocks, side, 2 · side)."""
        backend = self.backend
        xp = backend.xp
        diagonal = (
            self._diagonals @ backend.asarray(weights[self._is_diagonal, None]) + self._padding
        )
        n_columns = self.side if self.count == 1 else 2 * self.side
        band = diagonal * eye(backend, n_columns)[: self.side, :]
        for level, own in zip(self._levels, self._by_level(weights), strict=True):
            if own.any():
                band += self._residuals[level] * xp.tensordot(
                    backend.asarray(own), self._tapers, axes=1
                )
        return band

    def component_weights(self, weights: np.ndarray) -> np.ndarray:
        """Give each principal component's weight in the blend, which is the diagonal of D."""
        return np.asarray(weights @ self._runs)

    def inner_products(self, block_rows: Array, along_scores: np.ndarray) -> np.ndarray:
        """⟨G, A⟩ for each part A, from G's block rows, which it spoils, and diag(FᵀGF)."""
        backend = self.backend
        xp = backend.xp
        diagonal = xp.linalg.diagonal(block_rows[..., : self.side])
        sums = [xp.sum(diagonal[:, :, None] * self._diagonals, axis=(0, 1))]
        if self._tapers is not None:
            # A block to the right stands for its mirror too.
            block_rows *= backend.asarray(np.repeat([1.0, 2.0], self.side)[: block_rows.shape[2]])
            tapers = xp.reshape(self._tapers, (len(self._widths), -1))
            for level in self._levels:
                products = block_rows * self._residuals[level]
                if self._tapers.shape[1] == 1:
                    products = xp.sum(products, axis=0)
                sums.append(tapers @ xp.reshape(products, (-1,)))
        of_diagonals, of_tapers = np.split(
            backend.to_host(xp.concat(sums)), [self._diagonals.shape[2]]
        )

        result = self._runs @ along_scores
        result[self._is_diagonal] = of_diagonals
        table = of_tapers.reshape(len(self._levels), len(self._widths))
        for i, part in enumerate(self.parts):
            if part.kind is Kind.TAPER:
                result[i] = table[self._levels.index(part.start), self._widths.index(part.width)]
        return np.asarray(result)

    def times(self, chosen: np.ndarray, vectors: Array) -> Array:
        """Each chosen part times the vectors, side by side: (blocks, side, parts · vectors)."""
        xp = self.backend.xp
        flat_scores = xp.reshape(self.scores, (self.count * self.side, self.scores.shape[2]))
        projected = flat_scores.T @ xp.reshape(vectors, (self.count * self.side, -1))
        stacked = self._with_next(vectors)
        place_among_diagonals = np.cumsum(self._is_diagonal) - 1
        images = []
        for i in chosen:
            part = self.parts[i]
            if part.kind is Kind.COMPONENTS:
                run = slice(*part.components.indices(self.scores.shape[2])[:2])
                images.append(self.scores[..., run] @ projected[run, :])
            elif part.kind is Kind.TAPER:
                images.append(self._taper_times(part, vectors, stacked))
            else:
                images.append(self._diagonals[..., int(place_among_diagonals[i]), None] * vectors)
        return xp.concat(images, axis=2)

    def _taper_times(self, part: Part, vectors: Array, stacked: Array) -> Array:
        assert self._tapers is not None
        block_rows = self._residuals[part.start] * self._tapers[self._widths.index(part.width), ...]
        image = block_rows @ stacked
        if self.count == 1:
            return image
        mirrors = self.backend.xp.matrix_transpose(block_rows[:-1, :, self.side :])
        below = image[1:, ...] + mirrors @ vectors[:-1, ...]
        return self.backend.assign(image, (slice(1, None), ...), below)
