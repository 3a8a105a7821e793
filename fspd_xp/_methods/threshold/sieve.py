"""The float32 pass that lists every entry whose key may reach a cut, whatever the rounding.

Each variable is scaled to unit length, so that one bound serves every entry, whatever the
variances are: a product of unit vectors of length m is off by m roundings at most
(Higham 2002, §3.1).

Only the listed entries are then formed exactly. Cross-validation bins those that may reach the cut
in some fold. A fixed threshold needs only those that may in the whole sample.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import Array, Backend, Namespace, as_float64, cast, slices, zeros
from fspd_xp._backend.kernels.base import BinnedPairs, Bins, FoldTile, ScreeningBounds
from fspd_xp._matrix.csr import BYTES_PER_NONZERO
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.folds import Partition
from fspd_xp._sample.tiles import Strip, Triangle, add_up

_ROUNDING = 2.0**-24
#: Covers the rounding by which the same key may differ between two ways of forming it.
NEARLY = 0.999
#: Products of numbers up to this stay within the range of float32.
_LARGEST = 1e15
#: The exact pass may round as much as this one, and a fold's total, product and means all count.
_SOURCES_OF_ROUNDING = 6
_PROBED = 128


def _in_float32(backend: Backend, stack: Array, scale: Array) -> Array:
    """Scale a (p, parts, rows) stack into a (parts, rows, p) one, by parts to spare memory."""
    xp = backend.xp
    p, n_parts, n_rows = stack.shape
    result = xp.empty((n_parts, n_rows, p), dtype=xp.float32, device=backend.device)
    for part in range(n_parts):
        for some in slices(backend, p, n_rows):  # which transposes within the cache
            scaled = cast(stack[some, part, :] * scale[some, None], xp.float32)
            result = backend.assign(result, (part, slice(None), some), scaled.T)
    return result


def screening_bounds(
    sample: CompleteSample, adaptive: bool, cut: float, folds: Partition | None = None
) -> ScreeningBounds | None:
    """Make the test that lists all keys from `cut` up, in the whole sample or in any of `folds`.

    None if it would not fit in memory, or if the rounding has no bound.
    """
    backend = sample.backend
    xp = backend.xp
    stack = sample.z[:, None, :] if folds is None else folds.stack
    _, n_parts, n_rows = stack.shape
    if not backend.memory.fits((28 + 4 * n_parts if adaptive else 20) * sample.values_held):
        return None

    whole = [[sample.mass, sample.n - 1]]
    mass, divisor = (np.array(whole) if folds is None else folds.sizes_with_whole).T[:2]
    gains = 1 / divisor
    if adaptive:
        # |s| ≥ cut · w, squared and solved for s, since the weight w depends on s too.
        factor = mass / (cut * cut * sample.rate) + 2 * divisor - mass
        if np.any(factor <= 0) or np.any(2 * divisor < mass):
            return None
        gains *= np.sqrt(factor * (1 + 4 * _ROUNDING * (n_parts * n_rows + 8)))
    if gains.max() >= _LARGEST:
        return None

    lengths = np.sqrt((sample.n - 1) * backend.to_host(as_float64(sample.variances())))
    scale = backend.asarray(1 / np.where(lengths > 0, lengths, 1.0), sample.dtype)
    bars = np.minimum(cut**0.5 / np.maximum(lengths, 1e-300), _LARGEST)
    means = zeros(backend, (0, sample.p))
    if folds is not None:
        means = folds.sums * scale / backend.asarray(np.sqrt(folds.sizes[:, :1]))
    squares = None
    if adaptive:
        of_whole = _in_float32(backend, sample.all_squares, scale * scale)
        if folds is None or folds.squares is None:
            squares = (of_whole[:0, ...], of_whole)
        else:
            squares = (_in_float32(backend, folds.squares, scale * scale), of_whole)

    bounds = ScreeningBounds(
        data=_in_float32(backend, stack, scale),
        squares=squares,
        means=cast(means, xp.float32),
        bars=backend.asarray(bars, xp.float32),
        gains=backend.asarray(gains / NEARLY, xp.float32),
        slack=_SOURCES_OF_ROUNDING * _ROUNDING * (n_rows + n_parts + 8),
    )
    # A kernel that holds no tile forms its own products, whose precision is known.
    has_own_products = backend.kernels.sift_depth(n_parts) == 0
    return bounds if has_own_products or _rounds_as_promised(backend, bounds) else None


def _rounds_as_promised(backend: Backend, bounds: ScreeningBounds) -> bool:
    """Try a corner of the products, since a library may multiply float32 with fewer digits."""
    corner = slice(0, min(_PROBED, bounds.data.shape[2]))
    found = backend.to_host(backend.kernels.tile_products(bounds.data, corner, corner))
    data = backend.to_host(bounds.data[..., corner]).astype(np.float64)
    return bool(np.abs(found - data.mT @ data).max() <= bounds.slack / _SOURCES_OF_ROUNDING)


#: What the Numba kernels save on one core, at the least: on each entry of each fold, and on each
#: value of a listed pair's data.
_SAVED_PER_ENTRY = 1.8e-9
_SAVED_PER_VALUE = 2.0e-9
#: Entries for each variable, beyond which the list of those that may stay is given up.
_KEPT_PER_VARIABLE = 200
#: Random pairs that show what share of the entries reaches a fixed threshold.
_SAMPLED_PAIRS = 2048


@dataclass(frozen=True)
class CandidatePairs:
    """Every pair above the diagonal whose key in the whole sample reaches `cut`."""

    cut: float
    #: Rows, columns, and keys as multiples of the cut.
    pieces: list[tuple[Array, Array, Array]]

    def reaching(self, xp: Namespace, cutoff: float) -> tuple[Array, Array]:
        """Give the rows and columns of those from about `cutoff` up, and empty the list."""
        rows, cols, keys = map(xp.concat, zip(*self.pieces, strict=True))
        self.pieces.clear()
        kept = xp.nonzero(keys >= min(NEARLY * cutoff / self.cut, 1e38))[0]
        return xp.take(rows, kept), xp.take(cols, kept)


def most_listed(sample: CompleteSample) -> float:
    """Give the share of listed entries beyond which exact cross-validation is faster."""
    return min(_limits.SCREEN_UP_TO_SHARE, sample.backend.kernels.screening_pays_up_to(sample.n))


def _sift_strip(
    sample: CompleteSample, bounds: ScreeningBounds, share: float, strip: Strip
) -> tuple[Array, Array]:
    """List the rows and columns of a strip's pairs that pass."""
    backend = sample.backend
    found = [backend.kernels.sift(bounds, *tile, share) for tile in strip]
    if len(found) == 1:
        return found[0]
    rows, cols = map(backend.xp.concat, zip(*found, strict=True))
    return rows, cols


# A fixed threshold


def _share_reaching(sample: CompleteSample, adaptive: bool, cut: float) -> float:
    """Estimate the share of the entries whose keys reach `cut`, from random pairs."""
    backend = sample.backend
    rng = np.random.default_rng(0)
    first = rng.integers(sample.p, size=_SAMPLED_PAIRS, dtype=np.int32)
    second = (first + rng.integers(1, sample.p, size=_SAMPLED_PAIRS, dtype=np.int32)) % sample.p
    rows, cols = backend.asarray(first), backend.asarray(second)
    keys = sample.covariances_at(rows, cols)
    if adaptive:
        keys = keys / sample.weights_at(rows, cols, keys)
    return float(np.mean(np.abs(backend.to_host(keys)) >= cut))


def pairs_reaching(
    sample: CompleteSample, adaptive: bool, cut: float, runner: Runner
) -> tuple[Array, Array] | None:
    """List rows and columns that cover all keys from `cut` up. None if the tiles are faster."""
    backend = sample.backend
    if sample.p < max(_limits.SCREEN_FROM, 2):
        return None
    share = _share_reaching(sample, adaptive, cut)
    if share > _limits.SCREEN_FIXED_UP_TO_SHARE:
        return None
    if (bounds := screening_bounds(sample, adaptive, cut)) is None:
        return None

    # Where the list outgrows the memory, the tiles count the non-zeros for the message.
    room = backend.memory.free() / (4 * BYTES_PER_NONZERO)
    room = min(room, 2 * _limits.SCREEN_FIXED_UP_TO_SHARE * sample.p**2)

    def collect(strips: Iterable[tuple[Array, Array]]) -> tuple[Array, Array] | None:
        found = []
        n_listed = 0
        for pairs in strips:
            found.append(pairs)
            if (n_listed := n_listed + pairs[0].shape[0]) > room:
                return None
        rows, cols = map(backend.xp.concat, zip(*found, strict=True))
        return rows, cols

    if share * sample.p**2 / 2 > room:
        return None
    job = functools.partial(_sift_strip, sample, bounds, share)
    depth = backend.kernels.sift_depth(1)
    return runner.sweep(job, Triangle(sample.p, sample.n), collect, "first stage", depth)


# Cross-validation


class _Screening(NamedTuple):
    """The data and the bounds that all strips of one screening pass share."""

    folds: Partition
    bounds: ScreeningBounds
    cut: float
    share: float  # of the entries, that is expected to be listed
    bins: Bins
    n_moments: int
    may_fuse: bool


def _reaching_cut(entries: FoldTile, cut: float, xp: Namespace) -> FoldTile:
    """Keep only the folds in which each pair passes. Most pass in only one."""
    train, test, weight = entries
    passes = xp.abs(train) >= NEARLY * cut * (1.0 if weight is None else weight)
    index = xp.nonzero(xp.reshape(passes, (-1,)))[0]

    def pick(array: Array) -> Array:
        return xp.take(xp.reshape(array, (-1,)), index)[None, None, :]

    return FoldTile(pick(train), pick(test), None if weight is None else pick(weight))


def _bin_listed(task: _Screening, rows: Array, cols: Array) -> BinnedPairs:
    """Form listed pairs exactly, a chunk at a time, and bin them."""
    folds = task.folds
    sample = folds.sample
    backend = sample.backend
    xp = backend.xp
    table = zeros(backend, (task.bins.count, task.n_moments))
    keys = [zeros(backend, 0, sample.dtype)]
    for some in slices(backend, rows.shape[0], folds.count):
        entries, whole = folds.at(rows[some], cols[some])
        if folds.squares is not None:
            whole = whole / sample.weights_at(rows[some], cols[some], whole)
        keys.append(xp.abs(whole))
        # The other folds fall in bins that are not used. A device bins them faster than it drops
        # them.
        if backend.threaded:
            entries = _reaching_cut(entries, task.cut, xp)
        table += backend.kernels.bin_entries(entries, False, task.bins, task.n_moments)
    return BinnedPairs(table, rows, cols, xp.concat(keys))


def _screen_strip(task: _Screening, strip: Strip) -> tuple[int, list[BinnedPairs]]:
    """Count a strip's listed pairs, and bin them. Only those that may stay are kept.

    Their keys become multiples of the cut. A strip that alone lists too many is only counted.
    """
    sample = task.folds.sample
    kernels = sample.backend.kernels
    xp = sample.backend.xp
    if task.may_fuse and kernels.streams_tiles:
        exact = task.folds.pair_data()
        pieces = [kernels.screen_tile(task.bounds, exact, task.bins, *tile) for tile in strip]
    else:
        rows, cols = _sift_strip(sample, task.bounds, task.share, strip)
        if rows.shape[0] > most_listed(sample) * sample.p**2:
            return rows.shape[0], []
        pieces = [_bin_listed(task, rows, cols)]

    kept = []
    for table, rows, cols, keys in pieces:
        keys = cast(keys / task.cut, xp.float32)
        index = xp.nonzero(keys >= NEARLY)[0]
        chosen = (xp.take(array, index) for array in (rows, cols, keys))
        kept.append(BinnedPairs(table[:, : task.n_moments], *chosen))
    return sum(piece.rows.shape[0] for piece in pieces), kept


def bin_large_entries(
    folds: Partition, cut: float, share: float, bins: Bins, n_moments: int, runner: Runner
) -> tuple[np.ndarray, CandidatePairs | None] | None:
    """Run the whole pass, which is expected to list `share` of the entries. None if it cannot pay.

    It gives a table whose bins are exact from the cut up, and the pairs unless they are too many.
    """
    sample = folds.sample
    backend = sample.backend
    adaptive = folds.squares is not None
    if (bounds := screening_bounds(sample, adaptive, cut, folds)) is None:
        return None

    def collect(
        strips: Iterable[tuple[int, list[BinnedPairs]]],
    ) -> tuple[np.ndarray, CandidatePairs | None] | None:
        total = zeros(backend, (bins.count, n_moments))
        n_listed = 0
        pairs = CandidatePairs(cut, [])
        room = min(_KEPT_PER_VARIABLE * sample.p, backend.memory.free() // 200)
        for count, pieces in strips:
            # That is twice the share at which screening stops paying.
            if (n_listed := n_listed + count) > most_listed(sample) * sample.p**2:
                return None
            total = total + add_up(piece.table for piece in pieces)
            room -= sum(piece.rows.shape[0] for piece in pieces)
            pairs.pieces.extend(piece[1:] for piece in pieces)
            if room < 0:  # the first stage will take a pass of its own
                pairs.pieces.clear()
        return backend.to_host(total), pairs if room >= 0 else None

    values_per_pair = sample.n * (1 + folds.count) if adaptive else sample.n
    saved_per_pair = _SAVED_PER_ENTRY * folds.count + _SAVED_PER_VALUE * share * values_per_pair
    may_fuse = runner.repays("sieve", sample.dtype, saved_per_pair * sample.p**2 / 2)
    is_one_kernel = may_fuse and backend.kernels.streams_tiles
    depth = 0 if is_one_kernel else backend.kernels.sift_depth(folds.count)
    task = _Screening(folds, bounds, cut, share, bins, n_moments, may_fuse)
    job = functools.partial(_screen_strip, task)
    return runner.sweep(job, Triangle(sample.p, sample.n), collect, "cross-validation", depth)
