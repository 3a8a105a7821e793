"""Build a first stage on a fold, in the form that is quickest to score."""

from __future__ import annotations

import math

from fspd_xp import _limits
from fspd_xp._auto.estimated import ByQuadrature
from fspd_xp._auto.exact import ByBlocks, Marginal, block_side
from fspd_xp._auto.folds import Fold
from fspd_xp._auto.likelihood import Candidate
from fspd_xp._backend import zeros
from fspd_xp._matrix.csr import BYTES_PER_NONZERO
from fspd_xp._methods import NAMED, Method
from fspd_xp._sample.assemble import OnlyDiagonal, assemble, sparse_within

NAME = 'method="auto"'


def candidate(fold: Fold, method: Method) -> Candidate | None:
    """None if the method does not suit this data, or has too many non-zeros at this size."""
    sample, backend = fold.problem.sample, fold.problem.sample.backend
    p, small = sample.p, sample.p <= _limits.AUTO_DENSE_UP_TO
    pairwise, unshrunk = sample.has_gaps, method == NAMED["sample"]
    # Factors of data with gaps take a dense matrix, and each trial of streamed rows two passes.
    costly = method._has_factors and (not small or sample.rereads_rows)
    unfolded = method._needs_folds and not sample.can_cross_validate
    if (unshrunk and not small) or (pairwise and (method._is_plain or costly)) or unfolded:
        return None
    factor = sample.gram_factor()
    if unshrunk and factor is not None and fold.seen is None and sample.n < p:
        nothing = OnlyDiagonal(sample, zeros(backend, p))
        found = ByBlocks(fold, nothing, factor / math.sqrt(sample.n - 1))
        found.factors_are_part, found.mean_variance = (
            True,
            float(backend.xp.mean(sample.variances())),
        )
        return found
    entries, loadings = (tuned := fold.tune(method)).entries, tuned.loadings
    if small:
        # With gaps, one inverse serves all rows, unless a factorisation for each is quicker.
        each = (
            fold.test.shape[1]
            * (block_side(entries) + (0 if loadings is None else loadings.shape[1])) ** 2
        )
        return (ByBlocks if fold.seen is None or 4 * each < p * p else Marginal)(
            fold, entries, loadings
        )
    most = min(
        max(_limits.AUTO_NONZEROS, _limits.AUTO_NONZEROS_PER_ROW * p),
        p * p / 3,
        backend.memory.free() / (2 * BYTES_PER_NONZERO),
    )
    side = block_side(entries)
    if 2 * p * entries.band <= most and side <= _limits.AUTO_DENSE_UP_TO:
        backend.memory.require(16 * p * side * bool(entries.band), NAME, "Use fewer variables.")
        return ByBlocks(fold, entries, loadings)
    runner = fold.problem.runner
    part = (
        sparse_within(entries, 1.0, most, runner)
        if backend.has_sparse
        else assemble(entries, 1.0, False, runner)
    )
    return None if part is None else ByQuadrature(fold, entries, loadings, part)
