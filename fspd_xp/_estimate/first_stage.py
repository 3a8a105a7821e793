"""Tune a method on data and build its estimate."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fspd_xp._backend import Array, Runner
from fspd_xp._estimate import band, threshold
from fspd_xp._estimate.assemble import Entries, assemble
from fspd_xp._estimate.centre import centre
from fspd_xp._estimate.folds import Folds, Partition, SeparateFolds, fold_products
from fspd_xp._estimate.overlap import thin_pairs
from fspd_xp._estimate.poet import components_of
from fspd_xp._estimate.sample import PairwiseSample, ReadySample, Sample, TallSample
from fspd_xp._estimate.shortlist import Shortlist
from fspd_xp._estimate.splits import Splits
from fspd_xp._estimate.tiles import Strip, Tile, Triangle
from fspd_xp._inputs.data import Data
from fspd_xp._linalg.structured import Structured
from fspd_xp._methods import POET, Band, Method, Named, Taper, Threshold, needs_folds
from fspd_xp._result import CrossValidation

_DENSE_GAPS_UP_TO = 2000


@dataclass(frozen=True)
class FirstStage:
    """An estimate on the working scale, and how it came about."""

    estimate: Structured
    method: Method | Named | None = None
    cv: CrossValidation | None = None
    scale: Array | None = None  # standard deviations, if the working scale is the correlation's
    thin_pairs: int = 0


class Tuned(NamedTuple):
    """The chosen candidate."""

    entries: Entries
    method: Threshold | Band | Taper  # with its value filled in
    cv: CrossValidation | None
    listed: Shortlist | None


def first_stage(
    data: Data,
    method: Method,
    splits: Splits | None,
    runner: Runner,
    *,
    standardize: bool,
    sparse: bool,
    needs_spread: str = "",
) -> FirstStage:
    """Estimate from data. `splits` is None if the method has nothing left to tune."""
    backend = runner.backend
    layout = None if splits is None or data.has_gaps else splits.layout()
    order = None if layout is None else layout.ravel()
    needs_spread = "standardize=True" if standardize else needs_spread
    centred = centre(data, order, backend, standardize=standardize, needs_spread=needs_spread)
    sample, unit, scale = centred.sample, centred.unit, centred.scale
    del centred  # so that POET's residuals can replace the data in memory
    inner = method.residual if isinstance(method, POET) else method

    n_thin = 0
    if isinstance(sample, PairwiseSample):
        reach = None if isinstance(inner, Threshold) else _widest(inner, sample.p)
        n_thin = thin_pairs(sample, reach, data.labels, runner)
    loadings = None
    if isinstance(method, POET):
        if sparse and isinstance(sample, PairwiseSample) and sample.p > _DENSE_GAPS_UP_TO:
            raise ValueError(
                'POET with missing="pairwise" needs a dense matrix to find its factors, which '
                'sparse=True rules out at this size. Pass sparse=False or missing="drop".'
            )
        loadings, sample = components_of(sample)(method.n_factors)

    folds: Folds | None = None
    if splits is not None:
        adaptive = isinstance(inner, Threshold) and inner.adaptive
        if layout is None:
            folds = SeparateFolds.of(sample, splits, adaptive)
        else:
            if isinstance(inner, Threshold) and len(layout) * sample.p <= sample.n:
                sample = _with_grams(sample, len(layout), runner)
            folds = Partition.of(sample, splits, adaptive)
    entries, inner, cv, listed = tune(inner, sample, folds, unit, runner)
    del folds

    dtype = backend.float_type(data.values.dtype)
    matrix = assemble(entries, unit, sparse, runner, listed).astype(dtype)
    if loadings is None:
        if standardize:
            matrix = matrix.disposable().rebuilt(1.0, backend.zeros(sample.p) + 1)
        return FirstStage(Structured(matrix), inner, cv, scale, n_thin)
    estimate = Structured(matrix, backend.cast(loadings * math.sqrt(unit), dtype))
    return FirstStage(estimate, POET(loadings.shape[1], inner), cv, scale, n_thin)


def on_ready_matrix(stage: FirstStage, method: Method, sparse: bool, runner: Runner) -> FirstStage:
    """Apply a method to a covariance matrix whose data is not at hand."""
    if isinstance(method, POET) or needs_folds(method) or getattr(method, "adaptive", False):
        raise ValueError(
            f"x is a ready matrix, and {method} needs the data. Pass the observations, or a method "
            "with nothing to estimate, such as Threshold(value=0.1) or Band(10)."
        )
    sample = ReadySample(runner.backend, stage.estimate.part.dense(), n=1)
    entries, method, *_ = tune(method, sample, None, 1.0, runner)
    return replace(
        stage, estimate=Structured(assemble(entries, 1.0, sparse, runner)), method=method
    )


def tune(
    method: Threshold | Band | Taper,
    sample: Sample,
    folds: Folds | None,
    unit: float,
    runner: Runner,
) -> Tuned:
    """Choose among the method's candidates; without `folds` there is only one."""
    cv = listed = None
    if isinstance(method, Threshold):
        grid_unit = 1.0 if method.adaptive else unit
        grid, best = threshold.candidates(method, sample, grid_unit, runner), 0
        if folds is not None:
            loss, listed = threshold.cross_validate(method, grid, folds, runner)
            best, cv = int(np.argmin(loss)), _curve(grid * grid_unit, loss, unit)
        entries = threshold.Thresholded(sample, method.rule, method.adaptive, float(grid[best]))
        return Tuned(entries, replace(method, value=entries.value * grid_unit), cv, listed)

    taper, width = isinstance(method, Taper), method.width or 0
    if folds is not None:
        loss = band.cross_validate(taper, _widest(method, sample.p), folds, runner)
        width, cv = int(np.argmin(loss)), _curve(np.arange(loss.size), loss, unit)
    return Tuned(band.Banded(sample, width, taper), replace(method, width=width), cv, None)


def _widest(method: Band | Taper, p: int) -> int:
    return min(bound for bound in (method.width, method.max_width, p - 1) if bound is not None)


def _curve(grid: np.ndarray, loss: np.ndarray, unit: float) -> CrossValidation:
    with np.errstate(over="ignore", under="ignore"):
        return CrossValidation(grid, loss * unit * unit)


@dataclass(frozen=True)
class _FoldProducts:
    sample: Sample
    depth: int  # the number of folds

    def __call__(self, strip: Strip) -> list[tuple[Tile, Array]]:
        return [(tile, fold_products(self.sample, self.depth, tile)) for tile in strip]


def _with_grams(sample: Sample, n_folds: int, runner: Runner) -> Sample:
    """Keep the folds' Gram products, which are no larger than the data, if there is room."""
    backend, shape = sample.backend, (n_folds, sample.p, sample.p)
    if not backend.fits(2 * math.prod(shape) * backend.itemsize(sample.z.dtype)):
        return sample

    def collect(batches: Iterable[list[tuple[Tile, Array]]]) -> Array:
        grams = backend.zeros(shape, sample.z.dtype)
        for batch in batches:
            for tile, products in batch:
                grams = backend.assign(grams, (..., tile.rows, tile.cols), products)
        return grams

    job, plan = _FoldProducts(sample, n_folds), Triangle(sample.p, sample.n)
    grams = runner.sweep(job, plan, collect, "Gram products")
    return TallSample(backend, sample.z, sample.n, grams)
