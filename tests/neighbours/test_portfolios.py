"""skfolio and PyPortfolioOpt reach the weights that the closed form gives."""

import doctest

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import fspd_xp
from tests import reference
from tests.support import assert_close

pytestmark = pytest.mark.neighbours

RETURNS = pd.DataFrame(reference.returns(120, 15), pd.bdate_range("2020", periods=120)).add_prefix(
    "s"
)


def least_variance(method):
    weights = np.linalg.solve(fspd_xp.fspd(RETURNS, method).matrix, np.ones(15))
    return weights / weights.sum()


def prior(*arguments, **options):
    from skfolio.prior import EmpiricalPrior

    return EmpiricalPrior(
        covariance_estimator=fspd_xp.skfolio.FSPDCovariance(*arguments, **options)
    )


@pytest.mark.parametrize("sparse", [False, True])
def test_skfolio_minimises_our_variance(sparse):
    from skfolio.optimization import MeanRisk

    exact = {"min_weights": None, "solver_params": {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13}}
    model = clone(MeanRisk(prior_estimator=prior("poet", sparse=sparse), **exact))
    assert_close(model.fit(RETURNS).weights_, least_variance("poet"), 1e-4)


@pytest.mark.parametrize(
    "name", ["RiskBudgeting", "HierarchicalRiskParity", "MaximumDiversification"]
)
def test_skfolio_walks_forward_and_searches(name):
    from skfolio import optimization
    from skfolio.model_selection import WalkForward
    from sklearn.model_selection import GridSearchCV

    model = getattr(optimization, name)(prior_estimator=prior())
    grid = {"prior_estimator__covariance_estimator__method": ["poet", "eigen"]}
    search = GridSearchCV(
        model, grid, cv=WalkForward(test_size=30, train_size=60), error_score="raise"
    )
    scores = search.fit(RETURNS).cv_results_["mean_test_score"]
    assert scores[0] != scores[1] and search.best_estimator_.weights_.sum() == pytest.approx(1)


def test_pyportfolioopt_minimises_our_variance():
    from pypfopt import EfficientFrontier

    covariance = 252 * fspd_xp.fspd(RETURNS, "poet").to_frame()
    weights = EfficientFrontier(None, covariance, weight_bounds=(-1, 1)).min_volatility()
    assert list(weights) == list(RETURNS)
    assert_close(np.array(list(weights.values())), least_variance("poet"), 1e-4)


def test_the_example_of_the_skfolio_class():
    failed, tried = doctest.testmod(fspd_xp.skfolio)
    assert tried and not failed


def test_a_prior_of_skfolio_passes_its_batches_on():
    from skfolio.moments import EWMu
    from skfolio.prior import EmpiricalPrior

    from fspd_xp.skfolio import FSPDCovariance

    returns = fspd_xp.simulate.sample("m2", 300, 20) / 100
    prior = EmpiricalPrior(mu_estimator=EWMu(), covariance_estimator=FSPDCovariance(sparse=True))
    for batch in np.split(returns, 3):
        prior.partial_fit(batch)
    wanted = fspd_xp.fspd(returns, cv=np.arange(300) % 5).matrix
    np.testing.assert_allclose(prior.return_distribution_.covariance, wanted, atol=1e-12)
