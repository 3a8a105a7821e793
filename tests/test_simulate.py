"""The paper's models."""

import numpy as np
import pytest
import scipy.stats

from fspd_xp import simulate
from tests.support import assert_close


def test_the_covariances():
    distance = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    assert_close(simulate.covariance("m1", 100), np.maximum(1 - distance / 10, 0), 1e-15)
    blocks = np.zeros((100, 100))
    for start in range(0, 100, 5):
        blocks[start : start + 6, start : start + 6] = 0.4
    assert_close(simulate.covariance("m2", 100, sparse=True), np.where(distance, blocks, 1), 1e-15)


@pytest.mark.parametrize("model", ["m1", "m2"])
@pytest.mark.parametrize("distribution", ["normal", "t"])
def test_samples_have_that_covariance_and_the_right_tails(model, distribution):
    x = simulate.sample(model, 200_000, 47, distribution=distribution)
    assert np.abs(np.cov(x.T) - simulate.covariance(model, 47)).max() < 0.04
    law = scipy.stats.norm() if distribution == "normal" else scipy.stats.t(5, scale=0.6**0.5)
    assert scipy.stats.kstest(x[:, 20], law.cdf).statistic < 0.005


def test_the_seed_decides_the_sample():
    assert np.array_equal(simulate.sample(seed=1), simulate.sample(seed=1))
    assert not np.allclose(simulate.sample(seed=1), simulate.sample(seed=2))
