"""The values of the authors' R code, on every path."""

import numpy as np
import pytest

import fspd_xp
from fspd_xp import Threshold, baselines
from tests.support import host


def assert_matches(actual, wanted, tolerance=1e-8):
    np.testing.assert_allclose(host(actual), wanted, rtol=0, atol=tolerance)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("rule", ["soft", "hard", "scad"])
def test_first_stage(on_each_path, authors, rule, adaptive):
    key, method = "adaptive_" * adaptive + rule, Threshold(rule, adaptive=adaptive)
    result = fspd_xp.regularize(on_each_path(authors["x"]), method, cv=authors["folds"])
    assert on_each_path.holds(result.matrix)
    assert_matches(result.cv.loss, authors[f"{key}_loss"])
    assert_matches(result.method.value, authors[f"{key}_value"])
    assert_matches(result.matrix, authors[f"{key}_estimate"])


@pytest.mark.parametrize("mu", ["sf", "spectral", "frobenius", "inf"])
def test_repair(on_each_path, authors, mu):
    repaired = fspd_xp.repair(on_each_path(authors["soft_estimate"]), eps=0.01, mu=mu)
    whole = fspd_xp.fspd(on_each_path(authors["x"]), eps=0.01, mu=mu, cv=authors["folds"])
    assert_matches(repaired.matrix, authors[f"repair_{mu}"])
    assert_matches(whole.matrix, authors[f"repair_{mu}"])


@pytest.mark.parametrize(("name", "floor"), [("eigcon", "eps"), ("logdet", "tau")])
def test_penalised_estimators(on, authors, name, floor):
    s, threshold = on(np.cov(authors["x"].T)), authors["soft_value"].item()
    result = getattr(baselines, name)(s, threshold, tol=1e-11, **{floor: 0.01})
    assert result.converged and on.holds(result.matrix)
    assert_matches(result.matrix, authors[name], 1e-6)
