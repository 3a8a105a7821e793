"""FSPD as a scikit-learn covariance estimator."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from fspd_xp._api import fspd
from fspd_xp._backend import HOST, backend_of, itemsize
from fspd_xp._backend.choose import to_host
from fspd_xp._checks import check_choice, check_flag
from fspd_xp._errors import needs_extra, warn
from fspd_xp._inputs.data import GapPolicy, as_data, densified
from fspd_xp._inputs.estimators import host_vector
from fspd_xp._inputs.folds import DEFAULT_FOLDS, contiguous_cv, is_splitter, number_of_folds
from fspd_xp._inputs.options import MISSING
from fspd_xp._inputs.square import warn_if_matrix
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._inputs.weights import as_weights
from fspd_xp._inputs.zero_mean import with_row_for_mean, with_row_in_folds
from fspd_xp._parallel.runner import Runner
from fspd_xp._pickles import with_defaults
from fspd_xp._sample.data import Data
from fspd_xp._sample.set_aside import SetAside
from fspd_xp._sample.source import spread_of

with needs_extra("sklearn", "fspd_xp.sklearn"):
    from sklearn.base import BaseEstimator
    from sklearn.model_selection import GroupKFold
    from sklearn.utils.validation import check_is_fitted, validate_data

    from fspd_xp._inputs.estimators import host_rows, in_fitted_order, training_table

__all__ = ["FSPDCovariance"]


def _means_and_total_variance(data: Data, set_aside: SetAside | None) -> tuple[np.ndarray, float]:
    """The means are those of all the user's columns."""
    backend = backend_of(data.values)
    if set_aside is not None and not set_aside.fitted.size:
        return set_aside.levels, 0.0
    means, spread = spread_of(data, Runner(backend))
    if set_aside is not None:
        means = set_aside.widen(backend, means, set_aside.levels)
    return backend.to_host(means), float(backend.xp.sum(spread.variance))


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
    assume_centered : bool
        Take the mean to be zero: the sample covariance is then XᵀX / n. Rows with gaps must be
        dropped.
    store_precision : bool
        If False, `precision_` is None, and `get_precision` computes the inverse each time.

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
        assume_centered: bool = False,
        store_precision: bool = True,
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
        self.assume_centered = assume_centered
        self.store_precision = store_precision

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_defaults(self, state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Estimate from the rows of `X`, on their device.

        Parameters
        ----------
        X : array, sparse array or data frame of shape (n, p)
        y : array of shape (n,), optional
            Only a stratified `cv` looks at it.
        sample_weight : array of shape (n,), optional
            The `weights` of `fspd`: a weight of two is not a repeated row.
        groups : array of shape (n,), optional
            For a `cv` such as `GroupKFold`, which a number of folds then stands for.
        """
        finite = True if self.missing == "raise" and sample_weight is None else "allow-nan"
        table = training_table(
            self, X, accept_sparse="csr", ensure_min_samples=2, ensure_all_finite=finite
        )
        if sample_weight is not None:  # by position, as everywhere in scikit-learn
            sample_weight = as_weights(
                host_vector(sample_weight), Table(table.values), "sample_weight"
            )
        with table.backend.scope():
            warn_if_matrix(table, "X")
        self._fit(table, self._folds(table.values.shape[0], y, groups), sample_weight)
        self.covariance_ = self.result_.matrix if self.sparse else np.asarray(self.result_)
        self._cache: dict[str, np.ndarray] = {}
        return self

    def _folds(self, n: int, y: Any, groups: Any) -> Any:
        """`cv`, with its splits made now if `fspd` would lack what they need."""
        cv: Any = DEFAULT_FOLDS if self.cv is None else self.cv
        if groups is not None and isinstance(cv, numbers.Integral):
            cv = GroupKFold(int(cv))
        stratified = "Stratified" in type(cv).__name__
        if is_splitter(cv) and (groups is not None or stratified or self.assume_centered):
            return list(cv.split(np.zeros((n, 1)), host_vector(y), host_vector(groups)))
        if groups is not None:
            raise ValueError("cv already gives the folds, so groups has no effect. Drop one.")
        return list(cv) if isinstance(cv, Iterator) else cv

    def _fit(self, table: Table, cv: Any, weights: np.ndarray | None) -> None:
        options = self.get_params(deep=False)
        check_choice("missing", self.missing, MISSING)
        check_flag("store_precision", options.pop("store_precision"))
        about_zero = check_flag("assume_centered", options.pop("assume_centered"))
        n_rows, p = table.values.shape
        with table.backend.scope():
            policy = GapPolicy(self.missing, quiet=True)
            data, set_aside = as_data(table, policy, weights=weights)
            means, total_variance = _means_and_total_variance(data, set_aside)
            dtype = f"f{itemsize(table.backend.xp, data.dtype(table.backend))}"
            if about_zero:
                cv = with_row_in_folds(cv, n_rows)
                known = means if set_aside is None else np.where(set_aside.empty, np.nan, means)
                table, weights = with_row_for_mean(table, data, known, weights)

        n_folds = number_of_folds(cv)
        if p == 1:  # no pairs, so nothing to tune and no need for folds
            options |= {"method": "sample", "positions": None}
        elif n_folds is not None and 2 <= data.n // 2 < n_folds:
            fewer = contiguous_cv(data.n // 2) if isinstance(cv, str) else data.n // 2
            warn(f"{data.n} rows are too few for cv={cv}, so cv={fewer} is used.")
            cv = fewer
        self.result_ = fspd(table, precomputed=False, weights=weights, **options | {"cv": cv})
        self.location_ = (np.zeros(p) if about_zero else means).astype(dtype)

        was_tuned = self.result_.cv or self.result_.trials
        # By chance, the squared means add up to about the total variance over n.
        if about_zero and was_tuned and means @ means > max(1, 20 / data.n) * total_variance:
            warn(
                "The means exceed the spread, and the tuning took them to be zero. Centre the "
                "data, or leave assume_centered=False."
            )

    @property
    def precision_(self) -> np.ndarray | None:
        """The dense inverse of `covariance_`, unless `store_precision` is False."""
        check_is_fitted(self)
        return self.get_precision() if self.store_precision else None

    def get_precision(self) -> np.ndarray:
        """The dense inverse of `covariance_`."""
        check_is_fitted(self)
        if self._cache:
            return self._cache["precision"]
        p = self.n_features_in_
        self.result_._backend.memory.require(32 * p * p, "precision_", "Use result_.solve.")
        inverse = to_host(self.result_.solve(np.eye(p, dtype=self.location_.dtype)))
        inverse = (inverse + inverse.T) / 2
        if self.store_precision:
            self._cache["precision"] = inverse
        return inverse

    def error_norm(
        self, comp_cov: Any, norm: str = "frobenius", scaling: bool = True, squared: bool = True
    ) -> float:
        """The distance from another covariance matrix, as scikit-learn's estimators measure it.

        Parameters
        ----------
        comp_cov : array or sparse array of shape (p, p)
        norm : {"frobenius", "spectral"}
        scaling : bool
            Divide the squared norm by p.
        squared : bool
            Return the squared norm, and not its root.
        """
        check_is_fitted(self)
        check_choice("norm", norm, ("frobenius", "spectral"))
        other = to_host(as_table(comp_cov, "comp_cov").values)
        p = self.n_features_in_
        if other.shape != (p, p):
            raise ValueError(f"comp_cov must have shape {(p, p)}, not {other.shape}.")
        HOST.memory.require(32 * p * p, "error_norm", "Compare result_.matrix yourself.")
        error = np.asarray(other - np.asarray(self.result_))
        size = np.linalg.norm(error, "fro" if norm == "frobenius" else 2) / math.sqrt(p) ** scaling
        return float(size ** (1 + squared))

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
            in_fitted_order(host_rows(X), self.result_.labels),
            reset=False,
            accept_sparse="csr",
            dtype=np.float64,
            ensure_all_finite=finite,
        )
        x = densified(Table(x), "X").values
        gaps = np.isnan(x)
        p = x.shape[1]
        deviations = np.where(gaps, 0.0, x - self.location_).T
        solved = to_host(self.result_.solve(deviations))
        distances = np.sum(deviations * solved, axis=0)
        logdets = np.zeros(len(x))
        if (lacking := np.flatnonzero(gaps.any(axis=0))).size:
            HOST.memory.require(32 * p * lacking.size, "Scoring rows with gaps", "Pass fewer rows.")
            block = to_host(self.result_.solve(np.arange(p)[:, None] == lacking * 1.0))[lacking]
            for row in np.flatnonzero(gaps.any(axis=1)):
                own = gaps[row, lacking]
                pull = solved[gaps[row], row]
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
