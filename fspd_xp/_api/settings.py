"""Note in a result what became of the data, and the keywords that would make it again."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fspd_xp._backend import HOST
from fspd_xp._inputs.given import Observations, ReadyMatrix
from fspd_xp._inputs.request import Request
from fspd_xp._inputs.snapshot import snapshot
from fspd_xp._repair.options import RepairOptions, Tested
from fspd_xp._result import Result


def with_keywords(result: Result, function: Callable[..., Result], **keywords: Any) -> Result:
    """Keywords at the defaults of `function` are left out, so that a caller can add them."""
    parameters = inspect.signature(function).parameters

    def is_default(name: str, value: Any) -> bool:
        default = parameters[name].default
        return type(value) is type(default) and value == default

    kept = {name: snapshot(v) for name, v in keywords.items() if not is_default(name, v)}
    return replace(result, settings=kept)


def repair_keywords(options: RepairOptions) -> dict[str, Any]:
    """Those that `fspd` and `repair` share."""
    was_tuned = options.quiet and options.eps is not None
    return {
        "eps": Tested(options.eps or 0) if was_tuned else options.eps,
        "mu": options.mu,
        "keep_diagonal": options.keep_diagonal,
        "blockwise": options.blockwise,
    }


def with_settings(
    result: Result,
    function: Callable[..., Result],
    request: Request,
    given: Observations | ReadyMatrix,
) -> Result:
    """For `fspd` and `regularize`. What the tuned method has no use for is left out."""
    method = result.method
    of_input = dict(given.settings)
    keywords: dict[str, Any] = {"standardize": request.standardize, "sparse": request.sparse}
    keywords["missing"] = of_input.pop("missing", "raise")
    if request.repair is not None:
        kind = "linear" if request.repair.nearest is None else "nearest"
        keywords |= {"repair": kind, **repair_keywords(request.repair)}
    settings = with_keywords(result, function, **keywords).settings

    if method is None or not method._goes_by_distance:
        of_input.pop("positions", None)
    if method is not None:
        settings = {"method": method} | settings
    if not isinstance(given, Observations):
        return replace(result, settings=settings | of_input)

    if not method._needs_folds:
        of_input.pop("seed", None)
        # That "auto" took contiguous folds is worth knowing for new data of the same kind.
        if not (result.trials and given.splits and given.splits.is_contiguous):
            of_input.pop("cv", None)
    return replace(
        result,
        settings=settings | of_input,
        rows_dropped=given.data.rows_dropped,
        gaps_filled=given.data.n_gaps if given.data.fill else 0,
        wild_cells=_wild_cells(given),
    )


def _wild_cells(given: Observations) -> np.ndarray | None:
    """Over all the user's columns."""
    if given.data.cleaning is None:
        return None
    counts = given.data.cleaning.wild_cells
    if given.form.set_aside is None:
        return counts
    return np.asarray(given.form.set_aside.widen(HOST, HOST.asarray(counts), 0.0), np.int64)
