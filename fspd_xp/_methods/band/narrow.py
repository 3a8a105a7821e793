"""Narrow bands, formed along their diagonals: square tiles would be nearly all waste."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, arange, wide, zeros
from fspd_xp._sample.partition import Partition
from fspd_xp._sample.sample import Sample

_LEAST_BLOCK = 16


def is_narrow(sample: Sample, reach: int) -> bool:
    """Whether this module serves a band."""
    return sample.is_held and reach <= min(_limits.NARROW_BAND_UP_TO, sample.p // 16)


class Runs(NamedTuple):
    """Runs of neighbouring variables, each with about as many values as a tile."""

    p: int
    n_rows: int
    reach: int

    def strips(self, side: int) -> list[slice]:
        """Cover the variables."""
        block = max(self.reach, _LEAST_BLOCK)
        length = block * max(1, 4 * side * side // (block * max(self.n_rows // 4, block)))
        return [slice(top, min(top + length, self.p)) for top in range(0, self.p, length)]


def band_products(backend: Backend, stack: Array, run: slice, reach: int) -> Array:
    """From a (p, folds, rows) stack, the (folds, run, reach + 1) products of i with i + d.

    Those beyond the last variable are 0.
    """
    xp, (p, folds, rows), block = backend.xp, stack.shape, max(reach, _LEAST_BLOCK)
    length = run.stop - run.start
    count = -(-length // block)
    stop = run.start + (count + 1) * block
    part = stack[run.start : min(stop, p), ...]
    if stop > p:
        part = xp.concat([part, zeros(backend, (stop - p, folds, rows), stack.dtype)])
    blocks = xp.permute_dims(xp.reshape(part, (count + 1, block, folds, rows)), (2, 0, 1, 3))
    left, right = blocks[:, :-1, ...], xp.matrix_transpose(blocks)
    # Each block with itself and the next. Read back with one more column in each row, the
    # diagonals become columns.
    both = xp.concat([left @ right[:, :-1, ...], left @ right[:, 1:, ...]], axis=3)
    flat = xp.reshape(both, (folds, count, -1))
    flat = xp.concat([flat, zeros(backend, (folds, count, block), stack.dtype)], axis=2)
    band = xp.reshape(flat, (folds, count, block, 2 * block + 1))[..., : reach + 1]
    return xp.reshape(band, (folds, count * block, reach + 1))[:, :length, :]


@dataclass(frozen=True)
class BandSums:
    """The sums of s² and s·t, over the folds and a run, at each distance. Only gaps need t²."""

    folds: Partition
    reach: int

    @property
    def depth(self) -> int:
        return 4 * self.folds.count

    def __call__(self, run: slice) -> Array:
        folds, backend, xp = self.folds, self.folds.sample.backend, self.folds.sample.backend.xp
        length, last = run.stop - run.start, folds.sample.p - 1
        partners = arange(backend, run.start, run.stop)[:, None] + arange(
            backend, 0, self.reach + 1
        )
        sums = xp.take(folds.sums, xp.reshape(xp.minimum(partners, last), (-1,)), axis=1)
        means = xp.reshape(sums, (folds.count, length, -1)) * folds.sums[:, run, None]
        if run.stop + self.reach > last:
            means = xp.where(partners <= last, means, 0.0)
        grams = band_products(backend, folds.stack, run, self.reach)
        s, t = (
            wide(xp.reshape(a, (-1, self.reach + 1)))
            for a in folds.from_products(grams, means, None)[:2]
        )
        ones = zeros(backend, s.shape[0]) + 1
        return xp.stack([ones @ (s * s), ones @ (s * t), xp.zeros_like(s[0, :])])


@dataclass(frozen=True)
class BandEntries:
    """The non-zeros of a run above the diagonal, with `weights` at the distances 1, 2, ..."""

    sample: Sample
    weights: Array
    depth = 4

    def __call__(self, run: slice) -> tuple[Array, Array, Array]:
        sample, xp, reach = self.sample, self.sample.backend.xp, self.weights.shape[0]
        products = band_products(sample.backend, sample.z[:, None, :], run, reach)[0, :, 1:]
        entries = xp.reshape(products * (self.weights / (sample.n - 1)), (-1,))
        at = xp.nonzero(xp.abs(entries) >= float(xp.finfo(entries.dtype).smallest_normal))[0]
        rows = xp.astype(at // reach + run.start, xp.int32)
        return rows, rows + xp.astype(at % reach + 1, xp.int32), xp.take(entries, at)
