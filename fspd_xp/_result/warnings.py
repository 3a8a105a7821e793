"""Judge whether a repair has done damage, warn of it once, and say what would help.

The rules take one matrix, or a stack along a leading axis.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import as_float64
from fspd_xp._errors import Labels, name_columns, name_of, warn
from fspd_xp._linalg import solve
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import Structured
from fspd_xp._methods.base import Method
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._repair import floor
from fspd_xp._repair.change import Measured
from fspd_xp._repair.floor import positive_median
from fspd_xp._repair.linear import Repaired
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result.result import Result

#: Less of the correlations than this is too little.
LEAST_KEPT = 2 / 3
#: A correlation beyond this is not explained by the rounding of a printed matrix.
IMPOSSIBLE = 1.001
#: Too much growth: of the median variance, and of any one beside that.
_TYPICAL_GROWTH = 1.5
_SWAMPED_GROWTH = 3.0
#: A diagonal this close to 1 is that of a correlation matrix.
_UNIT = 1e-6
#: The inverse is mostly noise if this share of the eigenvalues is near the floor, which is to say
#: below this share of a variance. Zeros protect it, so only a nearly dense matrix is at risk.
NOISY_SHARE = 1 / 3
_NEAR_FLOOR = 0.1
_NEARLY_DENSE = 0.6


@dataclass(frozen=True)
class Variances:
    """Diagonals before and after a repair, on the host, with the variables on the last axis."""

    before: np.ndarray
    after: np.ndarray

    @functools.cached_property
    def growth(self) -> np.ndarray:
        """The factor on each variance; NaN where that was not positive."""
        return self.after / np.where(self.before > 0, self.before, np.nan)

    @functools.cached_property
    def typical_growth(self) -> np.ndarray:
        """The median factor by which the positive variances grew."""
        return np.nan_to_num(positive_median(self.growth), nan=1.0)

    @property
    def were_positive(self) -> np.ndarray:
        """Whether there is a correlation scale to work on."""
        return np.asarray(np.all(self.before > 0, axis=-1))

    @property
    def were_unit(self) -> np.ndarray:
        """Whether the input was a correlation matrix."""
        return np.asarray(np.all(np.abs(self.before - 1) <= _UNIT, axis=-1))

    @property
    def unit_is_lost(self) -> np.ndarray:
        """Whether a correlation matrix came back as something else."""
        return np.asarray(self.were_unit & np.any(np.abs(self.after - 1) > _UNIT, axis=-1))

    @property
    def are_inflated(self) -> np.ndarray:
        """Whether the typical variance grew too much."""
        return self.typical_growth > _TYPICAL_GROWTH

    @property
    def swamped(self) -> np.ndarray:
        """Whether each variance grew far more than the rest."""
        usual = np.maximum(self.typical_growth, 1.0)
        return np.asarray(self.growth > _SWAMPED_GROWTH * usual[..., None])


def is_nearly_dense(off_diagonal_nonzeros: np.ndarray | int, p: int) -> np.ndarray:
    """Whether there are too few zeros to keep the inverse in order."""
    return np.asarray(off_diagonal_nonzeros > _NEARLY_DENSE * p * (p - 1))


def near_floor_level(variances: np.ndarray) -> np.ndarray:
    """Eigenvalues below this count as near the floor."""
    return np.asarray(_NEAR_FLOOR * np.median(variances, axis=-1))


#: A result is far from the sample if its typical variance is beyond this factor of the sample's,
#: which is a factor of 1.5 in the standard deviations; or if any one is beyond the next.
FAR_TYPICAL = 2.25
FAR_SINGLE = 5.0


def far_variances(ratios: np.ndarray) -> np.ndarray:
    """List the variables whose variance is far from the sample's, the farthest first.

    `ratios` are the result's variances over the sample's.
    """
    distances = np.abs(np.log(np.maximum(ratios, 1e-300)))
    typical = abs(math.log(max(float(np.median(ratios)), 1e-300)))
    limit = FAR_TYPICAL if typical > math.log(FAR_TYPICAL) else FAR_SINGLE
    far = np.flatnonzero(distances > math.log(limit))
    return far[np.argsort(-distances[far], kind="stable")]


_MOST_REMEDIES = 2
#: On the correlation scale, a floor from this up makes collinear columns harmless.
_HARMLESS_FROM = 0.01


@dataclass(frozen=True)
class Outcome:
    """A repair, with all that is needed to judge it."""

    stage: FirstStage
    done: Repaired
    measured: Measured
    options: RepairOptions
    variances: Variances
    links: int  # the non-zeros off the diagonal

    @property
    def labels(self) -> Labels | None:
        """The names of the fitted columns."""
        return self.stage.columns.fitted_labels

    @property
    def from_data(self) -> bool:
        """Whether the call had observations, and not a precomputed matrix."""
        return self.stage.method is not None

    @property
    def could_keep_diagonal(self) -> bool:
        """Whether the same call would accept ``keep_diagonal=True``, which it lacks."""
        return self.options.could_keep_diagonal and bool(self.variances.were_positive)


class _Finding(NamedTuple):
    text: str
    remedies: list[str]  # the best first
    #: Whether the remedies of the other findings would be beside the point.
    overrules: bool = False
    #: Whether it explains the other findings, so that its first remedy leads.
    is_cause: bool = False


def warn_of_far_variances(stage: FirstStage, ratios: np.ndarray, was_repaired: bool) -> None:
    """Make the last check of a result, whatever made it, on its variances over the sample's."""
    if not (far := far_variances(ratios)).size:
        return
    ways = []
    if isinstance(stage.method, Method):  # a baseline has neither option
        if stage.scale is None:
            ways.append("standardize=True")
        if was_repaired:
            ways.append("keep_diagonal=True, with the default mu")
    advice = " or ".join(ways) or "fspd with standardize=True and keep_diagonal=True"
    names = name_columns(far, stage.columns.fitted_labels)
    warn(
        f"The result's variances are far from the sample's in {names}: "
        f"{ratios[far[0]]:.3g} times as large in the first, and {np.median(ratios):.3g} times at "
        f"the median. Try {advice}."
    )


def warn_of_damage(outcome: Outcome) -> bool:
    """Issue one warning with every finding, and the best remedies. False if there is none."""
    if outcome.options.quiet or (outcome.from_data and outcome.options.fixes_shrinkage):
        return False
    findings = [*_correlations(outcome), *_variances(outcome)]
    if findings:
        findings[:0] = _valid_input(outcome)
    else:
        findings += _noisy_inverse(outcome)
    if not findings:
        return False

    ranked = [way for finding in findings if finding.overrules for way in finding.remedies]
    if not ranked:
        ranked = [finding.remedies[0] for finding in findings if finding.is_cause]
        ranked += [way for finding in findings for way in finding.remedies]
    remedies = list(dict.fromkeys(ranked))[:_MOST_REMEDIES]
    advice = " or ".join(remedies) or "checking the input, which is far from any valid matrix"
    texts = "; ".join(finding.text for finding in findings)
    warn(f"The repair deserves a look: {texts}. Try {advice}.")
    return True


def _gentler(outcome: Outcome, keep_variances: bool) -> list[str]:
    """List the ways to move the matrix less that this call accepts."""
    options = outcome.options
    keep = keep_variances and outcome.could_keep_diagonal
    has_mu = options.mu != "sf"
    ways = []
    if outcome.from_data:
        without = " without mu and blockwise" if has_mu or options.blockwise else ""
        ways.append(f'method="auto"{without}')
    if options.nearest is not None:
        if keep:
            ways.append("keep_diagonal=True")
        if options.eps is not None:
            ways.append("a smaller eps")
    elif options.caller == "repair":
        diagonal = ", keep_diagonal=True" if keep or options.keep_diagonal else ""
        ways.append(f"fspd_xp.nearest(matrix{diagonal})")
    else:
        diagonal = " with keep_diagonal=True" if keep else ""
        ways.append(f'repair="nearest"{diagonal}{" without mu" if has_mu else ""}')
    return ways


def _keeping_diagonal(options: RepairOptions) -> str:
    return "keep_diagonal=True" if options.mu == "sf" else "keep_diagonal=True without mu"


def _valid_input(outcome: Outcome) -> Iterator[_Finding]:
    given = outcome.stage.estimate.part
    if outcome.from_data or not floor.is_positive_definite(given, outcome.done.plan.smallest):
        return
    remedies = [
        _keeping_diagonal(outcome.options) if outcome.could_keep_diagonal else "a smaller eps"
    ]
    text = f"the input was already positive definite, though not up to eps={outcome.done.eps:.3g}"
    yield _Finding(text, remedies, overrules=True)


def _variances(outcome: Outcome) -> Iterator[_Finding]:
    variances = outcome.variances
    before = variances.before
    # Data has a variance of zero only if no column varies, and that has had its warning.
    if (bad := np.flatnonzero(before < 0 if outcome.from_data else before <= 0)).size:
        kind = "negative" if np.all(before[bad] < 0) else "zero or negative"
        columns = name_columns(bad, outcome.labels)
        text = f"{columns} had a {kind} variance, so the new one is made up"
        yield _Finding(text, ["correcting or dropping those variables"], overrules=True)

    if variances.are_inflated:
        text = f"the typical variance became {variances.typical_growth:.3g} times as large"
        yield _Finding(text, _gentler(outcome, keep_variances=True))

    if (swamped := np.flatnonzero(variances.swamped)).size:
        swamped = swamped[np.argsort(-variances.growth[swamped], kind="stable")]
        text = (
            f"it swamped the small variance of {name_columns(swamped, outcome.labels)}, by a "
            f"factor of up to {variances.growth[swamped[0]]:.3g}"
        )
        if outcome.from_data and outcome.stage.scale is None and variances.were_positive:
            yield _Finding(text, ["standardize=True", *_saving_variances(outcome)], is_cause=True)
        else:
            yield _Finding(text, _saving_variances(outcome))

    if not outcome.from_data and outcome.stage.scale is None and variances.unit_is_lost:
        farthest = variances.after[np.argmax(np.abs(variances.after - 1))]
        text = f"the unit diagonal is lost, with entries such as {farthest:.4g}"
        yield _Finding(text, _saving_variances(outcome))


def _saving_variances(outcome: Outcome) -> list[str]:
    """List the remedies for a changed diagonal, the best first."""
    remedies = _gentler(outcome, keep_variances=True)
    if outcome.options.nearest is not None or not outcome.could_keep_diagonal:
        return remedies
    # On a correlation matrix it would give α = (1 − ε)/(1 − γ₁). If that is small, it is no help.
    shrinks_much = 1 - outcome.done.eps <= LEAST_KEPT * (1 - outcome.done.plan.smallest)
    if shrinks_much and not outcome.from_data and outcome.variances.were_unit:
        return remedies
    return [_keeping_diagonal(outcome.options), *remedies]


def _correlations(outcome: Outcome) -> Iterator[_Finding]:
    before = outcome.variances.before
    strongest = outcome.measured.strongest
    if not outcome.from_data and strongest.size and abs(strongest[0, 2]) > IMPOSSIBLE:
        i, j, value, _ = strongest[0]
        pair = f"{name_of(int(i), outcome.labels)} and {name_of(int(j), outcome.labels)}"
        way = "correcting the input"
        looks_halved = np.ptp(before) == 0 and before[0] != 1
        if looks_halved and abs(value) <= 2 * IMPOSSIBLE:
            way += ": a triangle with half its diagonal is meant to be added to its transpose"
        text = f"the input has impossible correlations, such as {value:.3g} between {pair}"
        yield _Finding(text, [way], overrules=True)

    if (kept := outcome.measured.correlations_kept) < LEAST_KEPT:
        remedies = _gentler(outcome, keep_variances=bool(outcome.variances.were_unit))
        yield _Finding(f"it kept only {kept:.0%} of the correlations", remedies)


def _noisy_inverse(outcome: Outcome) -> Iterator[_Finding]:
    stage = outcome.stage
    part = outcome.done.estimate.part
    p = part.size
    if not is_nearly_dense(outcome.links, p) or stage.estimate.known_floor > 0:
        return
    has_few_rows = stage.n_rows is not None and stage.n_rows <= p
    if not (has_few_rows or (not outcome.from_data and outcome.measured.distance)):
        return  # the small eigenvalues are the data's own

    if outcome.options.keep_diagonal:
        diagonal = as_float64(outcome.done.estimate.diagonal)
        part = part.rescaled(diagonal**-0.5, part.diagonal / diagonal)
    level = float(near_floor_level(part.backend.to_host(as_float64(part.diagonal))))
    if outcome.done.eps >= level:
        return
    if (share := Spectrum(part).share_below(level)) <= NOISY_SHARE:
        return

    remedies = [f"eps={2 * level:.2g}"]
    if stage.method is not None:
        remedies = _gentler(outcome, keep_variances=False)[:1]
        if not stage.method._has_factors:
            remedies.append('method="poet"')
    yield _Finding(
        f"the result is nearly dense, with about {share:.0%} of its eigenvalues near the floor, "
        "so its inverse is mostly noise",
        remedies,
    )


def warn_of_collinearity(result: Result) -> None:
    """Warn if a result of "auto" is nearly singular, and name the columns involved.

    "auto" gives little variance to a direction in which the held-out rows have none.
    """
    if max(result.eps or 0.0, result.min_eigenvalue) >= _HARMLESS_FROM:
        return
    estimate = Structured.of(result.matrix).as_float64()
    backend = estimate.part.backend
    # One step of inverse iteration on the correlation scale finds that direction.
    roots = backend.xp.sqrt(estimate.diagonal)[:, None]
    start = backend.asarray(np.random.default_rng(0).standard_normal(roots.shape))
    shares = np.abs(backend.to_host(roots * solve.solve(estimate, roots * start))[:, 0])
    involved = np.flatnonzero(shares > 0.05 * shares.max())
    warn(
        f"x is collinear: a combination of {name_columns(involved, result.labels)} hardly varies, "
        "so the result is nearly singular. Drop a redundant column, or pass eps=0.01."
    )
