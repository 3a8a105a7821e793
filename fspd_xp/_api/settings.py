"""Note in a result the keywords that would make it again."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._inputs.design import as_positions
from fspd_xp._inputs.folds import repeatable_cv, snapshot
from fspd_xp._inputs.options import Request
from fspd_xp._methods.first_stage import FirstStage
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result.result import Result
from fspd_xp._sample.data import Data
from fspd_xp._sample.splits import contiguous_cv


def with_keywords(result: Result, function: Callable[..., Result], **keywords: Any) -> Result:
    """Set `result.settings`. Defaults are left out, so that a caller can add those keywords."""
    parameters = inspect.signature(function).parameters

    def is_default(name: str, value: Any) -> bool:
        default = parameters[name].default
        return type(value) is type(default) and value == default

    kept = {name: snapshot(v) for name, v in keywords.items() if not is_default(name, v)}
    return replace(result, settings=kept)


def repair_keywords(options: RepairOptions) -> dict[str, Any]:
    """List the keywords that `fspd` and `repair` share."""
    return {name: getattr(options, name) for name in ("eps", "mu", "keep_diagonal", "blockwise")}


def with_settings(
    result: Result, function: Callable[..., Result], request: Request, given: Data | FirstStage
) -> Result:
    """Set the settings of `fspd` or `regularize`, without what the tuned method has no use for."""
    method = result.method
    keywords: dict[str, Any] = {"standardize": request.standardize, "sparse": request.sparse}
    if isinstance(given, Data):
        keywords["missing"] = request.missing
    if request.repair is not None:
        kind = "linear" if request.repair.nearest is None else "nearest"
        keywords |= {"repair": kind, **repair_keywords(request.repair)}
    if method is not None:
        keywords = {"method": method} | keywords
    if method is not None and method._goes_by_distance:
        places = as_positions(request.positions, given.columns, method)
        has_labels = hasattr(request.positions, "loc")
        keywords["positions"] = request.positions if has_labels else places and places.coordinates
    if not isinstance(given, Data):
        return with_keywords(result, function, **keywords, precomputed=True)

    keywords |= {"weights": request.weights, "robust": request.robust}
    if given.n + given.rows_dropped == given.columns.count and request.precomputed is False:
        keywords["precomputed"] = False
    result = with_keywords(result, function, **keywords)
    if (splits := given.splits) is not None and method._needs_folds:
        cv = repeatable_cv(request.cv, splits, given.kept_rows)
        result.settings.update(cv=cv, seed=request.seed)
    elif splits is not None and splits.is_contiguous and result.trials:
        # That "auto" took contiguous folds is worth knowing for new data of the same kind.
        result.settings.update(cv=contiguous_cv(splits.count))

    outliers = None if given.cleaning is None else given.cleaning.wild_cells
    return replace(
        result,
        rows_dropped=given.rows_dropped,
        gaps_filled=given.n_missing if request.missing == "fill" else 0,
        wild_cells=None
        if outliers is None
        else given.columns.widen(outliers, 0.0).astype(np.int64),
    )
