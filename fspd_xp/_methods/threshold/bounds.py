"""The data in float32, with a bound on what that rounding can hide.

Each variable is scaled to unit length, so that one bound serves every entry, whatever the
variances are: a product of unit vectors of length m is off by m roundings at most
(Higham 2002, §3.1).
"""

from __future__ import annotations

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64, cast, zeros
from fspd_xp._backend.kernels.base import ScreeningBounds
from fspd_xp._sample.complete import CompleteSample
from fspd_xp._sample.partition import Partition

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
        scaled = cast(stack[:, part, :] * scale[:, None], xp.float32)
        result = backend.assign(result, (part, ...), scaled.T)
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
