"""The linear minimax probability machine (Lanckriet et al. 2002), as a scikit-learn classifier."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from fspd_xp._backend import Array, Backend, as_float64
from fspd_xp._errors import needs_extra
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.tables import as_table
from fspd_xp._methods import Method
from fspd_xp._pickles import publish, with_defaults
from fspd_xp.applications._plug_in import estimate_with

_BISECTIONS = 60


def separate(
    backend: Backend, gap: Array, first: Array, second: Array
) -> tuple[Array, float, float]:
    """Minimise √(aᵀΣ₀a) + √(aᵀΣ₁a) subject to aᵀ·gap = 1; return a and the two roots.

    The minimiser is proportional to (tΣ₀ + (1 − t)Σ₁)⁻¹·gap, for the t at which
    t√(aᵀΣ₀a) = (1 − t)√(aᵀΣ₁a). In a basis that makes both matrices diagonal, each t costs O(p).
    """
    xp = backend.xp
    total = first + second
    lower = backend.cholesky(total)
    if lower is None:
        raise ValueError(
            "The classes' covariance estimates are singular or indefinite, so there is no minimax "
            "classifier. Use a positive-definite estimator, such as the default."
        )
    spread = xp.sqrt(xp.linalg.diagonal(total))
    whiten = xp.linalg.inv(lower / spread[:, None]) / spread
    shares, axes = backend.eigh(whiten @ first @ whiten.T)
    share = backend.to_host(shares)
    along = backend.to_host(axes.T @ (whiten @ gap))
    if share[0] < -1e-6 or share[-1] > 1 + 1e-6:
        raise ValueError("A class's covariance estimate is indefinite. Pass it through repair.")
    share = np.clip(share, 0, 1)
    low = 1e-12
    high = 1 - 1e-12
    for _ in range(_BISECTIONS):
        t = (low + high) / 2
        a = along / (t * share + (1 - t) * (1 - share))
        a /= a @ along
        roots = math.sqrt(a @ (share * a)), math.sqrt(a @ ((1 - share) * a))
        low, high = (t, high) if t * roots[0] < (1 - t) * roots[1] else (low, t)
    return whiten.T @ (axes @ backend.asarray(a)), *roots


with needs_extra("sklearn", "MinimaxClassifier"):
    from sklearn.base import BaseEstimator, ClassifierMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data

    from fspd_xp._inputs.estimators import device_table, host_rows, host_vector
    from fspd_xp.sklearn import FSPDCovariance


class MinimaxClassifier(ClassifierMixin, BaseEstimator):
    """The linear rule with the best worst-case accuracy, given two classes' means and covariances.

    Parameters
    ----------
    covariance_estimator : estimator, function or method of `fspd`, optional
        Applied to each class: a scikit-learn covariance estimator, or a function from data to a
        matrix or `Result`. By default, adaptive thresholding with the repair. Standardise
        features of unlike scale first.

    Attributes
    ----------
    coef_ : ndarray of shape (1, p)
    intercept_ : ndarray of shape (1,)
    guaranteed_accuracy_ : float
        The accuracy on each class under any distribution with the *estimated* moments. With few
        rows those are overfitted, and the true accuracy can be lower.
    classes_, n_features_in_, feature_names_in_

    Examples
    --------
    >>> import numpy as np
    >>> from fspd_xp import simulate
    >>> from fspd_xp.applications import MinimaxClassifier
    >>> y = np.arange(80) % 2
    >>> x = simulate.sample("m2", n=80, p=40) + 2 * y[:, None]
    >>> MinimaxClassifier().fit(x[:60], y[:60]).score(x[60:], y[60:])
    1.0
    """

    def __init__(self, covariance_estimator: Any = None) -> None:
        self.covariance_estimator = covariance_estimator

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_defaults(self, state))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any) -> MinimaxClassifier:
        """Estimate both classes' moments, and find the separating hyperplane."""
        there = device_table(X)
        x, y = validate_data(self, host_rows(X), host_vector(y), dtype=np.float64)
        check_classification_targets(y)
        classes, index = np.unique(y, return_inverse=True)
        if classes.size != 2:
            raise ValueError(
                f"Only binary classification is supported, and y has {classes.size} class(es). "
                "For more, use sklearn.multiclass.OneVsRestClassifier."
            )
        estimator = "adaptive" if self.covariance_estimator is None else self.covariance_estimator
        if isinstance(estimator, str | Method):
            estimator = FSPDCovariance(estimator)
        groups = [x[index == k] for k in (0, 1)]
        means = [group.mean(axis=0) for group in groups]
        if np.array_equal(*means):
            raise ValueError("The two classes have the same mean, so no hyperplane parts them.")
        if there is not None:  # the estimates are made where the data came from
            groups = [there.backend.asarray(group) for group in groups]
        tables = [as_table(estimate_with(estimator, group), "the covariance") for group in groups]
        tables = [table.beside(there or tables[0]) for table in tables]
        backend = tables[0].backend
        with backend.scope():
            first, second = (
                as_float64(as_symmetric(t, "the covariance")[0].dense()) for t in tables
            )
            direction, *roots = separate(
                backend, backend.asarray(means[1] - means[0]), first, second
            )
            a = backend.to_host(direction)
            kappa = 1 / sum(roots)
        self.classes_ = classes
        self.coef_ = a[None, :]
        self.intercept_ = np.array([kappa * roots[1] - a @ means[1]])
        self.guaranteed_accuracy_ = kappa**2 / (1 + kappa**2)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the rows that are classed right."""
        return float(super().score(X, host_vector(y), host_vector(sample_weight)))

    def decision_function(self, X: Any) -> np.ndarray:
        """Signed scores; positive ones stand for ``classes_[1]``."""
        check_is_fitted(self)
        x = validate_data(self, host_rows(X), reset=False)
        return np.asarray(x @ self.coef_[0] + self.intercept_[0])

    def predict(self, X: Any) -> np.ndarray:
        """The class of each row."""
        positive = self.decision_function(X) > 0
        return np.asarray(self.classes_[positive.astype(int)])


publish("fspd_xp.applications", MinimaxClassifier)
