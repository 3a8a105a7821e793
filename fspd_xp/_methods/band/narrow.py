"""Narrow bands, formed along their diagonals: square tiles would be nearly all waste."""

from __future__ import annotations

from typing import NamedTuple

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, arange, as_float64, zeros
from fspd_xp._sample.folds import Partition
from fspd_xp._sample.sample import Sample

_LEAST_BLOCK = 16


def is_narrow(sample: Sample, reach: int) -> bool:
    """Whether this module serves a band."""
    widest = min(_limits.NARROW_BAND_UP_TO, sample.p // 16)
    return sample.gram_factor() is not None and reach <= widest


class Runs(NamedTuple):
    """Runs of neighbouring variables, each with about as many values as a tile."""

    p: int
    n_rows: int
    reach: int

    def strips(self, side: int) -> list[slice]:
        """Cut the variables into runs, each of which is one piece of work."""
        block = max(self.reach, _LEAST_BLOCK)
        length = block * max(1, 4 * side * side // (block * max(self.n_rows // 4, block)))
        return [slice(top, min(top + length, self.p)) for top in range(0, self.p, length)]


def band_products(backend: Backend, stack: Array, run: slice, reach: int) -> Array:
    """Multiply each variable i of a run with i + d, for every d up to `reach`.

    The stack is (p, folds, rows), and the products are (folds, run, reach + 1).

    Those beyond the last variable are 0.
    """
    xp = backend.xp
    p, n_folds, n_rows = stack.shape
    side = max(reach, _LEAST_BLOCK)
    length = run.stop - run.start
    count = -(-length // side)
    # One block more than the run, since the last one reaches into it.
    stop = run.start + (count + 1) * side
    part = stack[run.start : min(stop, p), ...]
    if stop > p:
        part = xp.concat([part, zeros(backend, (stop - p, n_folds, n_rows), stack.dtype)])
    blocks = xp.permute_dims(xp.reshape(part, (count + 1, side, n_folds, n_rows)), (2, 0, 1, 3))
    left = blocks[:, :-1, ...]
    right = xp.matrix_transpose(blocks)
    with_own_and_next = xp.concat([left @ right[:, :-1, ...], left @ right[:, 1:, ...]], axis=3)

    # Read back with one more column in each row, the diagonals become columns.
    flat = xp.reshape(with_own_and_next, (n_folds, count, -1))
    flat = xp.concat([flat, zeros(backend, (n_folds, count, side), stack.dtype)], axis=2)
    band = xp.reshape(flat, (n_folds, count, side, 2 * side + 1))[..., : reach + 1]
    return xp.reshape(band, (n_folds, count * side, reach + 1))[:, :length, :]


def band_sums(folds: Partition, reach: int, run: slice) -> Array:
    """Sum s² and s·t over the folds and a run of variables, at each distance: (3, reach + 1).

    The third row is for t², which only data with missing values needs, and is zero.
    """
    backend = folds.sample.backend
    xp = backend.xp
    last = folds.sample.p - 1
    distances = arange(backend, 0, reach + 1)
    partners = arange(backend, run.start, run.stop)[:, None] + distances
    sums = xp.take(folds.sums, xp.reshape(xp.minimum(partners, last), (-1,)), axis=1)
    means = xp.reshape(sums, (folds.count, *partners.shape)) * folds.sums[:, run, None]
    if run.stop + reach > last:
        means = xp.where(partners <= last, means, 0.0)
    grams = band_products(backend, folds.stack, run, reach)
    train, test, _ = folds.from_products(grams, means, None)

    s = as_float64(xp.reshape(train, (-1, reach + 1)))
    t = as_float64(xp.reshape(test, s.shape))
    ones = zeros(backend, s.shape[0]) + 1  # a product sums long columns faster than `sum`
    return xp.stack([ones @ (s * s), ones @ (s * t), xp.zeros_like(s[0, :])])


def band_entries(sample: Sample, weights: Array, run: slice) -> tuple[Array, Array, Array]:
    """List the rows, columns and values of a run's non-zeros above the diagonal.

    `weights` are those of the taper at the distances 1, 2, and so on.
    """
    xp = sample.backend.xp
    reach = weights.shape[0]
    factor = sample.gram_factor()
    assert factor is not None
    products = band_products(sample.backend, factor[:, None, :], run, reach)[0, :, 1:]
    entries = xp.reshape(products * (weights / (sample.n - 1)), (-1,))
    at = xp.nonzero(xp.abs(entries) >= float(xp.finfo(entries.dtype).smallest_normal))[0]
    rows = xp.astype(at // reach + run.start, xp.int32)
    return rows, rows + xp.astype(at % reach + 1, xp.int32), xp.take(entries, at)
