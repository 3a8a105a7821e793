"""Note in a result what became of the data, and the keywords that would make it again."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from fspd_xp._repair.options import RepairOptions, Tested
from fspd_xp._result import Result
from fspd_xp._sample.data import Data

_DEFAULTS = {
    **dict.fromkeys(("keep_diagonal", "blockwise", "standardize", "sparse"), False),
    **{"repair": "linear", "eps": None, "mu": "sf", "missing": "raise"},
}


def with_settings(
    result: Result, options: RepairOptions, data: Data | None = None, **keywords: Any
) -> Result:
    """Keywords at their defaults are left out, so that a caller can add them."""
    folds = {name: keywords.pop(name) for name in ("cv", "seed") if name in keywords}
    weights = keywords.pop("weights", None)
    keywords |= {
        "repair": "linear" if options.nearest is None else "nearest",
        "eps": Tested(options.eps) if options.quiet and options.eps else options.eps,
        **{name: getattr(options, name) for name in ("mu", "keep_diagonal", "blockwise")},
    }
    settings = {name: value for name, value in keywords.items() if value != _DEFAULTS.get(name)}
    if data is None:
        return replace(result, settings=settings)
    settings = {"method": result.method} | settings | (folds if result.method._needs_folds else {})
    if data.positions is not None and result.method._goes_by_distance:
        settings["positions"] = data.positions.coordinates
    if weights is not None:
        settings["weights"] = weights
    filled = data.gaps * data.fill
    return replace(result, settings=settings, rows_dropped=data.rows_dropped, gaps_filled=filled)
