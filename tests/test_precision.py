"""The precision estimators, by their optimality conditions."""

import numpy as np
import pytest

from fspd_xp import FSPDWarning, precision, simulate
from tests import reference
from tests.support import assert_close, assert_promises

each = pytest.mark.parametrize("fit", [precision.concord, precision.symmetric_lasso])


def gradient(fit, omega, s):
    """Of the smooth part, among symmetric matrices."""
    d, product = np.diag(omega), omega @ s
    if fit is precision.concord:
        return (product + product.T) / 2 - np.diag(1 / d)
    scaled = product / d[:, None]
    return (scaled + scaled.T) / 2 - np.diag(1 / d + np.diag(product @ omega) / d**2) / 2


@each
@pytest.mark.parametrize(("n", "p", "penalty"), [(60, 12, 0.1), (15, 25, 0.4), (15, 25, 90.0)])
def test_optimality_conditions(on, fit, n, p, penalty):
    x = simulate.sample("m2", n, p) * np.linspace(1, 3, p)
    result = fit(on(x), penalty, repair=False, tol=1e-11)
    omega, bound = np.asarray(result), penalty / 2 * (1 - np.eye(p))
    slope = gradient(fit, omega, np.cov(x.T))
    assert result.converged and on.holds(result.matrix)
    assert np.abs(slope + bound * np.sign(omega))[omega != 0].max() < 1e-7
    assert np.abs(slope)[omega == 0].max() <= penalty / 2 + 1e-7


@each
def test_tuning_minimises_the_held_out_prediction_error(fit):
    x, folds = simulate.sample("m1", 45, 10), np.arange(45) % 3
    result, loss = fit(x, cv=folds), 0
    for train, test in reference.splits_of(folds):
        z = x[test] - x[train].mean(axis=0)
        fits = [fit(x[train], penalty, repair=False).matrix for penalty in result.cv.grid]
        loss += np.array([np.sum((z @ omega / np.diag(omega)) ** 2) for omega in fits])
    assert_close(result.cv.loss, loss, 1e-3)  # the folds are solved to a residual of 1e-4
    assert result.method.value == result.cv.grid[np.argmin(result.cv.loss)]


@each
def test_the_repair_is_the_default(fit):
    x = simulate.sample("m1", 12, 30)
    raw, repaired = fit(x, 0.1, repair=False), fit(x, 0.1, eps=0.5)
    assert raw.min_eigenvalue < repaired.eps
    assert_promises(repaired, raw.matrix)


@each
def test_trouble_is_reported(fit):
    x = simulate.sample("m1", 20, 10)
    with pytest.warns(FSPDWarning, match="did not converge"):
        assert not fit(x, 0.05, max_iter=2).converged
    with pytest.raises(ValueError, match="column 10"):
        fit(np.c_[x, np.ones(20)], 0.1)


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_concord_on_the_scale_of_the_inverse():
    x = simulate.sample("m2", 3000, 20) * 5
    found = precision.concord(x, 1e-6, rescale=True, repair=False).matrix
    assert_close(found, np.linalg.inv(np.cov(x.T)), 0.02)
