"""The main job on public data, on CuPy."""

import numpy as np
import pandas as pd
import pytest

import fspd_xp
from fspd_xp.cli import main
from tests.support import assert_close, data_file, real_cupy

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")


@pytest.fixture(autouse=True)
def real(on_cupy):
    if not real_cupy():
        pytest.skip("the double is too slow at this size")


def test_genes_from_the_library_and_from_the_command_line(tmp_path):
    path = data_file("srbct_log_expression.csv")
    here, there = (fspd_xp.fspd(pd.read_csv(path), backend=name) for name in ("numpy", "cupy"))
    assert there.method == here.method
    assert_close(there, here, 1e-9)
    assert main(["fit", str(path), "-o", str(tmp_path / "out.npy"), "--backend", "cupy"]) == 0
    assert_close(np.load(tmp_path / "out.npy"), here, 1e-9)


def test_variants_with_a_sparse_result():
    x = np.load(data_file("chr22_genotypes.npz"))["x"][:, :3000]
    here, there = (fspd_xp.fspd(x, sparse=True, backend=name) for name in ("numpy", "cupy"))
    assert there.matrix.nnz == here.matrix.nnz
    assert_close(there, here, 1e-9)
