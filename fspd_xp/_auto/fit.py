"""Run the search, choose among what it tried, and fit the winner to all rows."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fspd_xp._auto.likelihood import Fold, alpha_at
from fspd_xp._auto.search import STAGES, Scored, Search
from fspd_xp._backend import Runner
from fspd_xp._errors import TooLargeError
from fspd_xp._estimate.centre import centre
from fspd_xp._estimate.first_stage import FirstStage, first_stage
from fspd_xp._estimate.splits import Splits
from fspd_xp._finish import finish
from fspd_xp._inputs.data import Data
from fspd_xp._inputs.options import RepairOptions
from fspd_xp._inputs.tables import Table
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._repair.floor import rounding_margin
from fspd_xp._result import Result, Trial

#: The search takes several hundred Cholesky factorisations: minutes at this size.
MOST_VARIABLES = 5000
_NAME = 'method="auto"'


def fit_auto(
    data: Data, table: Table, splits: Splits, options: RepairOptions, runner: Runner, sparse: bool
) -> Result:
    """Estimate on the correlation scale, and return the data's units."""
    backend, p = runner.backend, data.values.shape[1]
    if options.mu != "sf" or options.blockwise:
        raise ValueError(f"{_NAME} chooses the shrinkage itself. Drop mu and blockwise.")
    advice = (
        "Run it on a subset of the columns, and pass that result's method with standardize=True."
    )
    if p > MOST_VARIABLES:
        raise TooLargeError(
            f"{_NAME} needs hundreds of dense factorisations, so it takes up to {MOST_VARIABLES:,} "
            f"variables, and x has {p:,}. {advice}"
        )
    backend.require_memory(8 * (len(splits.test) + 11) * p * p, _NAME, advice)
    sample = centre(data, None, backend, standardize=True, needs_spread=_NAME).sample
    sample = replace(sample, z=backend.wide(sample.z))
    folds = [Fold.usable(sample, *rows) for rows in zip(splits.train, splits.test, strict=True)]
    usable = [fold for fold in folds if fold is not None]
    if sum(fold.test.shape[1] for fold in usable) < 4:
        raise ValueError(
            f"{_NAME} scores on rows without gaps, and x has fewer than four. Name a method, or "
            "drop the columns with most gaps."
        )
    search = Search(usable, options.keep_diagonal)
    with backend.factoring(), runner.bar(search.stages(), STAGES, "choosing a method") as stages:
        for _ in stages:
            pass
    ranked = sorted(search.tried.values(), key=lambda s: (-s.folds, s.loss))
    best = _choose(ranked)
    stage = first_stage(data, best.method, None, runner, standardize=True, sparse=sparse)
    result = finish(stage, _shrinkage(stage, best, options), table, sparse)
    return replace(result, trials=tuple(Trial(s.family, s.method, s.loss, s.folds) for s in ranked))


def _choose(ranked: list[Scored]) -> Scored:
    """The best, unless its lead over plain shrinkage is within one standard error."""
    plain = next(scored for scored in ranked if scored.family == "shrinkage")
    lead = plain.losses - ranked[0].losses
    return plain if lead.mean() < lead.std(ddof=1) / math.sqrt(lead.size) else ranked[0]


def _shrinkage(stage: FirstStage, best: Scored, options: RepairOptions) -> RepairOptions:
    """The floor and the target that make the paper's repair the chosen shrinkage."""
    part, spectrum = stage.estimate.part, Spectrum(stage.estimate.part)
    smallest = spectrum.smallest(1e-10).value
    shift = max(0.0, -smallest) + best.lift
    mean_variance = float(part.backend.xp.mean(part.backend.wide(part.diagonal)))
    alpha = float(alpha_at(np.array(best.share), shift, max(mean_variance, 1e-12)))
    if options.keep_diagonal:
        alpha = 1 / (1 + shift)
    resolvable = 4 * rounding_margin(stage.estimate, spectrum.matrix.norm, 0.0)
    eps = max(alpha * (smallest + shift), options.eps or 0.0, resolvable)
    mu = alpha * shift / (1 - alpha) if alpha < 1 else 0.0
    if options.keep_diagonal:
        return replace(options, eps=min(eps, 0.999), quiet=True)
    return replace(options, eps=eps, mu=mu if mu > eps * (1 + 1e-9) else "inf", quiet=True)
