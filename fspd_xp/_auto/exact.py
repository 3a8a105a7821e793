"""Exact losses, by a Cholesky factorisation for each shift."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from fspd_xp import _limits
from fspd_xp._auto.folds import Fold
from fspd_xp._auto.likelihood import Candidate
from fspd_xp._backend import HOST, Array, Backend, eye, slices
from fspd_xp._linalg import lanczos
from fspd_xp._sample.assemble import Entries
from fspd_xp._sample.tiles import Tile


def block_side(entries: Entries) -> int:
    """The side of the blocks that hold a band. Each block costs a call, and a device a wait."""
    p, least = entries.sample.p, 48 if entries.sample.backend.threaded else 512
    side = max(entries.band, least)
    return p if p < 2.5 * side else side


def _square(entries: Entries, side: slice, diagonal: Array) -> Array:
    """Symmetric up to rounding, which a score can bear."""
    return entries.sample.backend.set_diagonal(entries.dense(Tile(side, side)), diagonal[side])


class ByBlocks(Candidate):
    """An A that is block tridiagonal: a diagonal, a band, or one block.

    Whole test rows share a factorisation, and each row with gaps takes one of its own. Every α
    then follows from a few sums, by Woodbury's identity.
    """

    separates_factors = True

    def __init__(self, fold: Fold, entries: Entries, loadings: Array | None) -> None:
        super().__init__(fold, entries, loadings)
        p, side, self.diagonal = entries.sample.p, block_side(entries), entries.diagonal()
        tops = () if entries.is_empty else range(0, p, side)
        self.sides = [slice(top, min(top + side, p)) for top in tops]
        self.squares = [_square(entries, rows, self.diagonal) for rows in self.sides]
        self.links = [entries.dense(Tile(*pair)) for pair in itertools.pairwise(self.sides)]
        if self.sides and not entries.is_semidefinite:
            self.deficit = max(0.0, -_lowest(self.backend, self._times, p, self.squares))

    def _times(self, vector: Array) -> Array:
        parts = [vector[rows] for rows in self.sides]
        images = [square @ part for square, part in zip(self.squares, parts, strict=True)]
        for i, link in enumerate(self.links):
            images[i] += link @ parts[i + 1]
            images[i + 1] += parts[i] @ link
        return self.backend.xp.concat(images)

    def _whitened(self, shift: float, rhs: Array, seen: Array | None) -> tuple[Array, Array] | None:
        """C⁻¹ rhs and the diagonal of C, for the Cholesky factor C of A + sI.

        The variables that are not `seen` get the rows of the identity, which add nothing.
        """
        backend, xp, diagonal = self.backend, self.backend.xp, self.diagonal + shift
        if seen is not None:
            diagonal, rhs = xp.where(seen > 0, diagonal, 1.0), rhs * seen[:, None]
        if not self.sides:
            return rhs / xp.sqrt(diagonal)[:, None], xp.sqrt(diagonal)

        def copied(block: Array, rows: slice, cols: slice) -> Array:
            return block * (1.0 if seen is None else seen[rows, None] * seen[cols])

        solved, roots, carried = list[Array](), [], None
        for i, (rows, square) in enumerate(zip(self.sides, self.squares, strict=True)):
            block, own = (
                backend.set_diagonal(copied(square, rows, rows), diagonal[rows]),
                rhs[rows, :],
            )
            if carried is not None:
                block -= carried.T @ carried
                own = own - carried.T @ solved[-1]
            if (lower := backend.cholesky(block, overwrite=True)) is None:
                return None
            solved.append(backend.lower_solve(lower, own))
            roots.append(xp.asarray(xp.linalg.diagonal(lower), copy=True))
            if i < len(self.links):
                carried = backend.lower_solve(lower, copied(self.links[i], rows, self.sides[i + 1]))
        return xp.concat(solved), xp.concat(roots)

    def _alike(
        self, shift: float, ratios: np.ndarray, test: Array, seen: Array | None
    ) -> np.ndarray | None:
        """Both terms, stacked, for rows that have the same variables."""
        xp, k, rows = self.backend.xp, self.loadings.shape[1], test.shape[1]
        if (found := self._whitened(shift, xp.concat([self.loadings, test], axis=1), seen)) is None:
            return None
        white, logdet = found[0], 2 * xp.sum(xp.log(found[1]), keepdims=True)
        sums = [
            logdet,
            xp.sum(white[:, k:] ** 2, axis=0),
            xp.reshape(white[:, :k].T @ white, (-1,)),
        ]
        base, own, mixed = np.split(self.backend.to_host(xp.concat(sums)), [1, 1 + rows])
        if not k:
            return np.array([[np.repeat(base, rows)], [own]])
        mixed = mixed.reshape(k, k + rows)
        values, axes = np.linalg.eigh(mixed[:, :k])
        stretch = 1 + ratios * np.maximum(values, 0)
        distances = own - (ratios / stretch) @ (axes.T @ mixed[:, k:]) ** 2
        return np.stack(np.broadcast_arrays(base + np.log(stretch).sum(axis=1)[:, None], distances))

    def terms(self, shift: float, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        test, seen, parts = self.fold.test, self.fold.seen, []
        each = range(0 if seen is None else test.shape[1])
        for group in (
            [(test, None)] if seen is None else ((test[:, i : i + 1], seen[:, i]) for i in each)
        ):
            if (found := self._alike(shift, ratios, *group)) is None:
                return None
            parts.append(found)
        logdets, distances = np.concatenate(parts, axis=2)
        return logdets, distances


class Marginal(Candidate):
    """Test rows with gaps, and few variables.

    With P the inverse and m a row's gaps, both terms follow from the small block Pₘₘ.
    """

    def __init__(self, fold: Fold, entries: Entries, loadings: Array | None) -> None:
        super().__init__(fold, entries, loadings)
        assert fold.seen is not None
        p, self.gaps = entries.sample.p, self.backend.to_host(fold.seen.T == 0)
        part = _square(entries, slice(0, p), entries.diagonal())
        if not (entries.is_semidefinite or entries.is_empty):
            self.deficit = max(0.0, -_lowest(self.backend, part.__matmul__, p, [part]))
        self.matrix = part + self.loadings @ self.loadings.T

    def terms(self, shift: float, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        backend, xp, p = self.backend, self.backend.xp, self.matrix.shape[0]
        if (lower := backend.cholesky(self.matrix + shift * eye(backend, p), True)) is None:
            return None
        root = backend.lower_solve(lower, eye(backend, p))
        white = root @ self.fold.test
        precision, pull = backend.to_host(root.T @ root), backend.to_host(white.T @ root)
        distances = np.array(backend.to_host(xp.sum(white * white, axis=0)))
        logdets = np.full(distances.size, 2 * float(xp.sum(xp.log(xp.linalg.diagonal(lower)))))
        lacking = self.gaps.sum(axis=1)
        for count in np.unique(lacking[lacking > 0]):
            alike = np.flatnonzero(lacking == count)
            for rows in (alike[some] for some in slices(HOST, alike.size, count * count)):
                where = np.nonzero(self.gaps[rows])[1].reshape(rows.size, count)
                blocks, own = (
                    precision[where[:, :, None], where[:, None, :]],
                    pull[rows[:, None], where],
                )
                distances[rows] -= np.vecdot(own, np.linalg.solve(blocks, own[:, :, None])[:, :, 0])
                logdets[rows] += np.linalg.slogdet(blocks)[1]
        return logdets, distances


def _lowest(
    backend: Backend, times: Callable[[Array], Array], p: int, squares: list[Array]
) -> float:
    """The shift lies well above the smallest eigenvalue's error, so a rough one will do."""
    if len(squares) == 1 and p <= _limits.AUTO_EIGVALSH_UP_TO:
        return float(backend.eigvalsh(squares[0])[0])
    return lanczos.rough_lowest(backend, times, p)
