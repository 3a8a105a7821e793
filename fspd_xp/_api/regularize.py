"""`regularize`: the first stage alone."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fspd_xp._api.fspd import first_stage
from fspd_xp._api.settings import with_settings
from fspd_xp._api.tensors import returns_tensors
from fspd_xp._inputs.design import as_positions
from fspd_xp._inputs.given import checked_input
from fspd_xp._inputs.options import Request, method_or_auto
from fspd_xp._methods import Method
from fspd_xp._methods.first_stage import FirstStage, apply_to_precomputed
from fspd_xp._result import Result
from fspd_xp._result.report import report_unrepaired
from fspd_xp._sample.places import Places

if TYPE_CHECKING:
    from distributed import Client


@returns_tensors
def regularize(
    x: Any,
    method: str | Method = "soft",
    *,
    standardize: bool = False,
    robust: bool = False,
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
    client: Client | None = None,
) -> Result:
    """Compute the first stage alone, which is sparse but may be indefinite.

    Parameters
    ----------
    x : array, data frame or nested list of shape (n, p)
        Observations in rows; or a precomputed matrix, if `method` has a fixed universal threshold
        or a fixed width.
    method, standardize, positions, weights, cv, seed, missing, sparse, precomputed, backend
        As in `fspd`, except that there is no method "auto".
    robust, progress, n_jobs, client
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
    chosen = method_or_auto(method)
    if chosen is None:
        raise ValueError('method="auto" scores repaired estimates, so only fspd has it. Call fspd.')
    request = Request(
        method=chosen,
        repair=None,
        standardize=standardize,
        robust=robust,
        positions=positions,
        weights=weights,
        cv=cv,
        seed=seed,
        missing=missing,
        sparse=sparse,
        precomputed=precomputed,
        backend=backend,
        progress=progress,
        n_jobs=n_jobs,
        client=client,
    )
    with checked_input(x, request) as (given, runner):
        if isinstance(given, FirstStage):
            places = as_positions(positions, given.columns, chosen) or Places(given.columns.count)
            stage = apply_to_precomputed(given, chosen, places, runner)
        else:
            stage = first_stage(given, request, runner)
        result = report_unrepaired(stage)
    return with_settings(result, regularize, request, given)
