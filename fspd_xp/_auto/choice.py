"""Run the search, and choose among what it tried."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp import _limits
from fspd_xp._auto.likelihood import Fold, alpha_at
from fspd_xp._auto.search import Scored, Search
from fspd_xp._backend import wide
from fspd_xp._errors import TooLargeError
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._methods import FAMILIES
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._parallel.runner import Runner
from fspd_xp._parallel.threads import favour_scipy
from fspd_xp._repair.floor import rounding_margin
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result import Trial
from fspd_xp._sample.centre import centre
from fspd_xp._sample.data import Data
from fspd_xp._sample.splits import Splits

_NAME = 'method="auto"'


@dataclass(frozen=True)
class Choice:
    """The winner, to be fitted to all rows on the correlation scale, and its rivals."""

    best: Scored
    trials: tuple[Trial, ...]


def choose(data: Data, splits: Splits, options: RepairOptions, runner: Runner) -> Choice:
    """Score the candidates of every family by their held-out likelihood."""
    backend, p = runner.backend, data.values.shape[1]
    if options.mu != "sf" or options.blockwise:
        raise ValueError(f"{_NAME} chooses the shrinkage itself. Drop mu and blockwise.")
    advice = (
        "Run it on a subset of the columns, and pass that result's method with standardize=True."
    )
    if p > _limits.AUTO_UP_TO:
        raise TooLargeError(
            f"{_NAME} needs hundreds of dense factorisations, so it takes up to "
            f"{_limits.AUTO_UP_TO:,} variables, and x has {p:,}. {advice}"
        )
    backend.memory.require(8 * (len(splits.test) + 11) * p * p, _NAME, advice)
    sample = centre(data, None, runner, standardize=True, needs_spread=_NAME).sample
    sample = replace(sample, z=wide(sample.z))
    folds = [Fold.usable(sample, *rows) for rows in zip(splits.train, splits.test, strict=True)]
    usable = [fold for fold in folds if fold is not None]
    if sum(fold.test.shape[1] for fold in usable) < 4:
        raise ValueError(
            f"{_NAME} scores on rows without gaps, and x has fewer than four. Name a method, or "
            "drop the columns with most gaps."
        )
    search = Search(usable, options.keep_diagonal)
    with favour_scipy(), runner.bar(FAMILIES, len(FAMILIES), "choosing a method") as families:
        search.run(families)
    ranked = sorted(search.tried.values(), key=lambda s: (-s.folds, s.loss))
    return Choice(
        _choose(ranked), tuple(Trial(s.family, s.method, s.loss, s.folds) for s in ranked)
    )


def _choose(ranked: list[Scored]) -> Scored:
    """The best, unless its lead over plain shrinkage is within one standard error."""
    plain = next(scored for scored in ranked if scored.family == "shrinkage")
    lead = plain.losses - ranked[0].losses
    return plain if lead.mean() < lead.std(ddof=1) / math.sqrt(lead.size) else ranked[0]


def tuned_repair(stage: FirstStage, best: Scored, options: RepairOptions) -> RepairOptions:
    """The floor and the target that make the paper's repair the chosen shrinkage."""
    part, spectrum = stage.estimate.part, Spectrum(stage.estimate.part)
    smallest = spectrum.smallest(1e-10).value
    shift = max(0.0, -smallest) + best.lift
    mean_variance = float(part.backend.xp.mean(wide(part.diagonal)))
    alpha = float(alpha_at(np.array(best.share), shift, max(mean_variance, 1e-12)))
    if options.keep_diagonal:
        alpha = 1 / (1 + shift)
    resolvable = 4 * rounding_margin(stage.estimate, spectrum.matrix.norm, 0.0)
    eps = max(alpha * (smallest + shift), options.eps or 0.0, resolvable)
    mu = alpha * shift / (1 - alpha) if alpha < 1 else 0.0
    if options.keep_diagonal:
        return replace(options, eps=min(eps, 0.999), quiet=True)
    return replace(options, eps=eps, mu=mu if mu > eps * (1 + 1e-9) else "inf", quiet=True)
