"""Warn, once, when a result no longer says what the data said, and say what would help."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import median, wide
from fspd_xp._errors import name_columns, name_of, warn
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._repair.change import Measured
from fspd_xp._repair.linear import Repaired
from fspd_xp._repair.options import RepairOptions

LEAST_KEPT = 2 / 3
TYPICAL_GROWTH, SWAMPED_GROWTH = 1.5, 3.0
#: Beyond the rounding of a printed matrix.
IMPOSSIBLE = 1.001
#: The inverse is mostly noise if this share of the eigenvalues lies below that of a variance.
_NOISY_SHARE, _NEAR_FLOOR, _NEARLY_DENSE = 1 / 3, 0.1, 0.6


@dataclass(frozen=True)
class Outcome:
    """A repair, with all that is needed to judge it."""

    stage: FirstStage
    done: Repaired
    measured: Measured
    options: RepairOptions
    labels: Sequence[Any] | None

    @property
    def from_data(self) -> bool:
        """Whether the call had observations, and not a ready matrix."""
        return self.stage.method is not None

    @functools.cached_property
    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal before and after, on the host."""
        to_host = self.stage.estimate.part.backend.to_host
        return to_host(wide(self.stage.estimate.diagonal)), to_host(
            wide(self.done.estimate.diagonal)
        )

    @functools.cached_property
    def growth(self) -> np.ndarray:
        """The factor on each variance; NaN where that was not positive."""
        before, after = self.variances
        return after / np.where(before > 0, before, np.nan)

    @functools.cached_property
    def typical_growth(self) -> float:
        """The median factor by which the positive variances grew."""
        known = self.growth[~np.isnan(self.growth)]
        return float(np.median(known)) if known.size else 1.0


class _Finding(NamedTuple):
    text: str
    remedies: list[str]  # the best first


def _gentler(outcome: Outcome, keep_variances: bool) -> list[str]:
    """Ways to move less, which this call accepts."""
    options, method = outcome.options, outcome.stage.method
    keep = keep_variances and not options.keep_diagonal and bool(np.all(outcome.variances[0] > 0))
    keep = keep and (options.eps is None or options.eps < 1)
    without = " without mu" if options.mu != "sf" else ""
    if options.nearest is not None:
        ways = ["keep_diagonal=True"] * keep + ["a smaller eps"] * (options.eps is not None)
    elif options.caller == "repair":
        diagonal = ", keep_diagonal=True" * (keep or options.keep_diagonal)
        ways = [f"fspd_xp.nearest(matrix{diagonal})"]
    else:
        ways = [f'repair="nearest"{" with keep_diagonal=True" * keep}{without}']
    if method is not None:
        ways.insert(
            0,
            'method="auto"' + (" without mu and blockwise" if without or options.blockwise else ""),
        )
    return ways


def _variances(outcome: Outcome) -> Iterator[_Finding]:
    (before, after), growth, options = outcome.variances, outcome.growth, outcome.options
    # Estimating from data has already warned of constant columns.
    if (bad := np.flatnonzero(before < 0 if outcome.from_data else before <= 0)).size:
        kind = "negative" if np.all(before[bad] < 0) else "zero or negative"
        yield _Finding(
            f"{name_columns(bad, outcome.labels)} had a {kind} variance, so the new one is made up",
            ["correcting or dropping those variables"],
        )
    correlations = not outcome.from_data and np.allclose(before, 1, rtol=0, atol=1e-6)
    unit_lost = correlations and outcome.stage.scale is None and np.abs(after - 1).max() > 1e-6
    swamped = np.flatnonzero(growth > SWAMPED_GROWTH * max(1.0, outcome.typical_growth))
    if outcome.typical_growth > TYPICAL_GROWTH:
        text = f"the typical variance became {outcome.typical_growth:.3g} times as large"
        yield _Finding(text, _gentler(outcome, keep_variances=True))
    if not (swamped.size or unit_lost):
        return
    # With keep_diagonal, α is at least this. If it is small, that alone would not help.
    eps, smallest = outcome.done.eps, outcome.done.plan.smallest
    mild = options.nearest is None and (not correlations or (1 - eps) > LEAST_KEPT * (1 - smallest))
    remedies = _gentler(outcome, keep_variances=True)
    if mild and np.all(before > 0) and (options.eps is None or options.eps < 1):
        remedies = ["keep_diagonal=True" + " without mu" * (options.mu != "sf"), *remedies]
    if swamped.size:
        swamped = swamped[np.argsort(-growth[swamped], kind="stable")]
        text = f"it swamped the small variance of {name_columns(swamped, outcome.labels)}"
        scale = ["standardize=True"] * (
            outcome.from_data and outcome.stage.scale is None and bool(np.all(before > 0))
        )
        yield _Finding(f"{text}, by a factor of up to {growth[swamped[0]]:.3g}", scale + remedies)
    if unit_lost:
        farthest = after[np.argmax(np.abs(after - 1))]
        yield _Finding(f"the unit diagonal is lost, with entries such as {farthest:.4g}", remedies)


def _correlations(outcome: Outcome) -> Iterator[_Finding]:
    for i, j, value, _ in () if outcome.from_data else outcome.measured.strongest:
        if abs(value) > IMPOSSIBLE:
            pair = " and ".join(name_of(int(k), outcome.labels) for k in (i, j))
            halved = np.ptp(outcome.variances[0]) == 0 and abs(value) <= 2 * IMPOSSIBLE
            way = "correcting the input"
            if halved and outcome.variances[0][0] != 1:
                way += ": a triangle with half its diagonal is meant to be added to its transpose"
            text = f"the input has impossible correlations, such as {value:.3g} between {pair}"
            yield _Finding(text, [way])
    if (kept := outcome.measured.correlations_kept) < LEAST_KEPT:
        remedies = _gentler(outcome, bool(np.allclose(outcome.variances[0], 1, rtol=0, atol=1e-6)))
        text = f"it kept only {kept:.0%} of the correlations"
        yield _Finding(text, remedies or ["checking the input, which is far from any valid matrix"])


def _noisy_inverse(outcome: Outcome) -> Iterator[_Finding]:
    stage, part = outcome.stage, outcome.done.estimate.part
    p, few_rows = part.size, stage.n_rows is not None and stage.n_rows <= part.size
    if stage.estimate.part.nonzeros - p <= _NEARLY_DENSE * p * (p - 1):
        return
    if not (few_rows or (not outcome.from_data and outcome.measured.distance)):
        return  # the small eigenvalues are the data's own
    xp, diagonal = part.backend.xp, wide(outcome.done.estimate.diagonal)
    if outcome.options.keep_diagonal:
        part = part.rescaled(diagonal**-0.5, part.diagonal / diagonal)
    level = _NEAR_FLOOR * (
        1.0 if outcome.options.keep_diagonal else float(np.median(outcome.variances[1]))
    )
    level *= median(
        wide(part.diagonal)
        / (xp.ones_like(diagonal) if outcome.options.keep_diagonal else diagonal)
    )
    if outcome.done.eps < level and (share := Spectrum(part).share_below(level)) > _NOISY_SHARE:
        factors = ['method="poet"'] * (stage.method is not None and not stage.method._has_factors)
        remedies = [*_gentler(outcome, False)[:1], *factors] if outcome.from_data else []
        text = (
            f"the result is nearly dense, with about {share:.0%} of its eigenvalues near the floor"
        )
        yield _Finding(
            f"{text}, so its inverse is mostly noise", remedies or [f"eps={2 * level:.2g}"]
        )


def warn_of_damage(outcome: Outcome) -> None:
    """Issue one warning with every finding, and at most two remedies."""
    findings = [*_correlations(outcome), *_variances(outcome)] or list(_noisy_inverse(outcome))
    if not findings:
        return
    faulty = [f.remedies for f in findings if f.remedies and f.remedies[0].startswith("correcting")]
    # Nothing helps a faulty input but mending it, and unlike scales explain all that follows.
    scaled = [f.remedies[:1] for f in findings if f.remedies[:1] == ["standardize=True"]]
    ranked = itertools.chain(*(faulty or [*scaled, *(f.remedies for f in findings)]))
    remedies = list(dict.fromkeys(ranked))[:2] or ["checking the input"]
    warn(
        f"The repair deserves a look: {'; '.join(finding.text for finding in findings)}. "
        f"Try {' or '.join(remedies)}."
    )
