"""Public data sets, from the folder in FSPD_XP_DATA."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse.linalg

import fspd_xp
from bench.data import banded_correlation
from fspd_xp.cli import main
from tests.support import assert_close, assert_promises, data_file

quiet = pytest.mark.filterwarnings("ignore:The repair deserves")


def test_the_small_invalid_correlation_matrix(on):
    a = np.loadtxt(data_file("invalid_correlation_94.csv"), delimiter=",")
    result, closest = (f(on(a), keep_diagonal=True) for f in (fspd_xp.repair, fspd_xp.nearest))
    assert result.min_eigenvalue == pytest.approx(-0.0464, abs=5e-5)
    assert np.linalg.norm(np.asarray(closest) - a) < np.linalg.norm(np.asarray(result) - a)
    for repaired in (result, closest):
        assert_promises(repaired, a)


@pytest.mark.slow
@quiet
def test_the_large_invalid_correlation_matrix():
    a = np.load(data_file("invalid_correlation_3250.npz"))["matrix"]
    ends = fspd_xp.extreme_eigenvalues(a)
    assert (ends.smallest, ends.largest) == pytest.approx((-25.685896, 1640.368278), abs=1e-6)
    assert_promises(fspd_xp.repair(a), a)


@quiet
def test_the_banded_genotypes():
    data_file("chr22_genotypes.npz")
    a = banded_correlation()
    result = fspd_xp.repair(a)
    assert result.min_eigenvalue == pytest.approx(-9.92914, abs=1e-5)
    assert (result.matrix.astype(bool) != a.astype(bool)).nnz == 0
    smallest = scipy.sparse.linalg.eigsh(result.matrix, 1, which="SA", tol=1e-9)[0][0]
    assert smallest == pytest.approx(result.eps, rel=1e-6)


@quiet
@pytest.mark.parametrize("name", ["srbct_log_expression.csv", "gasoline_nir.csv"])
def test_fit_from_the_command_line(name, tmp_path, capsys):
    assert main(["fit", str(data_file(name)), "-o", str(tmp_path / "out.npy"), "--json"]) == 0
    printed, frame = capsys.readouterr(), pd.read_csv(data_file(name))
    assert json.loads(printed.out)["labels"] == list(frame.columns)
    assert ("typical variance" in printed.err) == name.startswith("srbct")
    assert_close(np.load(tmp_path / "out.npy"), fspd_xp.fspd(frame).matrix)


def test_stocks_that_list_late(on):
    returns = pd.read_csv(data_file("dow_jones_prices.csv"), index_col=0).pct_change()
    x = on(returns.to_numpy())
    assert_close(
        fspd_xp.regularize(x, "sample", missing="pairwise").matrix, returns.cov().to_numpy()
    )
    assert_promises(
        fspd_xp.fspd(x, missing="pairwise"), fspd_xp.regularize(x, missing="pairwise").matrix
    )


@quiet
def test_the_voice_features_need_standardize():
    x = pd.read_csv(data_file("lsvt_features.csv"))
    with pytest.raises(ValueError, match="standardize=True"):
        fspd_xp.fspd(x)
    first = fspd_xp.regularize(x, standardize=True).matrix
    assert_promises(fspd_xp.fspd(x, standardize=True), first, x.std().to_numpy())
