"""FSPD as a scikit-learn covariance estimator."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from fspd_xp._api import fspd
from fspd_xp._backend import HOST, cast
from fspd_xp._backend.choose import to_host
from fspd_xp._checks import check_choice
from fspd_xp._errors import needs_extra, warn
from fspd_xp._inputs.data import as_data, densified
from fspd_xp._inputs.estimators import host_vector
from fspd_xp._inputs.options import MISSING
from fspd_xp._inputs.tables import Table
from fspd_xp._inputs.weights import as_weights
from fspd_xp._parallel.runner import Runner
from fspd_xp._pickles import with_defaults
from fspd_xp._sample.source import spread_of

with needs_extra("sklearn", "fspd_xp.sklearn"):
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_is_fitted, validate_data

    from fspd_xp._inputs.estimators import host_rows, training_table

__all__ = ["FSPDCovariance"]


class FSPDCovariance(BaseEstimator):
    """A sparse, positive-definite covariance estimator.

    Parameters
    ----------
    method, eps, mu, keep_diagonal, blockwise, standardize, missing, sparse, backend, n_jobs
        As in `fspd`.
    repair, positions
        As in `fspd`.
    cv, seed
        As in `fspd`. If there are too few rows for `cv` folds, fewer are used, with a warning.

    Attributes
    ----------
    covariance_ : ndarray of shape (p, p)
        On the host, whatever the backend. With `sparse`, it is the result's own matrix.
    precision_ : ndarray of shape (p, p)
        The inverse, computed on first use.
    location_ : ndarray of shape (p,)
    result_ : Result
    n_features_in_, feature_names_in_

    Examples
    --------
    >>> from fspd_xp import simulate
    >>> from fspd_xp.sklearn import FSPDCovariance
    >>> x = simulate.sample("m2", n=80, p=100)
    >>> FSPDCovariance().fit(x[:60]).mahalanobis(x[60:]).shape
    (20,)
    """

    def __init__(
        self,
        method: Any = "soft",
        *,
        repair: str = "linear",
        eps: float | None = None,
        mu: str | float = "sf",
        keep_diagonal: bool = False,
        blockwise: bool = False,
        standardize: bool = False,
        positions: Any = None,
        cv: Any = 5,
        seed: int = 0,
        missing: str = "raise",
        sparse: bool = False,
        backend: str | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.method = method
        self.repair = repair
        self.eps = eps
        self.mu = mu
        self.keep_diagonal = keep_diagonal
        self.blockwise = blockwise
        self.standardize = standardize
        self.positions = positions
        self.cv = cv
        self.seed = seed
        self.missing = missing
        self.sparse = sparse
        self.backend = backend
        self.n_jobs = n_jobs

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_defaults(self, state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> FSPDCovariance:
        """Estimate from the rows of `X`, on their device; `y` is ignored.

        `sample_weight` is the `weights` of `fspd`: a weight of two is not a repeated row.
        """
        finite = True if self.missing == "raise" and sample_weight is None else "allow-nan"
        table = training_table(
            self, X, accept_sparse="csr", ensure_min_samples=2, ensure_all_finite=finite
        )
        if sample_weight is not None:  # by position, as everywhere in scikit-learn
            sample_weight = as_weights(
                host_vector(sample_weight), Table(table.values), "sample_weight"
            )
        self._fit(table, self.get_params(deep=False) | {"weights": sample_weight})
        self.covariance_ = self.result_.matrix if self.sparse else np.asarray(self.result_)
        self._cache: dict[str, np.ndarray] = {}
        return self

    def _fit(self, table: Table, options: dict[str, Any]) -> None:
        check_choice("missing", self.missing, MISSING)
        with table.backend.scope():
            data = as_data(table, self.missing, weights=options["weights"], quiet=True)
            means = spread_of(data, Runner(table.backend))[0]
            location, n = table.backend.to_host(cast(means, data.dtype(table.backend))), data.n
        if data.p == 1:  # no pairs, so nothing to tune and no need for folds
            options |= {"method": "sample", "positions": None}
        elif isinstance(self.cv, numbers.Integral) and 2 <= n // 2 < int(self.cv):
            options["cv"] = n // 2
            warn(f"{n} rows are too few for cv={self.cv}, so cv={options['cv']} is used.")
        self.result_ = fspd(table, precomputed=False, **options)
        self.location_ = location

    @property
    def precision_(self) -> np.ndarray:
        """The dense inverse of `covariance_`."""
        check_is_fitted(self)
        if not self._cache:
            p = self.n_features_in_
            self.result_._backend.memory.require(32 * p * p, "precision_", "Use result_.solve.")
            inverse = to_host(self.result_.solve(np.eye(p, dtype=self.location_.dtype)))
            self._cache["precision"] = (inverse + inverse.T) / 2
        return self._cache["precision"]

    def get_precision(self) -> np.ndarray:
        """Return `precision_`, as scikit-learn's covariance estimators do."""
        return self.precision_

    def __dir__(self) -> list[str]:
        # A notebook's display reads every attribute that is listed, and must build no inverse.
        lazy = () if getattr(self, "_cache", None) else ("precision_",)
        return [name for name in object.__dir__(self) if name not in lazy and hasattr(self, name)]

    def _marginals(self, X: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's distance, log-determinant less that of all variables, and count of values.

        With P the precision matrix and m a row's gaps, both follow from the small block Pₘₘ.
        """
        check_is_fitted(self)
        finite = True if self.missing == "raise" else "allow-nan"
        x = validate_data(
            self,
            host_rows(X),
            reset=False,
            accept_sparse="csr",
            dtype=np.float64,
            ensure_all_finite=finite,
        )
        x = densified(Table(x), "X").values
        gaps, p = np.isnan(x), x.shape[1]
        deviations = np.where(gaps, 0.0, x - self.location_).T
        solved = to_host(self.result_.solve(deviations))
        distances, logdets = np.sum(deviations * solved, axis=0), np.zeros(len(x))
        if (lacking := np.flatnonzero(gaps.any(axis=0))).size:
            HOST.memory.require(32 * p * lacking.size, "Scoring rows with gaps", "Pass fewer rows.")
            block = to_host(self.result_.solve(np.arange(p)[:, None] == lacking * 1.0))[lacking]
            for row in np.flatnonzero(gaps.any(axis=1)):
                own, pull = gaps[row, lacking], solved[gaps[row], row]
                distances[row] -= pull @ np.linalg.solve(block[np.ix_(own, own)], pull)
                logdets[row] = np.linalg.slogdet(block[np.ix_(own, own)])[1]
        return distances, logdets, p - gaps.sum(axis=1)

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each row from `location_`, on the values it has."""
        return self._marginals(X)[0]

    def score(self, X: Any, y: Any = None) -> float:
        """The mean Gaussian log-likelihood of the rows of `X`, each on the values that it has."""
        distances, logdets, counts = self._marginals(X)
        return (
            -(
                float(np.mean(distances + logdets + counts * math.log(2 * math.pi)))
                + self.result_.logdet()
            )
            / 2
        )
