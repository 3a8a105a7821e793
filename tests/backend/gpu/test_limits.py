"""Where a GPU's routines count in 32 bits, the answer is right or refused.

The limit is lowered, and CuPy is made to fail above it as the real one would.
"""

import numpy as np
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import Band, _limits, simulate
from tests import reference
from tests.cupy_double import arrays
from tests.support import assert_close

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
X = simulate.sample("m1", 30, 700)
LIMIT = 700 * 700 // 3


@pytest.fixture
def low_limit(on_cupy, monkeypatch):
    from fspd_xp._backend.cuda import cuda_backend

    cuda_backend()
    monkeypatch.setattr(_limits, "INT32_UP_TO", LIMIT)


@pytest.mark.parametrize("method", [Band(3), "soft", fspd_xp.POET(1, Band(60))], ids=str)
def test_a_large_dense_result_is_scattered_in_pieces(double, low_limit, monkeypatch, method):
    honest = arrays.ndarray.__setitem__

    def as_in_cupy_13(self, index, value):
        parts = index if isinstance(index, tuple) else (index,)
        assert self.size <= LIMIT or not any(isinstance(part, arrays.ndarray) for part in parts)
        honest(self, index, value)

    monkeypatch.setattr(arrays.ndarray, "__setitem__", as_in_cupy_13)
    result = fspd_xp.fspd(X, method, backend="cupy", verify=False)
    assert_close(result.matrix, fspd_xp.fspd(X, method).matrix)


def test_a_dense_factor_that_is_too_large_is_refused(low_limit):
    with pytest.raises(MemoryError, match=r'cuSOLVER has 490,000 elements.*backend="numpy"'):
        fspd_xp.fspd(X, Band(3), verify=True, backend="cupy")


def test_the_host_factors_a_sparse_matrix_whose_dense_copy_is_too_large(low_limit):
    matrix = scipy.sparse.csr_array(reference.indefinite(700, density=0.01))
    here, there = (fspd_xp.repair(matrix, backend=name) for name in ("numpy", "cupy"))
    assert there.logdet() == pytest.approx(here.logdet())


def test_too_many_non_zeros_are_refused(low_limit, on_cupy):
    full = scipy.sparse.csr_array(np.cov(X.T))
    for call in (
        lambda: fspd_xp.fspd(X, "sample", sparse=True, backend="cupy"),
        lambda: fspd_xp.repair(full, backend="cupy"),
        lambda: fspd_xp.repair(on_cupy(full)),
    ):
        with pytest.raises(MemoryError, match=r'sparse matrix.*32 bits.*backend="numpy"'):
            call()


def test_too_large_an_operand_is_refused(low_limit):
    result = fspd_xp.fspd(X, Band(3), sparse=True, backend="cupy", verify=False)
    with pytest.raises(MemoryError, match=r"operand.*32 bits"):
        result @ np.ones((700, 700))
