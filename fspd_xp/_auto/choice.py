"""``method="auto"``: a blend, a threshold or the diagonal, by their losses on held-out rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np

from fspd_xp import _limits
from fspd_xp._auto.shrunk import Shrinkage, best_shrinkage
from fspd_xp._inputs.options import Request
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._methods import Band, Blend, Method, Threshold
from fspd_xp._methods.blend.folds import Fold, Losses
from fspd_xp._methods.blend.selection import PRICE_OF_ZEROS, Selection, neighbours_agree
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._parallel import threads
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.floor import rounding_margin
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result import Trial
from fspd_xp._result.warnings import FAR_TYPICAL, far_variances
from fspd_xp._sample.data import Data
from fspd_xp._sample.principal import components_bytes
from fspd_xp._sample.problem import centre

_NAME = 'method="auto"'
#: The thresholds, in standard errors of a correlation, and the one to start from.
_CUTS = (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.5)
_FIRST_CUT = 4
#: A threshold is dropped if it lacks this share of what the blend gains over the diagonal.
_NEAR = 0.25
#: Mended variances end at this share of their bound, so that new data of the kind stays inside.
_WITHIN_BOUNDS = 0.95
#: To displace the diagonal, an estimate must gain a standard error, or this much.
_SURE_GAIN = 0.1
#: From this squared correlation of neighbours, the given order counts as one that helps.
_ORDERED = 0.05


@dataclass(frozen=True)
class Candidate:
    """A method with nothing left to tune, for the correlation scale."""

    family: str
    method: Method
    losses: Losses
    shrinkage: Shrinkage | None = None  # a blend needs none


class Choice(NamedTuple):
    """The winner, and every candidate that was scored."""

    best: Candidate
    trials: tuple[Trial, ...]
    #: Whether the columns obey a linear relation that is not for want of rows.
    is_collinear: bool
    has_short_histories: bool


def choose(data: Data, options: RepairOptions, runner: Runner) -> Choice:
    """Fit a blend, and score its rivals on the same folds."""
    if options.mu != "sf" or options.blockwise:
        raise ValueError(f"{_NAME} chooses the shrinkage itself. Drop mu and blockwise.")
    problem = centre(data, runner, standardize=True, in_fold_order=False, leave_missing=True)
    has_short_histories = problem.has_short_histories
    size = components_bytes(problem.sample)
    runner.backend.memory.require(size, _NAME, "Name a method, such as a threshold.")

    with threads.favour_numpy():
        selection = Selection(problem.sample.in_float64(), problem)
        del problem
        fit = selection.run()
        blend = Candidate("blend", Blend._of(fit.weights), fit.losses)
        folds = selection.folds
        diagonal = _thresholded(folds, math.inf, options, runner)
        assert diagonal is not None
        # Order that helps shows a band, and at this size each pass over all pairs is dear.
        thresholds = []
        if data.p <= _limits.AUTO_ALWAYS_THRESHOLDS_UP_TO or neighbours_agree(folds) < _ORDERED:
            thresholds = _thresholds(folds, blend.losses, diagonal.losses, options, runner)

    blends = [Candidate("blend", Blend._of(each.weights), each.losses) for each in selection.tried]
    ranked = sorted(
        [diagonal, *blends, *thresholds], key=lambda each: (-each.losses.n_folds, each.losses.mean)
    )
    trials = tuple(
        Trial(each.family, each.method, each.losses.mean, each.losses.n_folds) for each in ranked
    )
    thresholds = [each for each in thresholds if each.losses.n_folds == len(folds)]
    has_rows_to_spare = folds[0].train.n > 2 * data.p and not data.has_missing
    is_collinear = has_rows_to_spare and all(fold.scores.shape[1] < data.p for fold in folds)
    return Choice(_winner(blend, thresholds, diagonal), trials, is_collinear, has_short_histories)


def _thresholded(
    folds: list[Fold], cut: float, options: RepairOptions, runner: Runner
) -> Candidate | None:
    # The passes are too short for a progress bar.
    quiet = replace(runner, progress=False)
    if (found := best_shrinkage(folds, cut, options.keep_diagonal, quiet)) is None:
        return None
    shrinkage, losses = found
    if cut == math.inf:
        return Candidate("diagonal", Band(0), losses, shrinkage)
    return Candidate("threshold", Threshold("soft", cut), losses, shrinkage)


def _thresholds(
    folds: list[Fold], blend: Losses, diagonal: Losses, options: RepairOptions, runner: Runner
) -> list[Candidate]:
    """Score soft thresholds, from each cut on to a better neighbour.

    The search stops once the blend's loss is out of reach.
    """
    standard_error = folds[0].train.effective ** -0.5

    def scored_on(some: list[Fold], rung: int) -> Candidate | None:
        return _thresholded(some, _CUTS[rung] * standard_error, options, runner)

    # One fold shows whether a threshold comes near at all. A cut may leave too many non-zeros.
    tries = ((rung, scored_on(folds[:1], rung)) for rung in range(_FIRST_CUT, len(_CUTS)))
    rung, first = next(((rung, each) for rung, each in tries if each is not None), (0, None))
    if first is None:
        return []
    of_blend, of_diagonal = (each.mean_on(folds[0]) for each in (blend, diagonal))
    if first.losses.mean - of_blend > max(_NEAR * (of_diagonal - of_blend), PRICE_OF_ZEROS):
        return [first]

    scored: dict[int, Candidate | None] = {rung: first} if len(folds) == 1 else {}

    def loss(rung: int) -> float:
        if rung not in scored and 0 <= rung < len(_CUTS):
            scored[rung] = scored_on(folds, rung)
        candidate = scored.get(rung)
        return math.inf if candidate is None else candidate.losses.mean

    for step in (-1, 1):
        while (gain := loss(rung) - loss(rung + step)) > 0:
            rung += step
            if loss(rung) - 2 * gain > blend.mean:  # the gains shrink toward the minimum
                break
    return [candidate for candidate in scored.values() if candidate is not None]


def _winner(blend: Candidate, thresholds: list[Candidate], diagonal: Candidate) -> Candidate:
    """Choose among the candidates. Of two that cannot be told apart, take the sparser."""
    best = blend
    if thresholds:
        threshold = min(thresholds, key=lambda each: each.losses.mean)
        if blend.method._has_factors:
            keeps_blend = blend.losses.clearly_beat(threshold.losses, PRICE_OF_ZEROS)
        else:
            keeps_blend = not threshold.losses.clearly_beat(blend.losses, PRICE_OF_ZEROS)
        best = blend if keeps_blend else threshold
    return best if best.losses.clearly_beat(diagonal.losses, _SURE_GAIN) else diagonal


def with_variances_mended(request: Request, stage: FirstStage) -> Request | None:
    """Change a request whose blend has variances far from the sample's. None if it has not.

    Where test rows lie far from their training rows, as in a short series that drifts, the weights
    add up to far more than 1. One factor on them all takes the variances back within bounds. If
    single variances are still far off, the sample's are kept.
    """
    ratios = stage.variance_ratios(stage.estimate.host_diagonal)
    if ratios is None or not far_variances(ratios).size:
        return None
    assert request.repair is not None and stage.method is not None
    typical = float(np.median(ratios))
    bound = _WITHIN_BOUNDS * FAR_TYPICAL
    factor = float(np.clip(typical, 1 / bound, bound)) / typical
    if not far_variances(factor * ratios).size:
        return replace(request, method=cast(Blend, stage.method)._times(factor))
    if request.repair.could_keep_diagonal:
        return replace(request, repair=replace(request.repair, keep_diagonal=True))
    return None


def tuned_repair(stage: FirstStage, best: Candidate, options: RepairOptions) -> RepairOptions:
    """The floor and the target that make the repair do what the held-out rows chose."""
    if best.shrinkage is None:
        # A blend is above its floor already. A little less leaves room for the eigensolver's error.
        eps = 0.9 * stage.estimate.known_floor
        mu = math.inf
    else:
        smallest = Spectrum(stage.estimate.part).smallest(1e-10).value
        shift = max(0.0, -smallest) + best.shrinkage.lift
        alpha = best.shrinkage.alpha(shift)
        eps = alpha * (smallest + shift)
        mu = alpha * shift / (1 - alpha) if alpha < 1 else math.inf
    resolvable = 4 * rounding_margin(stage.estimate, stage.estimate.part.norm, 0.0)
    eps = max(eps, options.eps or 0.0, resolvable)

    options = replace(options, eps=eps, quiet=True)
    if options.keep_diagonal:
        options = replace(options, eps=min(eps, 0.999))
        mu = 1.0
    if options.nearest is not None:
        return options
    return replace(
        options, mu=mu if eps * (1 + 1e-9) < mu < math.inf or options.keep_diagonal else "inf"
    )
