"""Run the search, and choose among what it tried."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fspd_xp import _limits
from fspd_xp._auto.candidates import NAME
from fspd_xp._auto.likelihood import Fold, alpha_at
from fspd_xp._auto.search import Scored, Search, clearly_below, is_plain
from fspd_xp._backend import as_float64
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
from fspd_xp._sample.places import Places
from fspd_xp._sample.problem import Problem
from fspd_xp._sample.splits import Splits

#: With many variables or rows, a fold's held-out rows are thinned to about this many values, and
#: with gaps, where each row costs a factorisation, to a tenth of them.
_TEST_VALUES, _FEWEST_ROWS, _FEWEST_STREAMED = 500_000, 12, 200


@dataclass(frozen=True)
class Choice:
    """The winner, to be fitted to all rows on the correlation scale, and its rivals."""

    best: Scored
    trials: tuple[Trial, ...]


def choose(data: Data, splits: Splits, options: RepairOptions, runner: Runner) -> Choice:
    """Score the candidates of every family by their held-out likelihood."""
    backend, n, p = runner.backend, data.n, data.p
    if options.mu != "sf" or options.blockwise:
        raise ValueError(f"{NAME} chooses the shrinkage itself. Drop mu and blockwise.")
    count = min(splits.count, max(1, round(splits.count * _limits.AUTO_FEWER_FOLDS_ABOVE / p)))
    side, copies = min(p, _limits.AUTO_DENSE_UP_TO), (2 * count + 6) * (3 if data.has_gaps else 1)
    held = splits.count * p * p + _limits.STREAM_TRIAL_VALUES if data.streamed else n * p
    size = 8 * ((splits.count + 11) * side**2 + copies * held)
    backend.memory.require(size, NAME, "Use fewer folds, or name a method.")
    plain = replace(data, fill=False)
    whole = centre(plain, splits if data.streamed else None, runner, standardize=True)
    whole.sample, whole.splits = whole.sample.in_float64(), splits
    whole.runner = Runner(backend, runner.n_jobs)
    if data.positions is not None:
        whole = _among(whole, whole.places.sweep_order())

    with favour_scipy(), runner.bar(itertools.count(), None, "choosing a method") as steps:
        tick = iter(steps).__next__

        def search(problem: Problem, count: int, fill: bool, guide: Search | None) -> Search:
            values = _TEST_VALUES // (10 if data.has_gaps else 1)
            most = max(
                _FEWEST_STREAMED if data.streamed else _FEWEST_ROWS, values // problem.sample.p
            )
            most = n if p <= side and not data.streamed else most
            folds = [Fold.of(problem, fold, fill, most) for fold in range(count)]
            return Search(folds, options.keep_diagonal, tick, guide).run(FAMILIES, problem is whole)

        first = _among(whole, _neighbourhoods(whole.places)) if p > side else whole
        screen = search(first, 1 if p > side else count, True, None)
        main = search(whole, count, True, screen) if p > side else screen
        ranked = [replace(s, fill=data.has_gaps) for s in main.tried.values()]
        if data.has_gaps and not data.fill:
            by_pairs = search(whole, count, False, main).tried.values()
            ranked += [replace(s, family=f"{s.family}, pairwise") for s in by_pairs]
    if p > side:
        ranked += [replace(s, folds=0) for s in screen.tried.values() if s.method not in main.tried]
    ranked.sort(key=lambda s: (-s.folds, s.loss))
    trials = tuple(Trial(s.family, s.method, s.loss, s.folds) for s in ranked)
    return Choice(_choose(ranked), trials)


def _among(problem: Problem, index: np.ndarray) -> Problem:
    sample = problem.sample.in_order(index)
    return replace(problem, sample=sample, places=problem.places.take(index))


def _neighbourhoods(places: Places) -> np.ndarray:
    """Two groups of neighbouring variables, so that what their order says survives."""
    half = _limits.AUTO_SAMPLED // 2
    return np.union1d(*(places.around(places.p * k // 4, half) for k in (1, 3)))


def _choose(ranked: list[Scored]) -> Scored:
    """The best, unless its lead over a plain estimate is within one standard error."""
    best = ranked[0]
    plain = next((s for s in ranked if is_plain(s) and s.folds == best.folds), best)
    return best if clearly_below(best.losses, plain.losses) else plain


def tuned_repair(stage: FirstStage, best: Scored, options: RepairOptions) -> RepairOptions:
    """The floor and the target that make the paper's repair the chosen shrinkage."""
    part = stage.estimate.part
    spectrum = Spectrum(part, semidefinite=stage.semidefinite)
    smallest = spectrum.smallest(1e-10).value
    shift = max(0.0, -smallest) + best.lift
    mean_variance = float(part.backend.xp.mean(as_float64(part.diagonal)))
    alpha = float(alpha_at(np.array(best.share), shift, max(mean_variance, 1e-12)))
    if options.keep_diagonal:
        alpha = 1 / (1 + shift)
    resolvable = 4 * rounding_margin(stage.estimate, spectrum.matrix.norm, 0.0)
    eps = max(alpha * (smallest + shift), options.eps or 0.0, resolvable)
    mu = alpha * shift / (1 - alpha) if alpha < 1 else 0.0
    if options.keep_diagonal:
        return replace(options, eps=min(eps, 0.999), quiet=True)
    if options.nearest is not None:
        return replace(options, eps=eps, quiet=True)
    return replace(options, eps=eps, mu=mu if mu > eps * (1 + 1e-9) else "inf", quiet=True)
