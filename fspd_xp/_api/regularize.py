"""`regularize`: the first stage alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fspd_xp._api.guests import hosts_guests
from fspd_xp._api.settings import with_settings
from fspd_xp._api.steps import check_call, check_output, ready_stage, refuse_weights, splits_for
from fspd_xp._backend import is_sparse
from fspd_xp._checks import check_flag
from fspd_xp._inputs.data import as_data
from fspd_xp._inputs.matrix import is_ready_matrix
from fspd_xp._inputs.positions import as_positions
from fspd_xp._methods import Method, as_method
from fspd_xp._methods.first_stage import build, on_ready_matrix
from fspd_xp._repair.options import RepairOptions
from fspd_xp._result import Result
from fspd_xp._result.report import report_unrepaired
from fspd_xp._sample.centre import centre
from fspd_xp._sample.places import Places


@hosts_guests
def regularize(
    x: Any,
    method: str | Method = "soft",
    *,
    standardize: bool = False,
    positions: Any = None,
    weights: Any = None,
    cv: Any = 5,
    seed: int = 0,
    missing: str = "raise",
    sparse: bool = False,
    precomputed: bool | str = "auto",
    backend: str | None = None,
    progress: bool | str = "auto",
    n_jobs: int | None = None,
    client: Any = None,
) -> Result:
    """Compute the first stage alone, which is sparse but may be indefinite.

    Parameters
    ----------
    x : array, data frame or nested list of shape (n, p)
        Observations in rows; or a ready matrix, if `method` has a fixed universal threshold or
        a fixed width.
    method, standardize, positions, weights, cv, seed, missing, sparse, precomputed, backend
        As in `fspd`, except that there is no method "auto".
    progress, n_jobs, client
        As in `fspd`.

    Returns
    -------
    Result
        Its `min_eigenvalue` says whether a repair is needed.

    Examples
    --------
    >>> import fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=100, p=400)
    >>> fspd_xp.regularize(x, "hard").min_eigenvalue < 0
    True
    """
    if isinstance(method, str) and method == "auto":
        raise ValueError('method="auto" scores repaired estimates, so only fspd has it. Call fspd.')
    chosen = as_method(method)
    standardize, sparse = check_flag("standardize", standardize), check_flag("sparse", sparse)
    table, runner = check_call(x, seed, missing, precomputed, backend, progress, n_jobs, client)
    cv = list(cv) if isinstance(cv, Iterator) else cv
    with runner.scope():
        places = as_positions(positions, table, chosen)
        if is_ready_matrix(table) if precomputed == "auto" else precomputed:
            refuse_weights(weights)
            stage, table = ready_stage(table, "x", None, standardize)
            sparse, places = (
                sparse or is_sparse(table.values),
                places or Places(stage.estimate.part.size),
            )
            return report_unrepaired(
                on_ready_matrix(stage, chosen, places, sparse, runner), table, sparse
            )
        data = replace(as_data(table, missing, weights=weights), positions=places)
        check_output(runner, data, sparse)
        data = data.placed(runner)
        splits = splits_for(chosen, data, cv, seed)
        problem = centre(data, splits, runner, standardize=standardize, sparse=sparse)
        stage = build(chosen._tune(problem), problem)
        del problem  # the centred data leaves memory before the eigensolver runs
        result = report_unrepaired(stage, table, sparse)
    return with_settings(
        result,
        RepairOptions(),
        data,
        standardize=standardize,
        sparse=sparse,
        missing=missing,
        cv=cv,
        seed=seed,
        weights=weights,
    )
