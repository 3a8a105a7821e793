"""Cross-validation that forms only the large entries exactly.

An entry whose training values all lie below a cut adds the same to the loss of every threshold
from there up: its squared test values, whose total comes from small Gram matrices. So the curve is
exact from the cut upward. Below it, a random sample of the entries estimates what the small ones
add, and the result stands only if that part of the curve is clearly above the minimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend.kernels.base import Bins
from fspd_xp._methods.threshold.binning import Candidates, bin_index
from fspd_xp._methods.threshold.binning_pass import table_of
from fspd_xp._methods.threshold.sieve import Shortlist, sift_all
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.partition import Partition

#: The pilot's independent groups, whose spread gives the standard errors, and its blocks' side.
_GROUPS, _SIDE = 16, 64
_STANDARD_ERRORS = 6
#: The cut is at most this share of the best threshold so far: at first, and in a second try.
_BELOW_BEST = (0.96, 0.8)
#: It is also low enough to list this share of the entries, which costs next to nothing. Where
#: scales are unlike, a few entries set the curve, and the pilot says little of its minimum.
_CHEAP_SHARE = 0.003


class Screened(NamedTuple):
    """The losses, apart from what they share, whose rounding could hide which is least."""

    change: np.ndarray
    constant: float
    estimated: np.ndarray
    shortlist: Shortlist | None


def _pilot(
    folds: Partition, bins: Bins, count: int, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's estimate of the table, and the share of pairs whose largest key is in each bin.

    The blocks pair the variables off at random, so that their order cannot hide anything.
    """
    backend, xp, p = folds.sample.backend, folds.sample.backend.xp, folds.sample.p
    side = min(_SIDE, p // (2 * _GROUPS))
    blocks = p // (2 * _GROUPS * side)
    order = np.random.default_rng(0).permutation(p)[: 2 * _GROUPS * blocks * side]

    def group(index: np.ndarray) -> np.ndarray:
        entries = folds.between(backend.asarray(index[0]), backend.asarray(index[1]))
        keys = xp.abs(entries.train) / (1.0 if entries.weight is None else entries.weight)
        largest = xp.reshape(xp.max(keys, axis=0), (-1,))
        at = backend.to_host(bin_index(backend, largest, bins))
        table = backend.to_host(table_of(backend, entries, False, bins, count))
        return np.c_[table, np.bincount(at, minlength=bins.count)] / at.size

    found = np.stack(list(runner.map(group, list(order.reshape(_GROUPS, 2, blocks, side)))))
    return found[..., :-1] * (p * (p - 1) / 2), found[..., -1].mean(axis=0)


def screen(folds: Partition, candidates: Candidates, bins: Bins, runner: Runner) -> Screened | None:
    """None where only the exact pass can tell."""
    if folds.sample.p < max(_limits.SCREEN_FROM, 2 * _GROUPS):
        return None
    edges, count = candidates.edges, candidates.moment_count
    tables, shares = _pilot(folds, bins, count, runner)
    listed = np.cumsum(shares[::-1])[::-1][1:]  # from each edge up
    starts, curve = candidates.cutoffs[0], candidates.loss(tables.mean(axis=0))
    at = edges.size
    for below in _BELOW_BEST:
        low = np.isin(edges, starts) & (edges > 0) & (edges <= below * starts[np.argmin(curve)])
        low = np.flatnonzero(low[:at])
        if not low.size or listed[low[-1]] > _limits.SCREEN_UP_TO_SHARE:
            return None
        at = min([low[-1], *low[listed[low] <= _CHEAP_SHARE]])
        if (sifted := sift_all(folds, float(edges[at]), listed[at], bins, count, runner)) is None:
            return None
        tables[:, at + 1 :] = sifted[0][at + 1 :]
        tables[:, :, 3] = 0  # Σ t² is the constant below
        curves, estimated = np.stack(list(map(candidates.loss, tables))), starts < edges[at]
        curve = np.where(estimated, curves.mean(axis=0), curves[0])
        doubt = _STANDARD_ERRORS * curves.std(axis=0, ddof=1) / np.sqrt(_GROUPS)
        if np.all((curve - doubt)[estimated] > curve[~estimated].min()):
            constant = folds.held_out_norm(runner, with_diagonal=False) / 2
            return Screened(curve, constant, estimated, sifted[1])
    return None
