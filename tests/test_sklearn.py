"""The scikit-learn estimators."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import fspd_xp
from fspd_xp import simulate
from fspd_xp.applications import MinimaxClassifier
from fspd_xp.sklearn import FSPDCovariance
from tests.support import assert_close

X = simulate.sample("m1", 90, 40) + 5
pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [FSPDCovariance(), MinimaxClassifier()], ids=str)
def test_check_estimator(estimator):
    outcomes = check_estimator(estimator, on_fail=None)
    assert [(o["check_name"], o["exception"]) for o in outcomes if o["status"] == "failed"] == []
    assert len(outcomes) > 30


@pytest.mark.parametrize("options", [{}, {"sparse": True}, {"method": "poet", "sparse": True}])
def test_the_attributes_describe_a_gaussian(on_sparse, options):
    model = FSPDCovariance(backend=on_sparse.name, **options).fit(X[:60])
    covariance, deviations = (
        np.asarray(fspd_xp.fspd(X[:60], **options)),
        X[60:] - X[:60].mean(axis=0),
    )
    assert_close(model.covariance_, covariance)
    assert_close(model.precision_, np.linalg.inv(covariance))
    assert_close(model.mahalanobis(X[60:]), np.diag(deviations @ model.precision_ @ deviations.T))
    density = scipy.stats.multivariate_normal(model.location_, covariance).logpdf(X[60:])
    assert model.score(X[60:]) == pytest.approx(density.mean())


def test_the_precision_is_lazy_and_follows_a_refit(monkeypatch):
    model = FSPDCovariance().fit(X)
    first = model.precision_
    with monkeypatch.context() as patch:
        patch.delattr(fspd_xp.Result, "solve")
        model.fit(2 * X)
    assert_close(model.precision_, first / 4)


def test_grid_search_scores_by_held_out_likelihood():
    frame = pd.DataFrame(X).add_prefix("v")
    grid = {"method": ["soft", fspd_xp.Taper()], "eps": [0.01, 0.1]}
    search = GridSearchCV(FSPDCovariance(), grid, cv=[(np.arange(60), np.arange(60, 90))]).fit(
        frame
    )
    fits = [fspd_xp.fspd(X[:60], **options).matrix for options in search.cv_results_["params"]]
    laws = [scipy.stats.multivariate_normal(X[:60].mean(axis=0), fit) for fit in fits]
    assert_close(search.cv_results_["mean_test_score"], [law.logpdf(X[60:]).mean() for law in laws])
    assert search.best_estimator_.result_.labels == tuple(frame.columns)


def test_linear_discriminant_analysis():
    y = np.arange(90) % 2
    x = simulate.sample("m2", 90, 200) + y[:, None]
    model = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=FSPDCovariance(eps=0.2))
    assert model.fit(x[:60], y[:60]).score(x[60:], y[60:]) > 0.9
