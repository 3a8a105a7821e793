"""A Dask array is read a few chunks at a time."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest

import fspd_xp
from fspd_xp import _limits, simulate
from fspd_xp.sklearn import FSPDCovariance
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")

X = simulate.sample("m1", 1200, 20)


@pytest.mark.parametrize("chunks", [(170, 20), (500, 7), (1200, 3)])
@pytest.mark.parametrize("streamed", [False, True])
def test_the_same_as_in_memory(monkeypatch, chunks, streamed):
    x = np.ma.masked_where(np.eye(1200, 20, -300), X)
    wanted = [fspd_xp.fspd(x, "adaptive", missing=way).matrix for way in ("pairwise", "drop")]
    monkeypatch.setattr(_limits, "STREAM_FROM", 0 if streamed else np.inf)
    monkeypatch.setattr(_limits, "STREAM_CHUNK", 4000)
    lazy = da.from_array(x, chunks)
    assert_close(fspd_xp.fspd(lazy, "adaptive", missing="pairwise").matrix, wanted[0])
    assert_close(FSPDCovariance("adaptive", missing="drop").fit(lazy).covariance_, wanted[1])


def test_wide_data_matrices_and_unknown_sizes(on_cupy):
    lazy = da.from_array(X, (500, 7))
    assert_close(fspd_xp.fspd(lazy[:15]).matrix, fspd_xp.fspd(X[:15]).matrix)
    assert_close(
        fspd_xp.repair(lazy[:5].T @ lazy[:5]).matrix, fspd_xp.repair(X[:5].T @ X[:5]).matrix
    )
    chosen = fspd_xp.fspd(lazy[lazy[:, 0] > 0], backend="cupy")
    assert_close(chosen.matrix, fspd_xp.fspd(X[X[:, 0] > 0]).matrix)


@pytest.mark.slow
def test_a_tall_array_is_never_held():
    lazy = da.random.default_rng(0).standard_normal((1_000_000, 20), chunks=(20_000, 20))
    tracemalloc.start()
    result = fspd_xp.fspd(lazy, "sample", n_jobs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < lazy.nbytes / 3
    assert_close(result.matrix, da.cov(lazy.T).compute())
