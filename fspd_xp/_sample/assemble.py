"""Build the first stage from its tiles, in whichever form suits its density."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from fspd_xp import _limits
from fspd_xp._backend import Array, itemsize, zeros
from fspd_xp._matrix import CsrMatrix, DenseMatrix, Symmetric
from fspd_xp._matrix.csr import BYTES_PER_NONZERO, FEWER_ENTRIES
from fspd_xp._parallel.runner import Region, Runner
from fspd_xp._sample.sample import Sample
from fspd_xp._sample.tiles import Strip, Tile, Triangle, add_up

#: Rows, columns and values of all the non-zeros above the diagonal, in pieces.
Pieces: TypeAlias = Iterable[tuple[Array, Array, Array]]


class Entries(ABC):
    """The off-diagonal entries of a first stage, a tile at a time."""

    sample: Sample

    @property
    def region(self) -> Region:
        """The part of the matrix in which the non-zeros may lie."""
        return Triangle(self.sample.p, self.sample.n)

    @property
    def is_empty(self) -> bool:
        """Whether all of them are known to be zero."""
        return False

    @property
    def is_semidefinite(self) -> bool:
        """Whether the matrix is, by construction."""
        return self.is_empty and self.sample.is_semidefinite

    @property
    def known_floor(self) -> float:
        """A bound on the smallest eigenvalue, by construction. It is −∞ if there is none."""
        return 0.0 if self.is_semidefinite else -math.inf

    @property
    def has_sample_variances(self) -> bool:
        """Whether the diagonal is that of the data."""
        return True

    @property
    def band(self) -> int:
        """The half bandwidth: no non-zero lies further than this from the diagonal."""
        return 0 if self.is_empty else self.sample.p - 1

    def diagonal(self) -> Array:
        """The entries on the diagonal."""
        return self.sample.variances()

    def compact(self) -> tuple[Entries, Array | None]:
        """The same entries in an order whose `region` is small, and that order if it is new."""
        return self, None

    def listed(self, runner: Runner) -> Pieces | None:
        """List the non-zeros, where there is a quicker way to them than the tiles."""
        return None

    @abstractmethod
    def dense(self, tile: Tile) -> Array:
        """Form a whole tile. Its diagonal entries are ignored."""

    def sparse(self, tile: Tile) -> tuple[Array, Array]:
        """Flat positions and values of a tile's non-zeros above the diagonal."""
        backend = self.sample.backend
        entries = self.dense(tile)
        tiny = float(backend.xp.finfo(entries.dtype).smallest_normal)
        positions = backend.kernels.survivors(entries, tiny, tile.on_diagonal)
        return positions, backend.xp.take(backend.xp.reshape(entries, (-1,)), positions)


@dataclass(frozen=True)
class OnlyDiagonal(Entries):
    """The entries of a first stage that is diagonal."""

    sample: Sample
    variances: Array

    @property
    def region(self) -> Region:
        return Triangle(1, self.sample.n)

    @property
    def is_empty(self) -> bool:
        return True

    def diagonal(self) -> Array:
        return self.variances

    def dense(self, tile: Tile) -> Array:
        shape = (tile.rows.stop - tile.rows.start, tile.cols.stop - tile.cols.start)
        return zeros(self.sample.backend, shape, self.sample.dtype)


def _dense_tiles(entries: Entries, strip: Strip) -> list[tuple[Tile, Array]]:
    return [(tile, entries.dense(tile)) for tile in strip]


def _non_zeros(entries: Entries, strip: Strip) -> tuple[Array, Array, Array]:
    """List the rows, columns and values of a strip's non-zeros above the diagonal."""
    xp = entries.sample.backend.xp
    rows = []
    cols = []
    values = []
    for tile in strip:
        positions, kept = entries.sparse(tile)
        width = tile.cols.stop - tile.cols.start
        rows.append(positions // width)
        cols.append(positions % width + tile.cols.start)
        values.append(kept)
    row_index = xp.astype(xp.concat(rows) + strip.rows.start, xp.int32)
    return row_index, xp.astype(xp.concat(cols), xp.int32), xp.concat(values)


def _count_non_zeros(entries: Entries, strip: Strip) -> int:
    return sum(int(entries.sparse(tile)[0].shape[0]) for tile in strip)


def assemble(entries: Entries, unit: float, sparse: bool, runner: Runner) -> Symmetric:
    """Build the first stage, times `unit`. Without `sparse`, it is dense unless nearly all 0."""
    sample = entries.sample
    backend = sample.backend
    diagonal = entries.diagonal() * unit
    sparse_from = _limits.SPARSE_FROM * (1 if backend.threaded else _limits.SPARSE_LATER_ON_GPU)
    if not sparse and (not backend.has_sparse or sample.p < sparse_from):
        return _dense(entries, diagonal, unit, runner)

    if (listed := entries.listed(runner)) is not None:
        rows, cols, values = (backend.xp.concat(column) for column in zip(*listed, strict=True))
        del listed
        return CsrMatrix.from_upper(backend, rows, cols, values * unit, diagonal)

    # One pass is enough while the non-zeros stay within a small part of the free memory.
    budget = backend.memory.free() / (8 * BYTES_PER_NONZERO)
    limit = budget if sparse else min(budget, _limits.SPARSE_BELOW * sample.p**2)
    matrix = sparse_within(entries, unit, limit, runner)
    if matrix is None and sparse:
        compact, _ = entries.compact()
        job = functools.partial(_count_non_zeros, compact)
        count = 2 * runner.sweep(job, compact.region, add_up, "counting non-zeros", depth=2)
        backend.memory.require(
            count * BYTES_PER_NONZERO,
            f"The result has {count + sample.p:,} non-zeros ({count / sample.p**2:.1%} of the "
            "entries) and",
            FEWER_ENTRIES,
        )
        matrix = sparse_within(entries, unit, float("inf"), runner)
    return matrix or _dense(entries, diagonal, unit, runner)


def sparse_within(entries: Entries, unit: float, limit: float, runner: Runner) -> CsrMatrix | None:
    """The matrix in sparse form, or None as soon as it has more than `limit` non-zeros."""
    sample = entries.sample
    xp = sample.backend.xp
    diagonal = entries.diagonal() * unit
    entries, order = entries.compact()

    def collect(batches: Iterable[tuple[Array, Array, Array]]) -> list[Array] | None:
        pieces = []
        count = 0
        for batch in batches:
            pieces.append(batch)
            count += 2 * batch[0].shape[0]
            if count > limit:
                return None
        return [xp.concat(list(column)) for column in zip(*pieces, strict=True)]

    job = functools.partial(_non_zeros, entries)
    found = runner.sweep(job, entries.region, collect, "first stage", depth=2)
    if found is None:
        return None
    rows, cols, values = found
    values *= unit
    if order is not None:
        rows, cols = (xp.astype(xp.take(order, side), xp.int32) for side in (rows, cols))
    return CsrMatrix.from_upper(sample.backend, rows, cols, values, diagonal)


def _dense(entries: Entries, diagonal: Array, unit: float, runner: Runner) -> DenseMatrix:
    sample = entries.sample
    backend = sample.backend
    xp = backend.xp
    backend.memory.require(
        sample.p**2 * itemsize(backend.xp, diagonal.dtype),
        f"A dense {sample.p:,} × {sample.p:,} matrix",
        "Pass sparse=True, with Threshold(max_density=...) if it has too many non-zeros.",
    )

    def collect(batches: Iterable[list[tuple[Tile, Array]]]) -> Array:
        matrix = zeros(backend, (sample.p, sample.p), diagonal.dtype)
        for batch in batches:
            for tile, block in batch:
                block = block * unit
                if tile.on_diagonal:
                    block = xp.triu(block, k=1)
                    block = block + block.T
                matrix = backend.assign(matrix, (tile.rows, tile.cols), block)
                matrix = backend.assign(matrix, (tile.cols, tile.rows), block.T)
        return backend.set_diagonal(matrix, diagonal)

    job = functools.partial(_dense_tiles, entries)
    return DenseMatrix(backend, runner.sweep(job, entries.region, collect, "first stage", depth=4))
