"""The scikit-learn estimators."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import sklearn
from sklearn.covariance import LedoitWolf, empirical_covariance
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import fspd_xp
from fspd_xp import Band, simulate
from fspd_xp.applications._classifier import MinimaxClassifier
from fspd_xp.simulate import sample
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


def test_it_stands_in_for_ledoit_wolf():
    x = simulate.sample("m2", 60, 20)
    ours, theirs = FSPDCovariance(cv=None, n_jobs=-2).fit(x), LedoitWolf().fit(x)
    assert_close(ours.covariance_, fspd_xp.fspd(x).matrix)
    theirs.covariance_ = ours.covariance_
    for norm, scaling, squared in itertools.product(
        ("frobenius", "spectral"), *[(True, False)] * 2
    ):
        for other in (np.cov(x.T), np.triu(np.cov(x.T))):
            arguments = other, norm, scaling, squared
            assert ours.error_norm(*arguments) == pytest.approx(theirs.error_norm(*arguments))
    lean = FSPDCovariance(store_precision=False).fit(x)
    assert lean.precision_ is None and lean.score(x) == ours.score(x)
    assert_close(lean.get_precision(), np.linalg.inv(ours.covariance_))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("weights", [None, np.arange(60.0)])
def test_assume_centered(on, form, weights):
    x = simulate.sample("m2", 60, 20) + 3
    fitted = FSPDCovariance("sample", eps=1e-9, assume_centered=True)
    fitted.fit(on(form(x)), sample_weight=weights)
    wanted = np.average(x[:, :, None] * x[:, None, :], 0, weights)
    assert_close(fitted.covariance_, wanted, 1e-12)
    assert not fitted.location_.any()
    assert_close(fitted.mahalanobis(x), np.sum(x.T * np.linalg.solve(wanted, x.T), axis=0))


@pytest.mark.parametrize("cv", [5, KFold(3), TimeSeriesSplit(3), np.arange(60) % 4])
def test_assume_centered_with_tuning(cv):
    x = simulate.sample("m2", 60, 20)
    x[7, 3] = np.nan
    fitted = FSPDCovariance("hard", cv=cv, eps=1e-9, assume_centered=True, missing="drop").fit(x)
    moments, result = empirical_covariance(np.delete(x, 7, 0), assume_centered=True), fitted.result_
    kept = np.where((np.abs(moments) >= result.method.value) | np.eye(20, dtype=bool), moments, 0)
    assert_close(result.matrix, fspd_xp.repair(kept, eps=1e-9).matrix)
    with pytest.raises(ValueError, match='missing="drop"'):
        fitted.set_params(missing="pairwise").fit(x)
    with pytest.warns(fspd_xp.FSPDWarning, match="means exceed"):
        fitted.fit(x[:, 4:] + 9)


def test_groups_reach_the_folds():
    x, groups = simulate.sample("m2", 60, 20), np.arange(60) // 5
    wanted = fspd_xp.fspd(x, cv=list(GroupKFold(3).split(x, groups=groups))).cv.loss
    for cv in (GroupKFold(3), 3):
        assert_close(FSPDCovariance(cv=cv).fit(x, groups=groups).result_.cv.loss, wanted)
    with sklearn.config_context(enable_metadata_routing=True):
        last = FSPDCovariance(cv=GroupKFold(3)).set_fit_request(groups=True)
        assert_close(make_pipeline(last).fit(x, groups=groups)[-1].result_.cv.loss, wanted)
    with pytest.raises(ValueError, match="needs groups"):
        FSPDCovariance(cv=GroupKFold(3)).fit(x)


NARROW = simulate.sample("m1", 50, 6)


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_rows_with_gaps_are_scored_on_the_values_that_they_have():
    from scipy.stats import multivariate_normal

    fitted, rows = FSPDCovariance(missing="pairwise").fit(NARROW), NARROW[:5].copy()
    rows[0, 1] = rows[3, :4] = np.nan
    wanted = [
        multivariate_normal(fitted.location_[s], fitted.covariance_[np.ix_(s, s)]).logpdf(row[s])
        for row, s in zip(rows, ~np.isnan(rows), strict=True)
    ]
    assert fitted.score(rows) == pytest.approx(np.mean(wanted))


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_a_notebook_shows_an_estimator_without_inverting_it():
    fitted = FSPDCovariance().fit(NARROW)
    assert "FSPDCovariance" in fitted._repr_mimebundle_()["text/html"] and not fitted._cache


ROWS = sample("m1", 60, 10)


def test_the_estimator_goes_by_labels_that_are_numbers():
    frame = pd.DataFrame(ROWS, columns=np.arange(400, 500, 10))
    positions = pd.Series(frame.columns, frame.columns)[::-1]
    fitted = FSPDCovariance(Band(20), positions=positions).fit(frame)
    assert_close(fitted.covariance_, fspd_xp.fspd(ROWS, Band(2)).matrix)
    assert fitted.score(frame.iloc[:, ::-1]) == fitted.score(frame)
