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
from fspd_xp._backend import slices, wide
from fspd_xp._backend.kernels.base import Bins
from fspd_xp._methods.threshold.binning import Candidates, bin_index
from fspd_xp._methods.threshold.binning_pass import table_of
from fspd_xp._methods.threshold.sieve import Shortlist, sift_all
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.partition import Partition
from fspd_xp._sample.sample import Sample

#: The pilot's independent groups, whose spread gives the standard errors, and its blocks' side.
_GROUPS, _SIDE = 16, 64
_STANDARD_ERRORS = 6
#: A variable dominates from this many times the median variance. Beyond so many of them, the
#: sample meets enough of their pairs.
_DOMINANT = 16
_MOST_DOMINANT = 128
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


def _dominant_variables(sample: Sample) -> np.ndarray:
    """Those whose variance is far above the median, the largest first."""
    variances = sample.backend.to_host(wide(sample.variances()))
    dominant = np.flatnonzero(variances > _DOMINANT * np.median(variances))
    return dominant[np.argsort(-variances[dominant], kind="stable")[:_MOST_DOMINANT]]


def _pilot(
    folds: Partition, bins: Bins, count: int, runner: Runner
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's estimate of the table, and the share of pairs whose largest key is in each bin.

    The blocks pair the variables off at random, so that their order cannot hide anything. A few
    variables in large units can set the whole curve, and a sample would miss their pairs. So all
    of those are binned.
    """
    backend = folds.sample.backend
    xp = backend.xp
    p = folds.sample.p

    def binned(rows: np.ndarray, cols: np.ndarray, on_diagonal: bool = False) -> np.ndarray:
        """The table of some blocks, with a last column that counts the pairs."""
        entries = folds.between(backend.asarray(rows), backend.asarray(cols))
        keys = xp.abs(entries.train) / (1.0 if entries.weight is None else entries.weight)
        largest = xp.max(keys, axis=0)
        largest = xp.triu(largest, k=1) if on_diagonal else largest
        at = backend.to_host(bin_index(backend, xp.reshape(largest, (-1,)), bins))
        table = backend.to_host(table_of(backend, entries, on_diagonal, bins, count))
        return np.c_[table, np.bincount(at, minlength=bins.count)]

    dominant = _dominant_variables(folds.sample)[: p - 2 * _GROUPS]
    others = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(p), dominant))
    side = min(_SIDE, others.size // (2 * _GROUPS))
    blocks = others.size // (2 * _GROUPS * side)
    groups = others[: 2 * _GROUPS * blocks * side].reshape(_GROUPS, 2, blocks, side)
    found = np.stack(list(runner.map(lambda group: binned(*group), list(groups))))
    found *= others.size * (others.size - 1) / 2 / (blocks * side**2)

    if dominant.size:
        rows = dominant[None, :]
        found += binned(rows, rows, on_diagonal=True)
        chunks = [others[None, some] for some in slices(backend, others.size, 8 * dominant.size)]
        found += sum(runner.map(lambda cols: binned(rows, cols), chunks))
    return found[..., :-1], found[..., -1].mean(axis=0) / (p * (p - 1) / 2)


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
