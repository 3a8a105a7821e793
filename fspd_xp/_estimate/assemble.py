"""Build the first stage from its tiles, in whichever form suits its density."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from fspd_xp._backend import Array, CsrMatrix, DenseMatrix, Runner, Symmetric
from fspd_xp._backend.csr import BYTES_PER_NONZERO, FEWER_ENTRIES
from fspd_xp._backend.symmetric import SPARSE_BELOW
from fspd_xp._estimate.band import Banded
from fspd_xp._estimate.shortlist import Shortlist
from fspd_xp._estimate.threshold import Thresholded
from fspd_xp._estimate.tiles import Strip, Tile, Triangle, add_up

Entries: TypeAlias = Thresholded | Banded

#: Below this size a dense matrix is built and repaired faster than a sparse one.
_SPARSE_FROM = 600


@dataclass(frozen=True)
class _DenseTiles:
    entries: Entries
    depth = 4

    def __call__(self, strip: Strip) -> list[tuple[Tile, Array]]:
        return [(tile, self.entries.dense(tile)) for tile in strip]


@dataclass(frozen=True)
class _NonZeros:
    entries: Entries
    depth = 2

    def __call__(self, strip: Strip) -> tuple[Array, Array, Array]:
        xp = self.entries.sample.backend.xp
        rows, cols, values = [], [], []
        for tile in strip:
            positions, kept = self.entries.sparse(tile)
            width = tile.cols.stop - tile.cols.start
            rows.append(positions // width)
            cols.append(positions % width + tile.cols.start)
            values.append(kept)
        row_index = xp.astype(xp.concat(rows) + strip.rows.start, xp.int32)
        return row_index, xp.astype(xp.concat(cols), xp.int32), xp.concat(values)


@dataclass(frozen=True)
class _CountNonZeros:
    entries: Entries
    depth = 2

    def __call__(self, strip: Strip) -> int:
        return sum(int(self.entries.sparse(tile)[0].shape[0]) for tile in strip)


def assemble(
    entries: Entries, unit: float, sparse: bool, runner: Runner, listed: Shortlist | None = None
) -> Symmetric:
    """The first stage times `unit`. Without `sparse`, it is dense unless nearly all zeros."""
    sample, backend = entries.sample, entries.sample.backend
    diagonal = sample.variances() * unit
    if not sparse and (not backend.has_sparse or sample.p < _SPARSE_FROM):
        return _dense(entries, diagonal, unit, runner)

    if listed and isinstance(entries, Thresholded) and listed.covers(entries.cutoff(entries.value)):
        columns = zip(*entries.among(listed), strict=True)
        rows, cols, values = (backend.xp.concat(column) for column in columns)
        listed.pieces.clear()
        return CsrMatrix.from_upper(backend, rows, cols, values * unit, diagonal)

    # One pass is enough while the non-zeros stay within a small part of the free memory.
    budget = backend.free_memory() / (8 * BYTES_PER_NONZERO)
    limit = budget if sparse else min(budget, SPARSE_BELOW * sample.p**2)
    matrix = _sparse(entries, diagonal, unit, limit, runner)
    if matrix is None and sparse:
        plan = Triangle(sample.p, sample.n, entries.reach)
        job = _CountNonZeros(entries)
        count = 2 * runner.sweep(job, plan, add_up, "counting non-zeros")
        backend.require_memory(
            count * BYTES_PER_NONZERO,
            f"The result has {count + sample.p:,} non-zeros ({count / sample.p**2:.1%} of the "
            "entries) and",
            FEWER_ENTRIES,
        )
        matrix = _sparse(entries, diagonal, unit, float("inf"), runner)
    return matrix or _dense(entries, diagonal, unit, runner)


def _sparse(
    entries: Entries, diagonal: Array, unit: float, limit: float, runner: Runner
) -> CsrMatrix | None:
    """The matrix in sparse form, or None as soon as it has more than `limit` non-zeros."""
    sample, xp = entries.sample, entries.sample.backend.xp

    def collect(batches: Iterable[tuple[Array, Array, Array]]) -> list[Array] | None:
        pieces, count = [], 0
        for batch in batches:
            pieces.append(batch)
            count += 2 * batch[0].shape[0]
            if count > limit:
                return None
        return [xp.concat(list(column)) for column in zip(*pieces, strict=True)]

    plan = Triangle(sample.p, sample.n, entries.reach)
    found = runner.sweep(_NonZeros(entries), plan, collect, "first stage")
    if found is None:
        return None
    rows, cols, values = found
    values *= unit
    return CsrMatrix.from_upper(sample.backend, rows, cols, values, diagonal)


def _dense(entries: Entries, diagonal: Array, unit: float, runner: Runner) -> DenseMatrix:
    sample, backend, xp = entries.sample, entries.sample.backend, entries.sample.backend.xp
    backend.require_memory(
        sample.p**2 * backend.itemsize(diagonal.dtype),
        f"A dense {sample.p:,} × {sample.p:,} matrix",
        "Pass sparse=True, with Threshold(max_density=...) if it has too many non-zeros.",
    )

    def collect(batches: Iterable[list[tuple[Tile, Array]]]) -> Array:
        matrix = backend.zeros((sample.p, sample.p), diagonal.dtype)
        for batch in batches:
            for tile, block in batch:
                block = block * unit
                if tile.on_diagonal:
                    block = xp.triu(block, k=1)
                    block = block + block.T
                matrix = backend.assign(matrix, (tile.rows, tile.cols), block)
                matrix = backend.assign(matrix, (tile.cols, tile.rows), block.T)
        return backend.set_diagonal(matrix, diagonal)

    plan = Triangle(sample.p, sample.n, entries.reach)
    job = _DenseTiles(entries)
    return DenseMatrix(backend, runner.sweep(job, plan, collect, "first stage"))
