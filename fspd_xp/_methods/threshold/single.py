"""The folds in float32, with a bound on what that rounding can hide.

Each variable is scaled to unit length, so that one bound serves every entry, whatever the
variances are: a product of unit vectors of length m is off by m roundings at most
(Higham 2002, §3.1).
"""

from __future__ import annotations

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64, cast
from fspd_xp._backend.kernels.base import Sieve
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
    """A scaled (p, folds, rows) stack as (folds, rows, p), a fold at a time to spare memory."""
    xp = backend.xp
    p, n_folds, n_rows = stack.shape
    result = xp.empty((n_folds, n_rows, p), dtype=xp.float32, device=backend.device)
    for fold in range(n_folds):
        scaled = cast(stack[:, fold, :] * scale[:, None], xp.float32)
        result = backend.assign(result, (fold, ...), scaled.T)
    return result


def make_sieve(folds: Partition, cut: float) -> Sieve | None:
    """One that lists all keys from `cut` up. None if the rounding has no bound."""
    sample = folds.sample
    backend = sample.backend
    xp = backend.xp
    _, n_folds, n_rows = folds.stack.shape
    mass, divisor = folds.sizes_with_whole.T[:2]
    gains = 1 / divisor
    if folds.squares is not None:
        # |s| ≥ cut · w, squared and solved for s, since the weight w depends on s too.
        factor = mass / (cut * cut * sample.rate) + 2 * divisor - mass
        if np.any(factor <= 0) or np.any(2 * divisor < mass):
            return None
        gains *= np.sqrt(factor * (1 + 4 * _ROUNDING * (n_folds * n_rows + 8)))
    if gains.max() >= _LARGEST:
        return None

    lengths = np.sqrt((sample.n - 1) * backend.to_host(as_float64(sample.variances())))
    scale = backend.asarray(1 / np.where(lengths > 0, lengths, 1.0), sample.dtype)
    bars = np.minimum(cut**0.5 / np.maximum(lengths, 1e-300), _LARGEST)
    means = folds.sums * scale / backend.asarray(np.sqrt(folds.sizes[:, :1]))
    squares = None
    if folds.squares is not None:
        squares = (
            _in_float32(backend, folds.squares, scale * scale),
            _in_float32(backend, folds.whole_squares, scale * scale),
        )
    sieve = Sieve(
        data=_in_float32(backend, folds.stack, scale),
        squares=squares,
        means=cast(means, xp.float32),
        bars=backend.asarray(bars, xp.float32),
        gains=backend.asarray(gains / NEARLY, xp.float32),
        slack=_SOURCES_OF_ROUNDING * _ROUNDING * (n_rows + n_folds + 8),
    )
    return sieve if _rounds_as_promised(backend, sieve) else None


def _rounds_as_promised(backend: Backend, sieve: Sieve) -> bool:
    """A library may multiply float32 with fewer digits, so try the sieve's own product."""
    corner = slice(0, min(_PROBED, sieve.data.shape[2]))
    found = backend.to_host(sieve.products(backend.xp, corner, corner).grams)
    data = backend.to_host(sieve.data[..., corner]).astype(np.float64)
    return bool(np.abs(found - data.mT @ data).max() <= sieve.slack / _SOURCES_OF_ROUNDING)
