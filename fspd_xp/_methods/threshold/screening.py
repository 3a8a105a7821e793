"""Cross-validation that forms only the large entries exactly.

An entry whose training values all lie below a cut adds the same to the loss of every threshold
from there up: its squared test values, whose total comes from small Gram matrices. So the curve is
exact from the cut upward. Below it, a random sample of the entries estimates what the small ones
add, and the result stands only if that part of the curve is clearly above the minimum.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import as_float64, slices
from fspd_xp._backend.kernels.base import HELD_OUT, Bins
from fspd_xp._methods.threshold.binning import Candidates
from fspd_xp._methods.threshold.sieve import CandidatePairs, bin_large_entries, most_listed
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.folds import Partition
from fspd_xp._sample.sample import Sample

#: The pilot's independent groups, whose spread gives the standard errors, and its blocks' side.
_GROUPS = 16
_SIDE = 64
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


class Losses(NamedTuple):
    """The candidates' held-out losses, each as a `change` plus a `constant`.

    The two stay apart, since the constant's rounding could hide which loss is least.
    """

    change: np.ndarray
    constant: float
    estimated: np.ndarray  # whether each comes from a sample of the entries
    pairs: CandidatePairs | None  # those that may stay, if tuning has come across all of them


def _dominant_variables(sample: Sample) -> np.ndarray:
    """List the variables whose variance is far above the median, the largest first."""
    variances = sample.backend.to_host(as_float64(sample.variances()))
    dominant = np.flatnonzero(variances > _DOMINANT * np.median(variances))
    return dominant[np.argsort(-variances[dominant], kind="stable")[:_MOST_DOMINANT]]


class _Pilot(NamedTuple):
    tables: np.ndarray  # each group's estimate of the whole table
    shares: np.ndarray  # of the pairs whose largest key over the folds is in each bin


def _binned(
    folds: Partition,
    bins: Bins,
    count: int,
    rows: np.ndarray,
    cols: np.ndarray,
    on_diagonal: bool = False,
) -> np.ndarray:
    """A table for each group of blocks, with a last column that counts the pairs.

    `rows` and `cols` are (groups, blocks, side).
    """
    backend = folds.sample.backend
    xp = backend.xp
    n_groups = len(rows)
    entries = folds.between(
        *(backend.asarray(side.reshape(-1, side.shape[2])) for side in (rows, cols))
    )
    keys = xp.abs(entries.train)
    if entries.weight is not None:
        keys /= entries.weight
    largest = xp.max(keys, axis=0)
    if on_diagonal:
        largest = xp.triu(largest, k=1)
    in_bin = backend.to_host(bins.index(xp, xp.reshape(largest, (-1,))))
    pairs = [np.bincount(group, minlength=bins.count) for group in in_bin.reshape(n_groups, -1)]

    height = largest.shape[0] // n_groups
    groups = (entries.rows(slice(k * height, (k + 1) * height)) for k in range(n_groups))
    bin_entries = backend.kernels.bin_entries
    tables = xp.stack([bin_entries(group, on_diagonal, bins, count) for group in groups])
    return np.dstack([backend.to_host(tables), pairs])


def _pilot(folds: Partition, bins: Bins, count: int, runner: Runner) -> _Pilot:
    """Estimate the table from blocks of the matrix.

    The blocks pair the variables off at random, so that their order cannot hide anything. A few
    variables in large units can set the whole curve, and a sample would miss their pairs. So all
    of those are binned.
    """
    backend = folds.sample.backend
    p = folds.sample.p
    binned = functools.partial(_binned, folds, bins, count)
    dominant = _dominant_variables(folds.sample)[: p - 2 * _GROUPS]
    others = np.random.default_rng(0).permutation(np.delete(np.arange(p), dominant))

    side = min(_SIDE, others.size // (2 * _GROUPS))
    blocks = others.size // (2 * _GROUPS * side)
    groups = others[: 2 * _GROUPS * blocks * side].reshape(_GROUPS, 2, blocks, side)
    pairs_in_group = blocks * side**2
    batches = slices(backend, _GROUPS, folds.count * pairs_in_group, temporaries=8)
    parts = runner.map(lambda some: binned(groups[some, 0], groups[some, 1]), batches)
    found = np.concatenate(list(parts))
    found *= others.size * (others.size - 1) / 2 / pairs_in_group

    if dominant.size:
        rows = dominant[None, None, :]
        found += binned(rows, rows, on_diagonal=True)
        chunks = slices(backend, others.size, 8 * dominant.size)
        found += sum(runner.map(lambda some: binned(rows, others[None, None, some]), chunks))
    return _Pilot(found[..., :-1], found[..., -1].mean(axis=0) / (p * (p - 1) / 2))


def screen(folds: Partition, candidates: Candidates, bins: Bins, runner: Runner) -> Losses | None:
    """Find the losses by screening. None where only the exact pass can tell, or is faster."""
    if folds.sample.p < max(_limits.SCREEN_FROM, 2 * _GROUPS):
        return None
    edges = candidates.edges
    thresholds = candidates.cutoffs[0]
    tables, shares = _pilot(folds, bins, candidates.moment_count, runner)
    listed_from = np.cumsum(shares[::-1])[::-1][1:]  # the share that a cut at each edge would list
    curve = candidates.loss(tables.mean(axis=0))

    cut = edges.size  # as an index of the edges. A second try goes lower than the first.
    for below_best in _BELOW_BEST:
        highest = below_best * thresholds[np.argmin(curve)]
        is_usable = np.isin(edges, thresholds) & (edges > 0) & (edges <= highest)
        usable = np.flatnonzero(is_usable[:cut])
        if not usable.size or listed_from[usable[-1]] > most_listed(folds.sample):
            return None
        cut = min([usable[-1], *usable[listed_from[usable] <= _CHEAP_SHARE]])
        found = bin_large_entries(
            folds, float(edges[cut]), listed_from[cut], bins, candidates.moment_count, runner
        )
        if found is None:
            return None
        exact, pairs = found

        # Above the cut, every group gets the exact sums. Below it, they differ by sampling.
        tables[:, cut + 1 :] = exact[cut + 1 :]
        tables[:, :, HELD_OUT] = 0  # Σ t² is the constant below
        curves = np.stack([candidates.loss(table) for table in tables])
        estimated = thresholds < edges[cut]
        curve = np.where(estimated, curves.mean(axis=0), curves[0])
        doubt = _STANDARD_ERRORS * curves.std(axis=0, ddof=1) / np.sqrt(_GROUPS)
        if np.all((curve - doubt)[estimated] > curve[~estimated].min()):
            constant = folds.held_out_norm(runner, with_diagonal=False) / 2
            return Losses(curve, constant, estimated, pairs)
    return None
