"""FSPD as a scikit-learn covariance estimator."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from fspd_xp._api import fspd
from fspd_xp._api.gaussian import Gaussian
from fspd_xp._backend import HOST, backend_of, itemsize
from fspd_xp._backend.choose import check_backend_name, named_backend, to_host
from fspd_xp._checks import check_choice, check_flag
from fspd_xp._errors import needs_extra, warn
from fspd_xp._inputs.batches import Batches, BatchRecipe
from fspd_xp._inputs.data import MissingPolicy, as_data, densified
from fspd_xp._inputs.design import as_weights
from fspd_xp._inputs.estimators import host_vector
from fspd_xp._inputs.folds import is_splitter, number_of_folds
from fspd_xp._inputs.matrix import warn_if_matrix
from fspd_xp._inputs.options import MISSING, method_or_auto
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._inputs.zero_mean import with_row_for_mean, with_row_in_folds
from fspd_xp._parallel.runner import Runner
from fspd_xp._pickles import with_defaults
from fspd_xp._result import Result
from fspd_xp._sample.data import Data
from fspd_xp._sample.robust import cleaned
from fspd_xp._sample.splits import DEFAULT_FOLDS, contiguous_cv
from fspd_xp._sample.tall.store import spread_of

with needs_extra("sklearn", "fspd_xp.sklearn"):
    from sklearn.base import BaseEstimator
    from sklearn.model_selection import GroupKFold
    from sklearn.utils.validation import check_is_fitted, validate_data

    from fspd_xp._inputs.estimators import (
        batch_table,
        batch_weights,
        host_rows,
        in_fitted_order,
        training_table,
    )

__all__ = ["FSPDCovariance"]
_ESTIMATED = ("result_", "covariance_", "location_", "_cache")


def _means_and_total_variance(data: Data, robust: bool) -> tuple[np.ndarray, float]:
    """Find the means of all the user's columns, and the sum of their variances."""
    if not data.p:
        return data.columns.levels, 0.0
    runner = Runner(backend_of(data.values))
    spread = spread_of(cleaned(data, runner) if robust else data, runner).on_host(runner.backend)
    return data.columns.widen(spread.mean, data.columns.levels), float(np.sum(spread.variance))


class FSPDCovariance(BaseEstimator):
    """A sparse, positive-definite covariance estimator.

    Parameters
    ----------
    method, eps, mu, keep_diagonal, blockwise, standardize, missing, sparse, backend, n_jobs
        As in `fspd`.
    repair, robust, positions
        As in `fspd`.
    cv, seed
        As in `fspd`. If there are too few rows for `cv` folds, fewer are used, with a warning.
    assume_centered : bool
        Take the mean to be zero: the sample covariance is then XᵀX / n. Rows with missing values
        must be dropped.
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
        robust: bool = False,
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
        self.robust = robust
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
        if "_batches" in state:
            state = state | {"_batches": Batches.of_state(state["_batches"])}
        super().__setstate__(with_defaults(self, state))

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()
        return state | {"_batches": self._batches.as_state()} if "_batches" in state else state

    def __getattr__(self, name: str) -> Any:
        """Make the estimate when it is first asked for after `partial_fit`."""
        if name not in _ESTIMATED or "_batches" not in vars(self):
            return object.__getattribute__(self, name)  # which raises the usual error
        self._fit_batches()
        return vars(self)[name]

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
        self.__dict__.pop("_batches", None)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take one more batch of rows. The estimate is made when it is next asked for.

        Row i, counted over all batches, goes to fold i mod `cv`. So the result is that of `fit` on
        all the rows with ``cv=np.arange(n) % cv``. If the rows depend on each other, "auto" and a
        tuned `Blend` keep those together, and other methods warn. The rows are kept until there are
        more than 1,000, and five (or `cv`) for each variable. From then on only each fold's sums
        are, and missing values are taken by pairs also by "auto", which would fill them in.

        Parameters
        ----------
        X : array, sparse array or data frame of shape (n, p)
            One row will do. Columns are matched by label. A bad batch changes nothing.
        y : ignored
        sample_weight : array of shape (n,), optional
            As in `fit`, on one scale for all batches. Without it, each row has the weight 1.

        Examples
        --------
        >>> from fspd_xp import simulate
        >>> from fspd_xp.sklearn import FSPDCovariance
        >>> model = FSPDCovariance("taper")
        >>> for seed in range(3):
        ...     _ = model.partial_fit(simulate.sample("m1", n=500, p=40, seed=seed))
        >>> model.covariance_.shape
        (40, 40)
        """
        method = method_or_auto(self.method)
        policy = MissingPolicy(self.missing, method is None or not method._needs_whole_rows)
        recipe = self._batch_recipe()
        earlier = vars(self).get("_batches")
        # scikit-learn's checks note the names of a first batch, which may yet be refused.
        checked = BaseEstimator() if earlier is None else self
        table = batch_table(checked, X, earlier)
        weights = batch_weights(sample_weight, table)
        if earlier is None:
            backend = table.backend if self.backend is None else named_backend(self.backend)
            batches = Batches.like(table, backend, *recipe).plus(table, weights, policy)
            if "result_" in vars(self):
                warn("partial_fit starts anew, without the rows of fit. Give it those as a batch.")
            self.__dict__.pop("feature_names_in_", None)
            self.__dict__.update(vars(checked))
        else:
            recipe.check(earlier)
            batches = earlier.plus(table, weights, policy)

        was_small = earlier is None or not earlier.sums_are_smaller
        if batches.highest_power is None and was_small and batches.sums_are_smaller:
            warn(
                "POET needs the rows for an adaptive residual, and for pairwise missing values, so "
                'partial_fit keeps them all. To keep only sums, pass POET(residual="soft") and '
                'missing="drop".'
            )
        self._batches = batches
        for name in _ESTIMATED:
            self.__dict__.pop(name, None)
        return self

    def _batch_recipe(self) -> BatchRecipe:
        check_backend_name(self.backend)
        return BatchRecipe.of(method_or_auto(self.method), self.cv, self.missing, self.robust)

    def _fit_batches(self) -> None:
        batches = self._batches
        recipe = self._batch_recipe()
        recipe.check(batches)
        method = method_or_auto(self.method)
        is_tuned = self.n_features_in_ > 1 and (method is None or method._needs_folds)
        folds, leak = None, batches.leak
        if batches.sums is None and is_tuned:
            folds, leak = batches.folds_of_rows(recipe.follows_dependence)
        if leak and is_tuned:
            warn(f'{leak} Start again with method="auto", or call fit with a suitable cv.')
        if batches.sums is None:
            table, weights = batches.rows()
            cv: Any = folds if weights.size >= 4 else 2
            if folds is not None and np.all(np.diff(folds[weights > 0]) >= 0) and weights.size >= 4:
                cv = contiguous_cv(int(folds.max()) + 1)
            self._fit(table, cv, None if np.all(weights == 1) else weights)
            return
        about_zero = check_flag("assume_centered", self.assume_centered)
        result = fspd(batches.with_row_for_mean() if about_zero else batches, **self._options())
        self._keep(result, np.zeros(self.n_features_in_) if about_zero else batches.means())

    def _options(self) -> dict[str, Any]:
        """The parameters that go to `fspd`."""
        options: dict[str, Any] = self.get_params(deep=False)
        check_flag("store_precision", options.pop("store_precision"))
        del options["assume_centered"]
        if self.n_features_in_ == 1:  # no pairs, so nothing to tune and no need for folds
            options |= {"method": "sample", "positions": None}
        return options

    def _keep(self, result: Result, location: np.ndarray) -> None:
        self.result_ = result
        self.covariance_ = self._covariance_of(result)
        size = itemsize(result._backend.xp, result._backend_matrix.dtype)
        self.location_ = location.astype(f"f{size}")
        self._cache: dict[str, np.ndarray] = {}

    def _covariance_of(self, result: Result) -> Any:
        return result.matrix if self.sparse else np.asarray(result)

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
        options = self._options()
        check_choice("missing", self.missing, MISSING)
        about_zero = check_flag("assume_centered", self.assume_centered)
        if check_flag("robust", self.robust) and about_zero:
            raise ValueError(
                "robust=True judges cells by their distance from the median, so it cannot take "
                "the centre to be zero. Leave assume_centered=False."
            )
        n_rows, p = table.values.shape
        with table.backend.scope():
            policy = MissingPolicy(self.missing, quiet=True)
            data = as_data(table, policy, weights=weights)
            means, total_variance = _means_and_total_variance(data, self.robust)
            if about_zero:
                cv = with_row_in_folds(cv, n_rows)
                known = np.where(data.columns.empty, np.nan, means)
                table, weights = with_row_for_mean(table, data, known, weights)

        n_folds = number_of_folds(cv)
        if p > 1 and n_folds is not None and 2 <= data.n // 2 < n_folds:
            fewer = contiguous_cv(data.n // 2) if isinstance(cv, str) else data.n // 2
            warn(f"{data.n} rows are too few for cv={cv}, so cv={fewer} is used.")
            cv = fewer
        result = fspd(table, precomputed=False, weights=weights, **options | {"cv": cv})
        self._keep(result, np.zeros(p) if about_zero else means)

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
        size = np.linalg.norm(error, "fro" if norm == "frobenius" else 2)
        if scaling:
            size /= math.sqrt(p)
        return float(size**2 if squared else size)

    def __dir__(self) -> list[str]:
        # A notebook's display reads every attribute that is listed, and must build no inverse.
        lazy = () if vars(self).get("_cache") else ("precision_",)
        return [name for name in object.__dir__(self) if name not in lazy and hasattr(self, name)]

    def _rows(self, X: Any) -> np.ndarray:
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
        return np.asarray(densified(Table(x), "X").values)

    def _gaussian(self) -> Gaussian:
        """Make the fitted distribution. It is not kept, since scoring must change no attribute."""
        gaussian = Gaussian(self.result_, self.location_)
        gaussian._normal.exact = True  # scores are compared, so they must not be estimates
        return gaussian

    def mahalanobis(self, X: Any) -> np.ndarray:
        """The squared Mahalanobis distance of each row from `location_`, on the values it has."""
        rows = self._rows(X)
        return np.asarray(to_host(self._gaussian().mahalanobis(rows)))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean Gaussian log-likelihood of the rows of `X`, each on the values that it has."""
        rows = self._rows(X)
        return float(to_host(self._gaussian().logpdf(rows)).mean())
