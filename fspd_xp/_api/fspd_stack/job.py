"""What both ways to fit a stack share: its batches, their repair, and its warnings."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fspd_xp._backend import Array, cast
from fspd_xp._errors import holding_warnings, warn
from fspd_xp._inputs.folds import make_splits
from fspd_xp._inputs.options import Request
from fspd_xp._inputs.stacks import DataSets
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair import stacks
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result.stack_report import Report, naming, repair_batch
from fspd_xp._result.stacks import Collector, Outline
from fspd_xp._sample.columns import Columns
from fspd_xp._sample.data import Data
from fspd_xp._sample.outliers import FEWEST_ROWS, SUSPECT_BELOW, warn_of_outliers
from fspd_xp._sample.splits import Splits
from fspd_xp._sample.spread import Spread, remove_means

T = TypeVar("T")


class CentredBatch(NamedTuple):
    """A batch of data sets in float64."""

    z: Array  # (sets, n, p) deviations from the means, at unit variance if that was asked for
    spread: Spread  # of (sets, p) host arrays
    #: Whether each set is finite, has no constant column, and has variances of ordinary size.
    is_plain: np.ndarray


@dataclass
class StackJob:
    """One call of `fspd_stack`, and what it has found so far."""

    sets: DataSets
    request: Request
    options: RepairOptions
    runner: Runner
    collector: Collector

    @property
    def special_options(self) -> list[str]:
        """The options in use that no batch can serve."""
        request = self.request
        in_use = {
            'repair="nearest"': self.options.nearest is not None,
            "blockwise": self.options.blockwise,
            "robust": request.robust,
            "positions": request.positions is not None,
            "weights": request.weights is not None,
        }
        return [name for name, is_used in in_use.items() if is_used]

    def batches(self) -> list[np.ndarray]:
        """List the numbers of each batch's data sets."""
        return self.sets.batches(stacks.batch_entries(self.sets.backend))

    def each(self, work: Callable[[np.ndarray], T], label: str) -> Iterator[T]:
        """Do some work on every batch, on threads and with progress."""
        batches = self.batches()
        with self.runner.bar(self.runner.map(work, batches), len(batches), label) as answers:
            yield from answers

    def centred(self, numbers: np.ndarray) -> CentredBatch:
        """Read and centre a batch, as the columns of one wide data set."""
        backend = self.sets.backend
        xp = backend.xp
        values = self.sets.read(numbers)
        count, n, p = values.shape
        with np.errstate(all="ignore"):  # a data set that is not plain is refused or refitted
            wide = xp.reshape(xp.permute_dims(values, (1, 0, 2)), (n, count * p))
            wide, spread = remove_means(backend, wide, False, None)
            if self.request.standardize:
                wide /= xp.sqrt(spread.variance)
            spread = Spread._make(np.reshape(part, (count, p)) for part in spread.on_host(backend))
            variances = np.asarray(spread.variance)
            widest = float(xp.finfo(self.sets.dtype).max) ** 0.25
            is_plain = (variances > 1 / widest) & (variances < widest)
            # A column may be constant but for rounding, which `fspd` judges.
            is_plain &= variances > (1e-9 * np.asarray(spread.mean)) ** 2
        z = xp.permute_dims(xp.reshape(wide, (n, count, p)), (1, 0, 2))
        return CentredBatch(z, spread, is_plain.all(axis=1))

    def splits(self, number: int, cv: Any) -> Splits:
        """Make the folds for the data sets with as many rows as this one."""
        with naming(self.sets.outline.name_of(number)):
            return make_splits(cv, self.request.seed, int(self.sets.n_rows[number]))

    def repaired(self, matrices: Array, numbers: np.ndarray, n: int, spread: Spread) -> Report:
        """Repair first stages that are on the working scale, and take them to the data's units."""
        backend = self.sets.backend
        matrices = cast(matrices, self.sets.dtype)
        variances = np.asarray(spread.variance)
        scale = None
        if self.request.standardize:
            scale, variances = backend.asarray(np.sqrt(variances)), np.ones_like(variances)
        floors = stacks.floors_of(variances, self.options)
        report = repair_batch(
            matrices, numbers, floors, self.options, self.sets.outline, None, scale
        )
        # These findings are for precomputed matrices. With many rows, small eigenvalues are real.
        never = np.zeros(numbers.size, bool)
        noisy = report.findings.noisy_level * (n <= self.sets.outline.p)
        findings = report.findings._replace(
            impossible=never, lost_unit=never, was_valid=never, noisy_level=noisy
        )
        return report._replace(findings=findings)


class Tally:
    """Holds the warnings of single data sets, to issue each kind once."""

    def __init__(self, outline: Outline) -> None:
        self._outline = outline
        self._kinds: dict[str, list[tuple[int, str]]] = {}

    def add(self, number: int, messages: list[str]) -> None:
        for message in messages:
            kind = " ".join(re.findall(r"[A-Za-z]+", message)[:3])
            self._kinds.setdefault(kind, []).append((number, message))

    def warn(self, out_of: str) -> None:
        for found in self._kinds.values():
            number, message = min(found)
            count = len({number for number, _ in found})
            warn(f"In {count:,} of {out_of}, first in {self._outline.name_of(number)}: {message}")


def outlier_warnings(
    job: StackJob, z: Array, numbers: np.ndarray, spread: Spread
) -> dict[int, list[str]]:
    """Look on the host at the data sets with a suspect column, as `fspd` does."""
    with np.errstate(invalid="ignore"):  # a constant column has no evenness
        suspects = np.flatnonzero(np.any(spread.evenness < SUSPECT_BELOW, axis=1))
    if z.shape[1] < FEWEST_ROWS or not suspects.size:
        return {}
    found = {}
    for k, values in zip(suspects.tolist(), job.sets.on_host(numbers[suspects]), strict=True):
        data = Data(values, Columns.all_fitted(z.shape[2], job.sets.outline.labels))
        with holding_warnings() as found[int(numbers[k])]:
            warn_of_outliers(data, Spread._make(part[k] for part in spread))
    return found
