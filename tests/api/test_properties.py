"""The promises, for calls that Hypothesis draws."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fspd_xp
from fspd_xp import POET, Band, Taper, Threshold
from tests.support import assert_close, assert_promises

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)

METHODS = st.one_of(
    st.sampled_from(["soft", "hard", "scad", "adaptive", "band", "taper", "poet", "sample"]),
    st.builds(Threshold, st.sampled_from(["soft", "hard", "scad"]), st.floats(0, 2), st.booleans()),
    st.builds(Band, st.integers(0, 30)),
    st.builds(Taper, shape=st.sampled_from(["triangle", "gaspari-cohn"])),
    st.builds(POET, st.integers(0, 2), st.sampled_from(["soft", Band(2), Taper(5)])),
)
OPTIONS = st.sampled_from(
    [
        *({}, {"mu": "inf"}, {"mu": "frobenius", "blockwise": True}, {"keep_diagonal": True}),
        *({"repair": "nearest"}, {"repair": "nearest", "keep_diagonal": True}),
    ]
)


@st.composite
def tables(draw):
    """Data with factors, heavy tails, unlike scales, and scattered gaps or late starts."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, p = draw(st.integers(20, 50)), draw(st.integers(3, 19))
    x = rng.standard_t(draw(st.sampled_from([3, 30])), (n, p))
    x += draw(st.sampled_from([0, 1, 3])) * rng.normal(size=(n, 1)) * rng.normal(size=p)
    x *= rng.lognormal(0, draw(st.sampled_from([0, 0.7])), p)
    x[3:][rng.random((n - 3, p)) < draw(st.sampled_from([0, 0, 0.1, 0.4]))] = np.nan
    x[n - draw(st.sampled_from([0, 0, n - 6])) :, 0] = np.nan
    return x.astype(draw(st.sampled_from([np.float64, np.float32])))


@seeded
@given(
    tables(), METHODS, OPTIONS, st.booleans(), st.booleans(), st.sampled_from(["pairwise", "fill"])
)
def test_a_fit_keeps_every_promise(x, method, options, standardize, sparse, missing):
    shared, before = {"standardize": standardize, "missing": missing}, x.copy()
    first = fspd_xp.regularize(x, method, **shared)
    result = fspd_xp.fspd(x, method, sparse=sparse, **shared, **options)
    scaled = standardize or "keep_diagonal" in options
    assert_promises(result, first.matrix, np.sqrt(np.diag(first), dtype=float) if scaled else None)
    assert result.matrix.dtype == x.dtype and np.array_equal(x, before, equal_nan=True)
    size = np.linalg.norm(first.matrix)
    moved = np.linalg.norm(np.asarray(result) - first.matrix)
    assert abs(result.change.distance - moved) <= 1e3 * np.finfo(x.dtype).eps * size


@seeded
@given(tables(), st.sampled_from(["soft", "adaptive", "taper", "poet"]), st.integers(-40, 40))
def test_units_and_offsets(x, method, power):
    x, c = (x.astype(float) + 1e6) - 1e6, 1.5**power
    wanted = fspd_xp.fspd(x, method, missing="pairwise").matrix
    assert_close(fspd_xp.fspd(c * x, method, missing="pairwise").matrix / c**2, wanted)
    assert_close(fspd_xp.fspd(x + 1e6, method, missing="pairwise").matrix, wanted)


@seeded
@given(tables(), st.data())
def test_labels_follow_their_variables(x, data):
    p = x.shape[1]
    names = data.draw(
        st.lists(st.text(min_size=1, max_size=4), min_size=p, max_size=p, unique=True)
    )
    a = pd.DataFrame(x, columns=names).cov()
    order, repair = (
        data.draw(st.permutations(names)),
        data.draw(st.sampled_from(["repair", "nearest"])),
    )
    wanted = getattr(fspd_xp, repair)(a).to_frame()
    for given_ in (a.loc[order], a.loc[order, order]):
        found = getattr(fspd_xp, repair)(given_).to_frame()
        assert_close(found.loc[names, names].to_numpy(), wanted.to_numpy(), 1e-6)
