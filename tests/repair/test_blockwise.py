"""The blockwise repair."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import fspd_xp
from fspd_xp import simulate
from tests import reference
from tests.support import assert_close, assert_promises

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")
forms = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])


def shuffled_blocks(blocks, seed=0):
    a = scipy.linalg.block_diag(*blocks)
    order = np.random.default_rng(seed).permutation(len(a))
    return a[np.ix_(order, order)], np.ix_(*[np.argsort(order)] * 2)


def distance(result, a):
    return np.linalg.norm(np.asarray(result) - a)


@forms
@pytest.mark.parametrize("large", [40, 620])
def test_each_component_gets_its_own_repair(on, form, large):
    healthy = simulate.covariance("m1", 5)
    blocks = [healthy, *(reference.indefinite(k, k, density=1) for k in (6, 6, 9, large)), [[2.0]]]
    a, back = shuffled_blocks(blocks)
    result = fspd_xp.repair(on(form(a)), eps=0.01, mu="frobenius", blockwise=True)
    wanted = scipy.linalg.block_diag(
        *(reference.repair(np.array(b), 0.01, "frobenius") for b in blocks)
    )
    assert_close(np.asarray(result)[back], wanted)
    assert np.array_equal(np.asarray(result)[back][:5, :5], healthy)
    assert_promises(result, a)


@pytest.mark.parametrize(
    "options", [{}, {"mu": "spectral"}, {"mu": "inf"}, {"mu": 9}, {"keep_diagonal": True}]
)
def test_blockwise_is_never_further_than_the_global_repair(options):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        a = reference.indefinite(30, seed, rng.uniform(0.02, 0.1))
        scale = rng.lognormal(size=30) ** 0.5
        a *= np.outer(scale, scale)
        if seed % 3 == 0 and "keep_diagonal" not in options:
            a -= np.eye(30)
        blockwise, whole = (fspd_xp.repair(a, blockwise=flag, **options) for flag in (True, False))
        assert distance(blockwise, a) <= distance(whole, a) * (1 + 1e-9)
        assert_promises(blockwise, a, np.sqrt(np.diag(a)) if "keep_diagonal" in options else None)


@pytest.mark.parametrize("method", ["hard", fspd_xp.POET(1)], ids=str)
def test_blockwise_in_fspd(on, method):
    x = on(simulate.sample("m2", 40, 80))
    assert_promises(fspd_xp.fspd(x, method, blockwise=True), fspd_xp.regularize(x, method).matrix)


def test_a_hundred_thousand_components():
    r = np.random.default_rng(0).uniform(0.1, 1.5, 100_000)
    off = np.c_[r, 0 * r].ravel()[:-1]
    a = scipy.sparse.diags_array([off, np.ones(200_000), off], offsets=[-1, 0, 1])
    for function, options in ((fspd_xp.repair, {"blockwise": True}), (fspd_xp.nearest, {})):
        result = function(a, keep_diagonal=True, **options)
        assert_close(result.matrix.diagonal(1)[::2], np.minimum(r, 0.99), 1e-6)
